"""The paper's method: value iteration on a uniform grid of beliefs, with linear interpolation.

A grid smears every jump of the value, so it is kept as a cross-check and certifies nothing.
"""

import dataclasses

import numpy as np
import scipy

from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._bellman import stopping_cost
from anticq_gym.solvers._pieces._cells import make_cells, start_weights
from anticq_gym.solvers._pieces._transitions import point_chain
from anticq_gym.solvers._search._equations import step_matrix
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
    count = len(beliefs)
    at_ends = np.arange(count)[:, None] + np.outer(beliefs < 1, [0, 1])  # And the next one stands for its high end.
    chains = (point_chain(tables_of(way), beliefs, cells.bin, cells) for way in problem._ways)
    to_ends = scipy.sparse.vstack([step_matrix(chain, count)[:count] for chain in chains], format="csr")
    steps = to_ends @ scipy.sparse.eye_array(count, format="csr")[at_ends.ravel()]
    step_costs = np.add.outer(problem._way_costs, problem.delay_cost * beliefs)
    stopping = stopping_cost(problem.false_alarm_cost, beliefs)

    values = np.zeros(count)
    for _ in range(int(MAX_WORK / (steps.nnz + step_costs.size + SWEEP_WORK))):
        continuing = step_costs + (steps @ values).reshape(step_costs.shape)
        last, values = values, np.minimum(stopping, continuing.min(axis=0))
        # A sweep's change recurs over the 1 / change_rate steps before the change, so it must be that much smaller.
        if converged := bool(np.abs(values - last).max() <= tolerance * problem.change_rate):
            break

    cost = float((start_weights(problem, cells) * values[at_ends]).sum())
    going = continuing.take(at_ends, axis=1)
    return Solution(problem, cost, (cost, cost), False, converged, cells, values[at_ends], going)
