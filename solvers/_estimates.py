"""Quick answers without a certificate, for callers that try many prices or policies, and check only the last."""

from collections.abc import Sequence
from typing import NamedTuple

from anticq_gym._support._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._certificate import _quadrature
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import Cells, carry_over
from anticq_gym.solvers._pieces._costs import Prices
from anticq_gym.solvers._policy import Regions, stopping_set_of
from anticq_gym.solvers._search._first_cells import first_cells
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._search._rounds import Search
from anticq_gym.solvers._solution import Solution
from anticq_gym.solvers._solve import by_quadrature, solution_of, solve_by_quadrature

QUICK_PIECES = 5000
"""So many take about a tenth of a second. The estimate falls about in step with their number."""
MOST_INTERVALS_FOR_QUADRATURE = 20
"""Each interval takes a panel of nodes, so a policy with more goes to the cells."""


def quick_solve(problem: Problem, share: float, max_pieces: int = QUICK_PIECES) -> Solution:
    """Search until the estimated error is under this share of the cost."""
    if by_quadrature(problem):
        return solve_by_quadrature(problem)
    bellman = Bellman(problem, first_cells(problem))
    return solution_of(Search(bellman, Goal.share_of_cost(share), max_pieces).estimated(), certified=False)


class Estimate(NamedTuple):
    """A policy's cost at some prices, without a step limit."""

    cost: float
    error: float
    """A cautious guess, and no bound."""
    links: int = 0
    """How many its cells have, as a measure of the work that it took."""
    cells: Cells | None = None
    values: Floats | None = None


def estimate_policy(
    problem: Problem,
    regions: Sequence[Regions],
    prices: Prices,
    share: float,
    start: Estimate | None = None,
    max_pieces: int = QUICK_PIECES,
) -> Estimate:
    """Refine cells until the estimated error of the policy's cost at these prices is under this share of it.

    Prices can pick out one part of the cost, such as the false-alarm rate. Cells that suit one part can be far too
    coarse for another, so each needs a call of its own. The policy must stop at the highest beliefs. `start` is an
    estimate for a policy much like it, at the same prices.
    """
    if (rule := quadrature_rule(problem, regions)) is not None:
        delay, rate, delay_error, rate_error = rule.at_start(problem)
        cost = prices.delay * delay + prices.false_alarm * rate
        return Estimate(cost, prices.delay * delay_error + prices.false_alarm * rate_error)
    cells = first_cells(problem) if start is None or start.cells is None else start.cells
    bellman, guess = Bellman(problem, cells, regions, prices), None
    if start is not None and start.values is not None:
        guess = carry_over(cells, start.values, bellman.cells)
    found = Search(bellman, Goal.share_of_cost(share), max_pieces, guess).estimated()
    return Estimate(found.cost, found.estimate, found.bellman.size, found.bellman.cells, found.values)


def quadrature_rule(problem: Problem, regions: Sequence[Regions]) -> _quadrature.Rule | None:
    """The policy as a rule for quadrature, if it is one."""
    stops = stopping_set_of(regions[0])
    if len(stops) < MOST_INTERVALS_FOR_QUADRATURE and _quadrature.applies(problem, stops[-1][0]):
        return _quadrature.rule_of(problem, stops)
    return None
