"""Classical detectors and fixed rules.

Each function takes a `Problem`, a task's name or a problem file, and all but `classical_detector` take a `Family` too.
Only `best_fixed_way` and `anticipation_blind` ever use a nudge. The others play a task with nudges as if it had none.

On a task with streams, a copy of the baseline plays each stream. `evaluate` sees to that by itself. For a loop of your
own, make the baseline from the task's name, such as "Streams4".
"""

from anticq_gym.baselines._anticipation_blind import anticipation_blind
from anticq_gym.baselines._last_events import LastEvents, last_events
from anticq_gym.baselines._one_way import best_fixed_way, never_nudge
from anticq_gym.baselines._stream import StreamDetector, cusum, shiryaev, shiryaev_roberts
from anticq_gym.baselines._thresholds import best_threshold, change_blind, classical_detector
from anticq_gym.baselines._timer import Timer, timer

__all__ = [
    "LastEvents",
    "StreamDetector",
    "Timer",
    "anticipation_blind",
    "best_fixed_way",
    "best_threshold",
    "change_blind",
    "classical_detector",
    "cusum",
    "last_events",
    "never_nudge",
    "shiryaev",
    "shiryaev_roberts",
    "timer",
]
