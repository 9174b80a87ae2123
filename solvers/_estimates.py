"""Quick answers without a certificate, for callers that try many prices or policies, and check only the last."""

from collections.abc import Sequence
from typing import NamedTuple

from anticq_gym._support._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import _quadrature
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import Cells, carry_over
from anticq_gym.solvers._pieces._costs import Prices
from anticq_gym.solvers._policy import Regions, stopping_set_of
from anticq_gym.solvers._search._first_cells import first_cells
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._search._iteration import policy_cost
from anticq_gym.solvers._search._rounds import approximate
from anticq_gym.solvers._solution import Solution
from anticq_gym.solvers._solve import by_quadrature, solution_of

QUICK_PIECES = 5000
"""So many take about a tenth of a second. The estimate falls about in step with their number."""
MOST_INTERVALS_FOR_QUADRATURE = 20
"""Each interval takes a panel of nodes, so a policy with more goes to the cells."""


def quick_solve(
    problem: Problem, share: float, start: Solution | None = None, max_pieces: int = QUICK_PIECES
) -> Solution:
    """Search until the estimated error is under this share of the cost.

    `start` is a solution of the same problem at other prices. Its cells and values are the first round's.
    """
    if by_quadrature(problem):
        return _quadrature.solve_by_quadrature(problem)
    bellman = Bellman(problem, first_cells(problem) if start is None else start._cells)
    guess = None if start is None else start._values.copy()
    return solution_of(approximate(bellman, Goal.share_of_cost(share), max_pieces, False, guess), certified=False)


class Rating(NamedTuple):
    """How a policy does without a step limit."""

    false_alarm_rate: float
    delay: float
    nudge_cost: float
    false_alarm_error: float
    """A cautious guess, and no bound."""
    cells: Cells | None = None
    rates: Floats | None = None
    """The chance of a false alarm from each end of those cells."""


def rate_policy(
    problem: Problem,
    regions: Sequence[Regions],
    share: float,
    start: Rating | None = None,
    max_pieces: int = QUICK_PIECES,
) -> Rating:
    """Refine cells until the estimated error of the false-alarm rate is under this share of the rate.

    The policy must stop at the highest beliefs. `start` is the rating of a policy much like it.
    """
    if (rule := quadrature_rule(problem, regions)) is not None:
        delay, rate, _, rate_error = rule.at_start(problem)
        return Rating(rate, delay, 0.0, rate_error)
    free, guess = (0.0,) * len(problem._ways), None
    cells = first_cells(problem) if start is None or start.cells is None else start.cells
    bellman = Bellman(problem, cells, regions, Prices(0.0, 1.0, free))
    if start is not None and start.rates is not None:
        guess = carry_over(cells, start.rates, bellman.cells)
    found = approximate(bellman, Goal.share_of_cost(share), max_pieces, False, guess)
    delay = policy_cost(found.bellman.at(Prices(1.0, 0.0, free)), share)
    nudge_cost = mean_nudge_cost(found.bellman, share * problem.delay_cost)
    return Rating(min(found.cost, 1.0), delay, nudge_cost, found.estimate, found.bellman.cells, found.values)


def mean_nudge_cost(bellman: Bellman, accuracy: float) -> float:
    """What the policy of `bellman` pays for nudges in an episode, at the prices of `bellman`'s problem."""
    prices = bellman.problem._way_costs
    return policy_cost(bellman.at(Prices(0.0, 0.0, prices)), accuracy) if any(prices) else 0.0


def quadrature_rule(problem: Problem, regions: Sequence[Regions]) -> _quadrature.Rule | None:
    """The policy as a rule for quadrature, if it is one."""
    stops = stopping_set_of(regions[0])
    if len(stops) < MOST_INTERVALS_FOR_QUADRATURE and _quadrature.applies(problem, stops[-1][0]):
        return _quadrature.rule_of(problem, stops)
    return None
