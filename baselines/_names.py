"""The baselines by the names that results and the command use."""

import functools
from collections.abc import Callable
from typing import Any

from anticq_gym.baselines._last_events import last_events
from anticq_gym.baselines._stream import cusum, shiryaev, shiryaev_roberts
from anticq_gym.baselines._thresholds import best_threshold, change_blind
from anticq_gym.baselines._timer import timer

_LAST_EVENTS = {f"last-{k}": functools.partial(last_events, k=k) for k in (1, 3, 8)}


def playing(memory: bool, nudges: bool = False) -> dict[str, Callable[[Any], Any]]:
    """The baselines that can play a Memory task, or a belief task."""
    if memory:
        return {
            "shiryaev": shiryaev,
            "cusum": cusum,
            "shiryaev-roberts": shiryaev_roberts,
            **_LAST_EVENTS,
            "timer": timer,
        }
    return {"best-threshold": best_threshold, "change-blind": change_blind, "timer": timer}


BASELINES = list({"optimal": None, "classical": None, **playing(False), **playing(True)})
