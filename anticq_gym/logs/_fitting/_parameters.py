"""The parameters that a fit may free, each laid over the unit cube that the search works in."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._agents import Population
from anticq_gym.model._problem import Problem

MAX_NUMBERS = 40
_OF_PROBLEMS = ("change_rate", "initial_belief", "signal_matrix", "signal_shift", "bin_matrices", "lapse")


class Parameter(NamedTuple):
    name: str
    start: Floats
    """Its place in the cube."""
    value: Callable[[Floats], Any]
    is_loose: Callable[[Any, Any], bool]
    """Whether an interval says next to nothing, or runs into a limit of the search."""


def current(problem: Problem, name: str) -> Any:
    owners = [problem, problem.agent, *getattr(problem.agent, "members", ())]
    return next((getattr(owner, name) for owner in owners if hasattr(owner, name)), 0.0)


def _scaled(name: str, given: Any, forward: Any, back: Any, limits: tuple[bool, bool], order: Any = None) -> Parameter:
    """`forward` maps the cube to values, and `back` is its inverse. `limits` says which ends are only the search's."""

    def value(place: Floats) -> Any:
        return np.reshape(forward(place if order is None else order(place)), np.shape(given)).tolist()

    def is_loose(low: Any, high: Any) -> bool:
        low, high = np.sort([back(np.ravel(low)), back(np.ravel(high))], axis=0)
        return bool(((high - low > 0.5) | (limits[0] & (low < 0.01)) | (limits[1] & (high > 0.99))).any())

    return Parameter(name, np.clip(back(np.ravel(given)), 0, 1), value, is_loose)


def _symmetric(name: str, given: Any, most: float) -> Parameter:
    return _scaled(name, given, lambda u: most * (2 * u - 1), lambda x: (x / most + 1) / 2, (True, True))


def _logarithmic(name: str, given: float, low: float, high: float) -> Parameter:
    span = math.log(high / low)
    return _scaled(name, given, lambda u: low * np.exp(span * u), lambda x: np.log(x / low) / span, (True, True))


def _rows(name: str, given: Any, order: Any = None) -> Parameter:
    """Rows of probabilities. Each entry takes a share of what those before it have left."""
    rows = np.array(given, float).reshape(-1, np.shape(given)[-1])

    def value(place: Floats) -> Any:
        shares = np.column_stack([place.reshape(len(rows), -1), np.ones(len(rows))])
        shares[:, 1:] *= np.cumprod(1 - shares[:, :-1], axis=1)
        return (shares if order is None else order(shares)).reshape(np.shape(given)).tolist()

    start = (rows / np.maximum(1 - rows.cumsum(axis=1) + rows, 1e-12))[:, :-1].ravel()
    return Parameter(name, np.clip(start, 0, 1), value, lambda low, high: bool((np.subtract(high, low) > 0.5).any()))


def _signal_matrix(problem: Problem) -> Parameter:
    def evidence(matrix: Any) -> Any:
        return np.argsort(np.arctan2(matrix[1], matrix[0]), kind="stable")

    ranks, shown = np.argsort(evidence(problem.signal_matrix)), any(each.reads == "signal" for each in problem._members)
    # Private signals can trade their numbers with no effect, so they keep the order of evidence that they came in.
    return _rows("signal_matrix", problem.signal_matrix, None if shown else lambda rows: rows[:, evidence(rows)[ranks]])


def _parameter(problem: Problem, name: str) -> Parameter:
    given = current(problem, name)
    if name == "change_rate":
        return _logarithmic(name, given, min(1e-5, given / 10), 1.0)
    if name == "signal_matrix":
        return _signal_matrix(problem)
    if name == "signal_shift":
        if problem._reveals_signal:
            return _symmetric(name, given, max(8, 2 * abs(given)))
        return _logarithmic(name, given or 1.0, math.copysign(0.02, given), math.copysign(max(8, abs(given)), given))
    if name in ("shares", "bin_matrices"):
        return _rows(name, given)
    if name in ("lapse", "initial_belief"):
        return _scaled(name, given, np.square, np.sqrt, (False, False))
    if name == "switch_points":
        return _scaled(
            name,
            given,
            lambda u: 1 / (1 + np.exp(10 - 20 * u)),
            lambda x: 0.5 + np.log(x / (1 + 1e-15 - x)) / 20,
            (True, True),
            np.sort,
        )
    if name == "reward_matrix":
        return _symmetric(name, given, 2 * max(float(np.abs(given).max()), 1e-6))
    unit = given or 0.2  # From 0 to 100 times as much.
    return _scaled(name, given, lambda u: unit * u / (1 - 0.99 * u), lambda x: x / (unit + 0.99 * x), (False, True))


def parameters_of(problem: Problem, free: Sequence[str]) -> list[Parameter]:
    own = [name for name in problem.agent._parameters() if name not in ("members", "actions")]
    known = list(dict.fromkeys([*(name for name in _OF_PROBLEMS if current(problem, name) is not None), *own]))
    names = list(dict.fromkeys([free] if isinstance(free, str) else free))
    for name in names:
        if name in ("delay_cost", "false_alarm_cost"):
            raise ValueError(f"{name} cannot be fitted: it is yours to choose, and has no effect on what agents do")
        if name == "shares" and not isinstance(problem.agent, Population):
            raise ValueError("shares can be fitted only where the agent is a Population; see docs/logs.md for a file")
        _checks.choice("parameter to free", name, known)
        problem.replace(**{name: current(problem, name)})
    parameters = [_parameter(problem, name) for name in names]
    if not 1 <= (count := sum(len(each.start) for each in parameters)) <= MAX_NUMBERS:
        raise ValueError(
            f"free must stand for 1 to {MAX_NUMBERS} numbers, and stands for {count}. Choose from: {', '.join(known)}"
        )
    return parameters


def redundant(problem: Problem, parameters: Sequence[Parameter]) -> list[str]:
    """A one-stage agent shows only its switch points, so it cannot have more numbers fitted than it has of those."""
    names = []
    for agent in getattr(problem.agent, "members", [problem.agent]):
        own = [each for each in parameters if each.name in agent._parameters()]
        table = agent._members(problem._moves, problem._signal_count)[0].table
        if not table.knots and sum(len(each.start) for each in own) > max(len(table.switch_points[0]), 1):
            names += [each.name for each in own]
    return names
