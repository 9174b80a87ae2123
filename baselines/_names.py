"""The baselines by the names that results and the command use."""

import functools
from collections.abc import Callable
from typing import Any

from anticq_gym.baselines._last_events import last_events
from anticq_gym.baselines._one_way import best_fixed_way, never_nudge
from anticq_gym.baselines._stream import cusum, shiryaev, shiryaev_roberts
from anticq_gym.baselines._thresholds import best_threshold, change_blind
from anticq_gym.baselines._timer import timer
from anticq_gym.envs._setup import Setup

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


def playing(memory: bool, nudges: bool = False) -> Makers:
    """The baselines that can play a Memory task or a belief task, with nudges or without."""
    return {**(_WITH_NUDGES if nudges else {}), **(_OF_THE_EVENTS if memory else _OF_THE_BELIEF), "timer": timer}


def baselines_for(setup: Setup) -> Makers:
    """The baselines that can play a task. The blind one is scored on its Memory twin, by `evaluate_blind`."""
    return playing(setup.memory, setup.layout.ways > 1)
