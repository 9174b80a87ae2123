"""The paper's method: value iteration on a uniform grid of beliefs, with linear interpolation.

A grid smears every jump of the value, so it is kept as a cross-check and certifies nothing.
"""

import dataclasses

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import allocating
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._cells import make_cells, start_weights
from anticq_gym.solvers._pieces._steps._transitions import Chain, expected, point_chain
from anticq_gym.solvers._solution import Solution

MAX_WORK = 5e9


@allocating
def _iterate(chain: Chain, running: Floats, stopping: Floats, tolerance: float, max_sweeps: int) -> tuple[Floats, bool]:
    """Return the cost of continuing from each grid point, and whether it settled."""
    count = len(running)
    going, values = np.zeros(count), np.zeros((count, 2))
    for _ in range(max_sweeps):
        change = 0.0
        for point in range(count):
            going[point] = running[point] + expected(chain, values, point, 0)
        for point in range(count):
            value = min(going[point], stopping[point])
            change = max(change, abs(value - values[point, 0]))
            values[point, 0] = value
            if point > 0:
                values[point - 1, 1] = value
        if change <= tolerance:
            return going, True
    return going, False


def _on_grid(problem: Problem, points: int, tolerance: float) -> Solution:
    beliefs = np.tile(np.linspace(0, 1, points), problem.bins)
    cells = make_cells(beliefs, np.repeat(np.arange(problem.bins), points))
    chain = point_chain(tables_of(problem), beliefs, cells.bin, cells)
    stopping = problem.false_alarm_cost * (1 - beliefs)
    max_sweeps = int(MAX_WORK / (chain.first[-1] + 100))
    going, converged = _iterate(
        chain, problem.delay_cost * beliefs, stopping, tolerance * problem.change_rate, max_sweeps
    )

    def at_both_ends(at_points: Floats) -> Floats:
        return np.column_stack([at_points, np.where(beliefs < 1, np.roll(at_points, -1), at_points)])

    values = at_both_ends(np.minimum(going, stopping))
    cost = float((start_weights(problem, cells) * values).sum())
    return Solution(problem, cost, (cost, cost), False, converged, cells, values, at_both_ends(going))


def solve_grid(problem: Problem, points: int, tolerance: float) -> Solution:
    """Estimate the error as the change in cost from a grid half as fine."""
    fine, coarse = _on_grid(problem, points, tolerance), _on_grid(problem, points // 2 + 1, tolerance)
    error = abs(fine.cost - coarse.cost) + tolerance
    return dataclasses.replace(fine, bounds=(max(fine.cost - error, 0.0), fine.cost + error))
