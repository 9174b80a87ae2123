"""The optimal detector, by the method that suits the problem; and the equilibrium of a time-inconsistent problem."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers, warn
from anticq_gym._support._uncompiled import uncompiled_while_small
from anticq_gym.model._agents._planning._equilibrium import checked_transitions, equilibrium
from anticq_gym.model._family import Pool
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._physical import call
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._certificate import _quadrature
from anticq_gym.solvers._certificate._bounds import Bounds
from anticq_gym.solvers._certificate._quadrature import DELAY, FALSE_ALARMS, Threshold
from anticq_gym.solvers._grid import solve_grid
from anticq_gym.solvers._mixture._bounds import LEAST_CHANGE_RATE, MixtureSolution, bound
from anticq_gym.solvers._pieces._bellman import Bellman, Prices, stopping_cost
from anticq_gym.solvers._pieces._cells import ends, make_cells
from anticq_gym.solvers._search._goal import Goal, first_cells
from anticq_gym.solvers._search._rounds import MAX_PIECES, Search
from anticq_gym.solvers._solution import AccuracyWarning, Solution
from anticq_gym.tasks._table import as_problem_or_mixture

MOST_PIECES, MOST_GRID_POINTS = 400_000, 2_000_000
"""What a user may ask for. Both take about a gigabyte."""
GRID_TOLERANCE = 1e-9
"""It shrinks in proportion to a price below 1."""
ROUGH_AIM, ROUGHER_AIM, LARGE_FAMILY = 2e-4, 9e-3, 512
"""The aims for the problems of a family, and of one with more than so many. They trade the wait against the error of
the family's mean."""
EVEN_CELLS, LOG_ODDS_CELLS = 300, 700
"""A value from quadrature is stored on so many cells that are even in the belief, and so many in the log-odds."""


