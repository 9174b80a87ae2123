"""Classical detectors and fixed rules. Each function takes a `Problem`, a task's name or a problem file."""

from anticq_gym.baselines._stream import StreamDetector, cusum, shiryaev, shiryaev_roberts
from anticq_gym.baselines._thresholds import best_threshold, change_blind, classical_detector
from anticq_gym.baselines._timer import Timer, timer

__all__ = [
    "StreamDetector",
    "Timer",
    "best_threshold",
    "change_blind",
    "classical_detector",
    "cusum",
    "shiryaev",
    "shiryaev_roberts",
    "timer",
]
