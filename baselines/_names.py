"""The baselines by the names that results and the command use."""

from collections.abc import Callable
from typing import Any

from anticq_gym.baselines._stream import cusum, shiryaev, shiryaev_roberts
from anticq_gym.baselines._thresholds import best_threshold, change_blind
from anticq_gym.baselines._timer import timer
from anticq_gym.model._problem import Problem


def playing(memory: bool) -> dict[str, Callable[[Problem], Any]]:
    """The baselines that can play a Memory task, or a belief task."""
    if memory:
        return {"shiryaev": shiryaev, "cusum": cusum, "shiryaev-roberts": shiryaev_roberts, "timer": timer}
    return {"best-threshold": best_threshold, "change-blind": change_blind, "timer": timer}


BASELINES = list({"optimal": None, "classical": None, **playing(False), **playing(True)})