def solve(
    problem: Problem | Mixture | str,
    *,
    tolerance: float | None = None,
    max_pieces: int = MAX_PIECES,
    method: str = "exact",
    grid_points: int = 1000,
) -> Any:
    """Find the optimal detector of a problem, a named task or a problem file, and return a `Solution`.

    A `Mixture` takes none of the options, and gives a `MixtureSolution`.

    Args:
        tolerance: The widest that `bounds` should be. By default the solver aims for a width near 1e-9 with
            finite signals and no physical state, 1e-5 with Gaussian signals or a second stage, and 2e-4 with
            several bins. Where that is slow it settles for more, and at most for 0.1% of the cost.
        max_pieces: The limit on the value's pieces. The limits on memory and work grow with it.
        method: "exact", or "grid" for the paper's uniform grid of `grid_points` beliefs.

    If a limit is reached first, the bounds are wider but still hold, `converged` is False, and an
    `AccuracyWarning` says so.
    """
    if isinstance(problem := as_problem_or_mixture(problem), Mixture):
        if (tolerance, max_pieces, method) != (None, MAX_PIECES, "exact"):
            raise ValueError("a mixture's bounds are sampled, so tolerance, max_pieces and method do not apply to it")
        return solve_mixture(problem)
    goal = Goal.of(problem, tolerance if tolerance is None else _checks.number("tolerance", tolerance, 0, above=True))
    if _checks.choice("method", method, ["exact", "grid"]) == "grid":
        points = _checks.integer("grid_points", grid_points, 3, MOST_GRID_POINTS // problem.bins)
        solution = solve_grid(problem, points, min(goal.aim, GRID_TOLERANCE * min(Prices.of(problem).unit, 1)))
        if not solution.converged:
            warn("value iteration on the grid reached its limit on work before it settled", AccuracyWarning)
        return solution
    return vouched(solve_exactly(problem, goal, _checks.integer("max_pieces", max_pieces, 1, MOST_PIECES)), goal)


def solve_mixture(mixture: Mixture) -> MixtureSolution:
    """Warn if its bounds are wide."""
    if mixture._least_rate < LEAST_CHANGE_RATE:
        raise ValueError(f"a mixture is solved by simulation, which needs change rates of {LEAST_CHANGE_RATE} or more")
    if not (solution := _bounded(mixture)).converged:
        lower, upper = solution.bounds
        warn(f"the mixture's optimum is only known to lie from {lower:.4g} to {upper:.4g}", AccuracyWarning)
    return solution


@functools.lru_cache(maxsize=8)
def _bounded(mixture: Mixture) -> MixtureSolution:
    return bound(mixture, kinds_optima(mixture))


def kinds_optima(mixture: Mixture) -> list[Solution]:
    solutions = dict(zip(mixture._kind_of, optima(mixture._pool("test", None)), strict=True))
    return list(solutions.values())


def vouched(solution: Solution, goal: Goal | None = None) -> Solution:
    """Warn of a solution that has not converged."""
    if not solution.converged:
        wanted = (goal or Goal.of(solution.problem, None)).acceptable(solution.cost)
        warn(
            f"the solver reached its limit with {solution.pieces:,} pieces: the bounds hold, but are "
            f"{solution.bounds[1] - solution.bounds[0]:.2g} wide against a tolerance of {wanted:.2g}",
            AccuracyWarning,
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
    distinct = set(pool.problems)  # A mixture repeats its kinds.
    solutions = {problem: optimum_in_family(problem, len(distinct)) for problem in distinct}
    return [solutions[problem] for problem in pool.problems]


def optimum_in_family(problem: Problem, family_size: int) -> Solution:
    """A family has many problems, and only their mean need be precise."""
    return rough_optimum(problem, ROUGH_AIM if family_size <= LARGE_FAMILY else ROUGHER_AIM)


def rough_optimum(problem: Problem, aim: float = ROUGH_AIM) -> Solution:
    return solve_exactly(problem, Goal.of(problem, None)._replace(aim=aim))


@uncompiled_while_small
def solve_exactly(problem: Problem, goal: Goal, max_pieces: int = MAX_PIECES) -> Solution:
    """A certified solution, without a warning if it has not converged."""
    solution = find_solution(problem, goal, max_pieces, certify=True)
    lower, upper = solution.bounds
    if not (math.isfinite(lower + solution.cost + upper) and np.isfinite(solution._going).all()):
        raise FloatingPointError("the solver found no finite value for this problem; please report it")
    Bounds(lower, upper).check()
    return dataclasses.replace(solution, converged=upper - lower <= goal.acceptable(solution.cost))


def find_solution(problem: Problem, goal: Goal, max_pieces: int, certify: bool) -> Solution:
    """Unless it is to `certify`, a search on cells ends when its own estimate meets the goal, and gives no bounds."""
    if problem.false_alarm_cost > 0 and _quadrature.applies(problem) and max_pieces >= EVEN_CELLS + LOG_ODDS_CELLS:
        return solve_by_quadrature(problem)
    search = Search(Bellman(problem, first_cells(problem)), goal, max_pieces)
    found = search.certified() if certify else search.estimated()
    bellman, costs = found.bellman, found.certificate.lookahead.costs[:-1]
    # A way that is not allowed on a cell loses to stopping all over it. Any finite cost that clearly loses will do.
    going = np.where(np.isinf(costs), 2 * bellman.stopping + bellman.prices.delay, costs)
    bounds = float(found.bounds.lower), float(found.bounds.upper)
    return Solution(problem, found.cost, bounds, certify, True, bellman.cells, found.values, going)


def best_threshold(problem: Problem) -> float:
    """In log-odds. Shiryaev showed that one threshold is optimal, and that continuing ties with stopping there."""

    def log_of_price_ratio(log_odds: float) -> float:
        price, _ = Threshold(problem, log_odds).price_of_a_tie()
        return math.log(price / problem.false_alarm_cost)

    # Above `highest` the next step's delay costs more than stopping. Below `lowest` it costs less than the false
    # alarms which that step alone saves.
    highest = math.log(problem.false_alarm_cost / problem.delay_cost)
    lowest, margin = highest + math.log(problem.change_rate), 1e-3
    return float(scipy.optimize.brentq(log_of_price_ratio, lowest - margin, highest + margin, xtol=1e-12))


def solve_by_quadrature(problem: Problem) -> Solution:
    """For a public Gaussian signal: the best threshold, with its value stored on cells."""
    threshold = Threshold(problem, best_threshold(problem))
    cost, (lower, upper, _) = threshold.cost_and_bounds()
    edge = scipy.special.expit(threshold.log_odds)
    lowest = min(math.log(problem.change_rate), threshold.log_odds) - 3
    in_log_odds = scipy.special.expit(np.linspace(lowest, threshold.log_odds, LOG_ODDS_CELLS, endpoint=False))
    starts = np.concatenate([np.linspace(0, edge, EVEN_CELLS), in_log_odds, [1.0]])
    cells = make_cells(starts, np.zeros(len(starts), np.int64))
    stopping = stopping_cost(problem.false_alarm_cost, ends(cells))
    means, _ = threshold.continuing(scipy.special.logit(ends(cells).ravel()))
    going = (means[:, [DELAY, FALSE_ALARMS]] @ [problem.delay_cost, problem.false_alarm_cost]).reshape(-1, 2)
    # Rounding must not make it seem better to continue just above the threshold.
    going = np.where((cells.low >= edge)[:, None], np.maximum(going, stopping), going)
    return Solution(problem, cost, (lower, upper), True, True, cells, np.minimum(going, stopping), going)


def subgame_equilibrium(
    transitions: Any, reward: Callable[[int, int, int, int, int], float], horizon: int
) -> tuple[Integers, Floats]:
    """Return the subgame Nash equilibrium's actions and utilities, each indexed by time and state.

    The self at time `now` in state `here` maximises the expected sum, over `later` from `now` to
    `horizon - 1`, of `reward(now, here, later, state, action)`. It chooses only its own action and
    takes those of later selves as given. A tie goes to the first action. This is the extended
    Bellman equation of Björk and Murgoci.

    Args:
        transitions: `transitions[action][state][next_state]`.
    """
    moves, horizon = checked_transitions(transitions), _checks.integer("horizon", horizon, 1)

    def in_each_state(*arguments: int) -> tuple[float, float]:
        value = call("reward", reward, *arguments)
        return value, value

    # No reward depends on the hidden state, so all beliefs are one piece, on which every line is flat.
    stages = equilibrium(moves, in_each_state, [np.arange(moves.shape[1])] * horizon)
    return np.array([stage.actions[0] for stage in stages]), np.array([stage.utilities[0, :, 0] for stage in stages])
