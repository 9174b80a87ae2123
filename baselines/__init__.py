"""Classical detectors and fixed rules.

Each function takes a `Problem`, a task's name or a problem file, and all but `classical_detector` take a `Family` too.
"""

from anticq_gym.baselines._last_events import LastEvents, last_events
from anticq_gym.baselines._stream import StreamDetector, cusum, shiryaev, shiryaev_roberts
from anticq_gym.baselines._thresholds import best_threshold, change_blind, classical_detector
from anticq_gym.baselines._timer import Timer, timer

__all__ = [
    "LastEvents",
    "StreamDetector",
    "Timer",
    "best_threshold",
    "change_blind",
    "classical_detector",
    "cusum",
    "last_events",
    "shiryaev",
    "shiryaev_roberts",
    "timer",
]
