"""The paper's method: value iteration on a uniform grid of beliefs, with linear interpolation.

A grid smears every jump of the value, so it is kept as a cross-check and certifies nothing.
"""

import dataclasses
from typing import Any

import numpy as np
import scipy

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._bellman import stopping_cost
from anticq_gym.solvers._pieces._cells import Cells, make_cells, start_weights
from anticq_gym.solvers._pieces._transitions import point_chain
from anticq_gym.solvers._solution import Solution

MAX_WORK = 1e10
"""In multiplications, over all sweeps: about ten seconds."""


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

    values, continuing = np.zeros(len(beliefs)), np.zeros_like(step_costs)
    # A sweep's change recurs over the 1 / change_rate steps before the change, so it must be that much smaller.
    settled, max_sweeps = tolerance * problem.change_rate, int(MAX_WORK / (steps.nnz + step_costs.size))
    rows, columns = steps.indptr.astype(np.int64), steps.indices.astype(np.int64)
    converged = _iterate(rows, columns, steps.data, step_costs, stopping, settled, max_sweeps, values, continuing)

    def at_both_ends(at_points: Floats) -> Floats:
        at_next_points = np.where(beliefs < 1, np.roll(at_points, -1, axis=-1), at_points)
        return np.stack([at_points, at_next_points], axis=-1)

    cost = float((start_weights(problem, cells) * at_both_ends(values)).sum())
    going = at_both_ends(continuing if problem.nudges else continuing[0])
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


@kernel
def _iterate(
    rows: Integers,
    columns: Integers,
    chances: Floats,
    step_costs: Floats,
    stopping: Floats,
    settled: float,
    max_sweeps: int,
    values: Floats,
    continuing: Floats,
) -> bool:
    """Sweep until no value changes by more than `settled`, and return whether that came about.

    The first three arguments are the ways' step matrices, stacked, as compressed sparse rows. `values`, by point, and
    the costs of `continuing`, by way and point, are filled in.
    """
    ways, points = step_costs.shape
    for _ in range(max_sweeps):
        for way in range(ways):
            for point in range(points):
                row, cost = way * points + point, step_costs[way, point]
                for entry in range(rows[row], rows[row + 1]):
                    cost += chances[entry] * values[columns[entry]]
                continuing[way, point] = cost
        largest_change = 0.0
        for point in range(points):
            value = stopping[point]
            for way in range(ways):
                value = min(value, continuing[way, point])
            largest_change = max(largest_change, abs(value - values[point]))
            values[point] = value
        if largest_change <= settled:
            return True
    return False
