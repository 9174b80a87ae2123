import gc
import os
import random
import signal
import sys

import pytest

os.environ["SDL_VIDEODRIVER"] = "dummy"  # No test opens a window.
os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests already run on every core.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Otherwise each of a hundred child processes parses the package anew.
gc.set_threshold(50_000)  # With torch and numba loaded, a collection is slow.
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell starts a background job with Ctrl-C ignored.


@pytest.fixture(autouse=True)
def seeded_global_generators():
    """Without this, a network's first weights would depend on which tests had run before it in the same worker."""
    import numpy as np  # It reads OMP_NUM_THREADS as it loads, so it cannot be imported above.

    random.seed(0)
    np.random.seed(0)
    if "torch" in sys.modules:
        sys.modules["torch"].default_generator.manual_seed(0)
