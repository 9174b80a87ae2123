"""The search: value iteration on the piecewise-linear value itself.

Each round solves the Bellman equation at the ends of the cells, estimates the error that each cell adds, and splits the
cells that add the most. Once the estimate is small enough, the certificate is asked for bounds. The search ends when
those are within the goal, or at a limit on work. The bounds hold either way.
"""

from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.solvers._certificate._bounds import Bounds, Certificate
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import EPSILON, carry_over
from anticq_gym.solvers._pieces._costs import stopping_cost
from anticq_gym.solvers._pieces._steps._transitions import one_way_each
from anticq_gym.solvers._search._errors import enclose, sweep_errors
from anticq_gym.solvers._search._goal import Goal, is_rare
from anticq_gym.solvers._search._iteration import Iteration
from anticq_gym.solvers._search._refinement import Priorities, refine, room_for_cells, weights_of

MAX_PIECES = 200_000
WORK_PER_PIECE = 5000
"""The budget for each piece that is allowed. It trades the longest wait against the width on the hardest problems."""
MAX_ROUNDS = 80
"""Most problems need about ten. The limit ends a search that adds only a few cells in each round."""
ITERATION_BUDGET, CLOSING_BUDGET = 1 / 4, 1 / 3
"""The shares of the budget for one round's iteration, and for closing the bounds. Splitting gets the rest."""
EARLY_ACCURACY = 1e-3
"""A round is solved only to this share of the last estimate. Less wastes sweeps, and more splits cells at noise."""
LEAST_GROWTH = 0.1
"""With room for less than this share of new cells, another round does not pay."""
RARE_CAUTION = 0.7
"""For a rare change, the estimate over the width that it leads to. Too high wastes a try at closing the bounds, and too
low wastes cells."""
RETRY_SHARE, LEAST_CUT, MOST_CUT = 0.8, 0.5, 0.05
"""If the bounds miss the goal, the next try aims at this share of it, and cuts the estimate by between these factors.
A mild cut may miss again, and a deep one wastes cells."""
SPARE_CELLS, LEAST_RARE_GROWTH = 1.4, 1.3
"""For a rare change, the error falls in step with the number of cells. A round adds this multiple of what that says,
which trades a wasted round against wasted cells, and multiplies them by at least the second."""
NOISE = 3 * EPSILON, 10
"""Splitting cannot remove a residual of this share of the largest value, for each link and for so many more terms."""


class Approximation(NamedTuple):
    """What a search found. `costs` is by way, cell and end: the cost of continuing so, with `values` to follow."""

    bellman: Bellman
    values: Floats
    costs: Floats
    cost: float
    bounds: Bounds
    estimate: float
    """A cautious guess at the error of `cost`, which is no bound."""


class Round:
    """One set of cells, with the value that solves the equation on them."""

    def __init__(self, bellman: Bellman, values: Floats, accuracy: float, budget: float) -> None:
        self.bellman, self.values, self._iteration = bellman, values, Iteration(bellman)
        self._other_work = 0
        self.solve(accuracy, budget)

    @property
    def work(self) -> int:
        return self._iteration.work + self._other_work + 40 * self.bellman.size

    def solve(self, accuracy: float, budget: float) -> None:
        bellman = self.bellman
        self._iteration.solve(bellman.running, bellman.stopping, self.values, accuracy, ITERATION_BUDGET * budget)
        self.cost, self.certificate = bellman.at_start(self.values), Certificate(bellman, self.values)

    def priorities(self) -> Priorities:
        bellman, (costs, slack, gaps) = self.bellman, self.certificate.lookahead
        below, above = np.maximum(gaps[..., BELOW].max(axis=0), 0), np.maximum(gaps[..., ABOVE].min(axis=0), 0)
        ways = np.zeros(len(below), np.int64)
        if len(bellman.ways) > 1:  # Each cell is split for the way that is to blame for its larger gap.
            ways = np.where(below > above, gaps[:-1, :, BELOW].argmax(axis=0), gaps[:-1, :, ABOVE].argmin(axis=0))
        chain = one_way_each(bellman.chain, ways)
        may_go_on = (costs[:-1] - slack[:-1, :, BELOW, None] < costs[-1]).any(axis=(0, 2))
        weights = weights_of(chain, self._iteration.visits(costs), bellman.start) * may_go_on
        noise = NOISE[0] * self.values.max() * (NOISE[1] + np.diff(chain.first))
        return Priorities(ways, chain, weights, weights * np.maximum(below + above - noise, 0))

    def close_bounds(self, tolerance: float, budget: float) -> Bounds:
        """The narrowest bounds on these cells, or the first that are within `tolerance`."""
        certificate, budget = self.certificate, CLOSING_BUDGET * budget
        if self._iteration.equations:
            bounds, work = enclose(self._iteration, self.values, certificate, tolerance, budget)
        else:
            bounds, work = sweep_errors(self.bellman, certificate, certificate, tolerance, budget)
        self._other_work += work
        return bounds

    def result(self, bounds: Bounds, estimate: float) -> Approximation:
        cost = min(max(self.cost, bounds.lower), bounds.upper)
        return Approximation(self.bellman, self.values, self.certificate.lookahead.costs[:-1], cost, bounds, estimate)


