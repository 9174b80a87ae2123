"""The solver's front door."""

import dataclasses
import functools
import warnings

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.model._family import Pool
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import _quadrature
from anticq_gym.solvers._grid import solve_grid
from anticq_gym.solvers._pieces._bellman import Stage
from anticq_gym.solvers._pieces._bounds import ABOVE, BELOW, EPSILON
from anticq_gym.solvers._pieces._cells import first_cells
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._search._rounds import MAX_PIECES, approximate
from anticq_gym.solvers._solution import AccuracyWarning, Solution
from anticq_gym.tasks._table import as_problem


def solve(
    problem: Problem | str,
    *,
    tolerance: float | None = None,
    max_pieces: int = MAX_PIECES,
    method: str = "exact",
    grid_points: int = 1000,
) -> Solution:
    """Find the optimal detector of a problem, a named task or a problem file.

    Args:
        tolerance: The widest that `bounds` should be. By default the solver aims for a width near 1e-9 with
            finite signals and no physical state, 1e-5 with Gaussian signals or a second stage, and 2e-4 with
            several bins. Where that is slow it settles for more, and at most for 0.1% of the cost.
        max_pieces: The limit on the value's pieces. The limits on memory and work grow with it.
        method: "exact", or "grid" for the paper's uniform grid of `grid_points` beliefs.

    If a limit is reached first, the bounds are wider but still hold, `converged` is False, and an
    `AccuracyWarning` says so.
    """
    problem = as_problem(problem)
    goal = Goal.of(problem, tolerance if tolerance is None else _checks.number("tolerance", tolerance, 0, above=True))
    if _checks.choice("method", method, ["exact", "grid"]) == "grid":
        points = _checks.integer("grid_points", grid_points, 3, 2_000_000 // problem.bins)
        solution = solve_grid(problem, points, min(goal.aim, 1e-9))
        if not solution.converged:
            warnings.warn("value iteration on the grid reached its limit on work before it settled", AccuracyWarning, 2)
        return solution
    return vouched(solve_exactly(problem, goal, _checks.integer("max_pieces", max_pieces, 1, 400_000)), goal)


def vouched(solution: Solution, goal: Goal | None = None) -> Solution:
    """Warn, on behalf of the public function that calls this, of a solution that has not converged."""
    if not solution.converged:
        wanted = (goal or Goal.of(solution.problem, None)).acceptable(solution.cost)
        warnings.warn(
            f"the solver reached its limit with {solution.pieces:,} pieces: the bounds hold, but are "
            f"{solution.bounds[1] - solution.bounds[0]:.2g} wide against a tolerance of {wanted:.2g}",
            AccuracyWarning,
            stacklevel=3,
        )
    return solution


@functools.lru_cache(maxsize=16)
def optimum(problem: Problem) -> Solution:
    """The default solution, shared, for callers that report its bounds themselves."""
    return solve_exactly(problem, Goal.of(problem, None))


def optima(pool: Pool) -> list[Solution]:
    return [optimum(pool.problems[0])] if len(pool.problems) == 1 else _rough_optima(pool)


@functools.lru_cache(maxsize=4)
def _rough_optima(pool: Pool) -> list[Solution]:
    return [optimum_in_family(each, len(pool.problems)) for each in pool.problems]


def optimum_in_family(problem: Problem, family_size: int) -> Solution:
    """A family has many problems, and only their mean need be precise."""
    return rough_optimum(problem, 2e-4 if family_size <= 512 else 9e-3)


def rough_optimum(problem: Problem, aim: float = 2e-4) -> Solution:
    return solve_exactly(problem, Goal.of(problem, None)._replace(aim=aim))


def solve_exactly(problem: Problem, goal: Goal, max_pieces: int = MAX_PIECES) -> Solution:
    if _quadrature.applies(problem) and problem.false_alarm_cost > 0 and max_pieces >= 1000:
        solution = _quadrature.solve_by_quadrature(problem)
        width = solution.bounds[1] - solution.bounds[0]
        return dataclasses.replace(solution, converged=width <= goal.acceptable(solution.cost))
    result = approximate(problem, first_cells(problem, max_pieces // 10), Stage, goal, max_pieces)
    stage, errors = result.stage, result.start_errors()
    cost = stage.at_start(result.values)
    if not (np.isfinite(result.values).all() and np.isfinite(errors).all()):
        raise FloatingPointError("the solver found no finite value for this problem; please report it")
    rounding = 4 * EPSILON * cost
    lower = max(cost - float(errors[BELOW]) - rounding, 0.0)
    upper = min(cost + float(errors[ABOVE]), stage.at_start(stage.stopping)) + rounding
    converged = upper - lower <= goal.acceptable(cost) + 2 * rounding
    return Solution(problem, cost, (lower, upper), True, converged, stage.cells, result.values, result.going)
