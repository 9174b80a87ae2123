"""The paper's method: value iteration on a uniform grid of beliefs, with linear interpolation.

A grid smears every jump of the value, so it is kept as a cross-check and certifies nothing.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy

from anticq_gym._support._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._bellman import stopping_cost
from anticq_gym.solvers._pieces._cells import Cells, make_cells, start_weights
from anticq_gym.solvers._pieces._transitions import point_chain
from anticq_gym.solvers._solution import Solution

MAX_WORK, SWEEP_WORK = 1e10, 10_000
"""In multiplications: the limit over all sweeps, which is about ten seconds, and the overhead of each."""


def solve_grid(problem: Problem, points: int, tolerance: float) -> Solution:
    """Solve on a grid of `points` beliefs in each bin. The error is estimated from a grid half as fine."""
    fine, coarse = _on_grid(problem, points, tolerance), _on_grid(problem, points // 2 + 1, tolerance)
    error = abs(fine.cost - coarse.cost) + tolerance
    return dataclasses.replace(fine, bounds=(max(fine.cost - error, 0.0), fine.cost + error))


def _on_grid(problem: Problem, points: int, tolerance: float) -> Solution:
    beliefs = np.tile(np.linspace(0, 1, points), problem.bins)
    cells = make_cells(beliefs, np.repeat(np.arange(problem.bins), points))  # Each grid point begins a cell.
    steps = scipy.sparse.vstack([_step_matrix(way, cells) for way in problem._ways], format="csr")
    step_costs = np.add.outer(problem._way_costs, problem.delay_cost * beliefs)
    stopping = stopping_cost(problem.false_alarm_cost, beliefs)

    values = np.zeros(len(beliefs))
    for _ in range(int(MAX_WORK / (steps.nnz + step_costs.size + SWEEP_WORK))):
        continuing = step_costs + (steps @ values).reshape(step_costs.shape)
        last, values = values, np.minimum(stopping, continuing.min(axis=0))
        # A sweep's change recurs over the 1 / change_rate steps before the change, so it must be that much smaller.
        if converged := bool(np.abs(values - last).max() <= tolerance * problem.change_rate):
            break

    def at_both_ends(at_points: Floats) -> Floats:
        at_next_points = np.where(beliefs < 1, np.roll(at_points, -1, axis=-1), at_points)
        return np.stack([at_points, at_next_points], axis=-1)

    cost = float((start_weights(problem, cells) * at_both_ends(values)).sum())
    going = at_both_ends(continuing)
    return Solution(problem, cost, (cost, cost), False, converged, cells, at_both_ends(values), going)


def _step_matrix(way: Problem, cells: Cells) -> Any:
    """The chances of moving between grid points. A belief between two points is shared between them."""
    count, chain = len(cells.low), point_chain(tables_of(way), cells.low, cells.bin, cells)
    links = slice(chain.first[-1])
    chances, targets, positions = chain.chance[links, 0], chain.target[links, 0], chain.position[links, 0]
    sources = np.repeat(np.arange(count), np.diff(chain.first))
    shares = np.append(chances * (1 - positions), chances * positions)
    neighbours = np.append(targets, np.minimum(targets + 1, count - 1))
    return scipy.sparse.csr_array((shares, (np.tile(sources, 2), neighbours)), shape=(count, count))
