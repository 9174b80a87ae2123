"""The Crowd families, whose problems are spread evenly over their ranges and made when they are asked for.

Problem i lies at the place u in the unit cube whose six entries are the fractional parts of i times the square roots
of 2, 3, 5, 7, 11 and 13, and its context is 2u - 1. The test split is problems 1 to 256, and the train split
starts at 1,001.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.model._agents import ThresholdAgent
from anticq_gym.model._family import MAX_PROBLEMS, Family, Pool
from anticq_gym.model._packing import layout_of
from anticq_gym.model._problem import Problem

CROWDS = {"Crowd1": (0, 1, 2), "Crowd2": (0, 1, 0)}
"""The three actions, from low belief to high."""
_FIRST, _COUNT = {"test": 1, "train": 1001}, {"test": 256, "train": 4096}


def switch_points_at(log_odds: Sequence[float]) -> list[float]:
    """The beliefs at these log-odds. Stored results name a task by its exact numbers, so this rounding must stay."""
    return [1 / (1 + math.exp(-each)) for each in log_odds]


def _problem(name: str, place: list[float], changes: dict[str, Any]) -> Problem:
    wrong_before, wrong_after = 0.05 + 0.2 * place[0], 0.05 + 0.2 * place[1]
    fields = {
        "agent": ThresholdAgent(switch_points_at([-4 + 2 * place[2], -1 + 4 * place[3]]), CROWDS[name]),
        "signal_matrix": [[1 - wrong_before, wrong_before], [wrong_after, 1 - wrong_after]],
        "change_rate": 0.01 * 5 ** place[4],
        "delay_cost": 1.0,
        "false_alarm_cost": 10 * 10 ** place[5],
    }
    if changes.keys() <= {*fields, "initial_belief"}:  # Making each problem once halves the time.
        return Problem(**{**fields, **changes})
    return Problem(**fields).replace(**changes)  # type: ignore[arg-type]


class Crowd(Family):
    def __init__(self, name: str, changes: dict[str, Any]) -> None:
        self._name = name
        sample = _problem(name, [0.0] * 6, changes)
        data = sample._to_dict()
        self._changes = {key: data.get(key, data["agent"].get(key, changes[key])) for key in changes}
        if "agent" in changes:  # The agent's data has its parameters in it.
            self._changes = {key: value for key, value in self._changes.items() if key in Problem.__dataclass_fields__}
        self._layout, self._least_rate = layout_of(sample), sample.change_rate
        self._bounds = np.full(6, -1, np.float32), np.ones(6, np.float32)

    def replace(self, **changes: Any) -> Family:
        kept = dict(self._changes)
        if changes.keys() & {"signal_matrix", "signal_shift"}:
            kept.pop("signal_matrix", None), kept.pop("signal_shift", None)
        return Crowd(self._name, {**kept, **changes})

    def _pool(self, split: str, count: int | None) -> Pool:
        most = _COUNT["test"] if split == "test" else MAX_PROBLEMS
        return _made(self, split, _COUNT[split] if count is None else _checks.integer("num_problems", count, 1, most))

    def _describe(self) -> dict[str, Any]:
        return {"family": self._name, **self._changes}


@functools.lru_cache(maxsize=8)
def _made(crowd: Crowd, split: str, count: int) -> Pool:
    places: Any = np.outer(np.arange(count) + _FIRST[split], np.sqrt([2, 3, 5, 7, 11, 13])) % 1
    return Pool([_problem(crowd._name, place, crowd._changes) for place in places.tolist()], 2 * places - 1)
