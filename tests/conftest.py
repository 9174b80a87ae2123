import os

os.environ["SDL_VIDEODRIVER"] = "dummy"  # No test opens a window.
os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests already run on every core.