def retry_goal(estimate: float, tolerance: float, width: float) -> float:
    """The estimate to aim for, after this one led to a width above the tolerance."""
    return estimate * min(max(RETRY_SHARE * tolerance / width, MOST_CUT), LEAST_CUT)


def approximate(
    bellman: Bellman, goal: Goal, max_pieces: int = MAX_PIECES, certify: bool = True, guess: Floats | None = None
) -> Approximation:
    """Refine the cells of `bellman` until the bounds meet the goal or, without `certify`, until the estimate does."""
    budget, spent, bounds, rare = WORK_PER_PIECE * max_pieces, 0, Bounds(), is_rare(bellman.problem)
    if guess is None:
        guess = stopping_cost(bellman.prices.false_alarm, bellman.beliefs)
        accuracy = max(goal.width(EARLY_ACCURACY * guess.max(), 0), EARLY_ACCURACY**2 * guess.max())
    else:
        accuracy = goal.width(bellman.at_start(guess), 0)
    current = Round(bellman, guess, accuracy, budget)
    caution = RARE_CAUTION if certify and rare else 1.0
    for rounds_left in reversed(range(MAX_ROUNDS)):
        tolerance = goal.width(current.cost, spent + current.work)
        if certify and (bounds := bounds.meet(current.certificate.bounds())).width <= tolerance:
            return current.result(bounds, bounds.width)
        priorities = current.priorities()
        estimate, wanted = float(priorities.scores.sum()), caution * tolerance
        count, room = len(current.values), room_for_cells(current.bellman, max_pieces)
        if spent + current.work >= budget or room <= LEAST_GROWTH * count or not rounds_left:
            break
        if estimate <= wanted:
            if not certify:
                break
            bounds = bounds.meet(current.close_bounds(tolerance, budget - spent - current.work))
            if bounds.width <= goal.width(current.cost, spent + current.work):
                return current.result(bounds, estimate)
            wanted = retry_goal(estimate, tolerance, bounds.width)
            caution = wanted / tolerance
        if rare and wanted > 0:
            room = int(min(room, count * (max(SPARE_CELLS * estimate / wanted, LEAST_RARE_GROWTH) - 1)))
        finer = refine(current.bellman, current.values, current.certificate.lookahead.costs, priorities, wanted, room)
        if len(finer.low) == count:
            break
        spent, guess = spent + current.work, carry_over(current.bellman.cells, current.values, finer)
        problem, regions, prices = current.bellman.problem, current.bellman.regions, current.bellman.prices
        current = priorities = bellman = None  # type: ignore[assignment]  # Two chains need not be held at once.
        accuracy = max(wanted, EARLY_ACCURACY * estimate)
        current = Round(Bellman(problem, finer, regions, prices), guess, accuracy, budget - spent)
    if certify:  # No more splitting: what is left to gain is in the iteration and in the bounds.
        current.solve(min(tolerance, estimate), budget)
        bounds = bounds.meet(current.certificate.bounds()).meet(current.close_bounds(tolerance, budget))
    return current.result(bounds, estimate)
