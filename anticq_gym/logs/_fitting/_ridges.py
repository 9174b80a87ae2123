"""Find the parameters that make up for each other exactly, so that no log can tell them apart.

An agent shows only its table. So a parameter is lost if the others can move that table just as it does.
"""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._simple import PROBES
from anticq_gym.model._problem import Problem

STEP, SMALLEST_SCALE = 1e-6, 0.01
"""A number is moved by this share of its size, or of that scale if it is nearer to 0."""
NO_EFFECT, SAME_EFFECT = 1e-13, 1e-4
"""A smaller move of the table is rounding. Two moves at a smaller angle differ only because the step is not 0."""
FEW_PROBES = 64
"""Switch points are still found to the last digit. Only a narrow interval between two equal actions can be missed."""


@contextlib.contextmanager
def few_probes() -> Iterator[None]:
    """Compile users' agents quickly, for a try. What a fit reports is compiled as usual."""
    token = PROBES.set(FEW_PROBES)
    try:
        yield
    finally:
        PROBES.reset(token)


def redundant(problem: Problem, values: Mapping[str, Any]) -> list[str]:
    """Those of the agents' parameters in `values` that can make up for each other, near those values."""
    names: list[str] = []
    for agent in problem._agents:
        own = {name: value for name, value in values.items() if name in agent._parameters()}
        if (numbers := sum(map(np.size, own.values()))) < 2:
            continue
        table = _table(problem, agent, own)
        if numbers > len(table):
            names += own
            continue
        moves = [(name, move) for name in own for move in _moves(problem, agent, own, name, table)]
        directions = np.array([move / np.linalg.norm(move) for _, move in moves])
        for index, (name, _) in enumerate(moves if len(moves) > 1 else []):
            if _rank(np.delete(directions, index, axis=0)) == _rank(directions):
                names.append(name)
    return list(dict.fromkeys(names))


def _rank(directions: Floats) -> int:
    return int(np.linalg.matrix_rank(directions, tol=SAME_EFFECT))


def _table(problem: Problem, agent: Any, values: Mapping[str, Any]) -> Floats:
    """All the numbers that the agent's actions depend on."""
    with few_probes():
        members = agent._replace(**values)._members(problem._moves, problem._signal_count)
    numbers = [[*each.table.switch_points, np.ravel(each.table.rewards), each.weights] for each in members]
    return np.concatenate([*itertools.chain(*numbers), [each.share for each in members[1:]]])


def _moves(problem: Problem, agent: Any, values: Mapping[str, Any], name: str, table: Floats) -> list[Floats]:
    """How the table moves with each number of one parameter, where it does."""
    value, moves = np.array(values[name], float), []
    for step in np.diag(STEP * np.maximum(np.abs(value.ravel()), SMALLEST_SCALE)).reshape(-1, *value.shape):
        with contextlib.suppress(ValueError):  # The step left the parameter's range, or changed the table's shape.
            moved = _table(problem, agent, {**values, name: (value + step).tolist()})
            moves.append(moved.reshape(table.shape) - table)
    return [move for move in moves if np.linalg.norm(move) > NO_EFFECT]
