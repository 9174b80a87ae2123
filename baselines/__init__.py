"""Classical detectors and fixed rules.

Each function takes a `Problem`, a task's name or a problem file, and all but `classical_detector` take a `Family` too.
`one_kind` is for a `Mixture`, which the others take as a family, but for `anticipation_blind`.
Only `best_fixed_way` and `anticipation_blind` ever use a nudge. The others play a task with nudges as if it had none.

On a task with streams, a copy of the baseline plays each stream. `evaluate` sees to that by itself. For a loop of your
own, make the baseline from the task's name, such as "Streams4".
"""

import functools
from collections.abc import Callable
from typing import Any

from anticq_gym.baselines._anticipation_blind import anticipation_blind
from anticq_gym.baselines._last_events import LastEvents, last_events
from anticq_gym.baselines._one_kind import one_kind
from anticq_gym.baselines._one_way import best_fixed_way, never_nudge
from anticq_gym.baselines._stream import StreamDetector, cusum, shiryaev, shiryaev_roberts
from anticq_gym.baselines._thresholds import best_threshold, change_blind, classical_detector
from anticq_gym.baselines._timer import Timer, timer
from anticq_gym.envs._setup import Setup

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
    "one_kind",
    "shiryaev",
    "shiryaev_roberts",
    "timer",
]

Makers = dict[str, Callable[[Any], Any]]
"""By name, the functions that make a baseline from a problem or a family."""

_WITH_NUDGES: Makers = {"fixed-way": best_fixed_way, "never-nudge": never_nudge}
_OF_THE_BELIEF: Makers = {"best-threshold": best_threshold, "change-blind": change_blind}
_OF_THE_EVENTS: Makers = {
    "shiryaev": shiryaev,
    "cusum": cusum,
    "shiryaev-roberts": shiryaev_roberts,
    **{f"last-{k}": functools.partial(last_events, k=k) for k in (1, 3, 8)},
}

BASELINES = ["optimal", "classical", "anticipation-blind", *_WITH_NUDGES, *_OF_THE_BELIEF, "timer", *_OF_THE_EVENTS]
BASELINES += ["one-kind"]
"""The names that results and the command use."""


def baselines_for(setup: Setup) -> Makers:
    """The baselines that can play a task. The blind one is scored on its Memory twin, by `evaluate_blind`."""
    makers = (_WITH_NUDGES if setup.layout.ways > 1 else {}) | (_OF_THE_EVENTS if setup.memory else _OF_THE_BELIEF)
    return makers | {"timer": timer} | ({"one-kind": one_kind} if setup.mixture else {})
