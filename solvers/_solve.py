"""The solver's front door."""

import functools
import warnings

from anticq_gym._tasks import as_problem
from anticq_gym.model import _checks
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._grid import solve_grid
from anticq_gym.solvers._pieces._approximation import MAX_PIECES, approximate
from anticq_gym.solvers._pieces._bellman import Stage
from anticq_gym.solvers._pieces._bounds import ABOVE, BELOW, EPSILON
from anticq_gym.solvers._pieces._cells import first_cells
from anticq_gym.solvers._solution import AccuracyWarning, Solution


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
        tolerance: The widest that `bounds` should be. The default is 1e-9 with finite signals and
            no physical state, 2e-4 with several bins, 1e-3 with a public Gaussian signal, and
            otherwise 1e-5.
        max_pieces: The limit on the value's pieces. The limits on memory and work grow with it.
        method: "exact", or "grid" for the paper's uniform grid of `grid_points` beliefs.

    If a limit is reached first, the bounds are wider but still hold, `converged` is False, and an
    `AccuracyWarning` says so.
    """
    problem = as_problem(problem)
    if tolerance is None:
        tolerance = default_tolerance(problem)
    tolerance = _checks.number("tolerance", tolerance, 0, above=True)
    if _checks.choice("method", method, ["exact", "grid"]) == "grid":
        points = _checks.integer("grid_points", grid_points, 3, 2_000_000 // problem.bins)
        solution = solve_grid(problem, points, min(tolerance, 1e-9))
        shortfall = "value iteration on the grid reached its limit on work before it settled"
    else:
        solution = solve_pieces(problem, tolerance, _checks.integer("max_pieces", max_pieces, 1, 400_000))
        width = solution.bounds[1] - solution.bounds[0]
        shortfall = (
            f"the solver reached its limit with {solution.pieces:,} pieces: the bounds hold, but are "
            f"{width:.2g} wide against a tolerance of {tolerance:.2g}"
        )
    if not solution.converged:
        warnings.warn(shortfall, AccuracyWarning, stacklevel=2)
    return solution


def default_tolerance(problem: Problem) -> float:
    tables = tables_of(problem)
    if tables.public_gaussian:
        return 1e-3
    if problem.bins > 1:
        return 2e-4
    return 1e-5 if tables.shift or len(tables.knots) else 1e-9


@functools.lru_cache(maxsize=16)
def optimum(problem: Problem) -> Solution:
    """The default solution, shared, for callers that report its bounds themselves."""
    return solve_pieces(problem, default_tolerance(problem), MAX_PIECES)


def solve_pieces(problem: Problem, tolerance: float, max_pieces: int) -> Solution:
    result = approximate(problem, first_cells(problem, max_pieces // 10), Stage, tolerance, max_pieces)
    stage, errors = result.stage, result.start_errors()
    cost = stage.at_start(result.values)
    rounding = 4 * EPSILON * cost
    lower = max(cost - float(errors[BELOW]) - rounding, 0.0)
    upper = min(cost + float(errors[ABOVE]), stage.at_start(stage.stopping)) + rounding
    converged = upper - lower <= tolerance + 2 * rounding
    return Solution(problem, cost, (lower, upper), True, converged, stage.cells, result.values, result.going)
