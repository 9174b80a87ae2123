"""Classical detectors and fixed rules. Each function takes a `Problem`, a task's name or a problem file."""

from anticq_gym.baselines._stream import cusum, shiryaev, shiryaev_roberts
from anticq_gym.baselines._thresholds import best_threshold, change_blind, classical_detector
from anticq_gym.baselines._timer import timer

__all__ = [
    "best_threshold",
    "change_blind",
    "classical_detector",
    "cusum",
    "shiryaev",
    "shiryaev_roberts",
    "timer",
]
