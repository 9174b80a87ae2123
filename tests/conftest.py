import gc
import os
import signal

os.environ["SDL_VIDEODRIVER"] = "dummy"  # No test opens a window.
os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests already run on every core.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Otherwise each of a hundred child processes parses the package anew.
gc.set_threshold(50_000)  # With torch and numba loaded, a collection is slow.
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell starts a background job with Ctrl-C ignored.
