"""The search: value iteration on the piecewise-linear value itself.

Each round solves the Bellman equation at the ends of the cells, estimates the error that each cell adds, and splits the
cells that add the most. Once the estimate is small enough, the certificate is asked for bounds. The search ends when
those are within the goal, or at a limit on work. The bounds hold either way.
"""

from collections.abc import Iterator
from typing import NamedTuple

from anticq_gym._support._checks import Floats
from anticq_gym.solvers._certificate._bounds import Bounds, Certificate
from anticq_gym.solvers._pieces._bellman import Bellman, stopping_cost
from anticq_gym.solvers._pieces._cells import Cells, carry_over
from anticq_gym.solvers._search._errors import enclose, sweep_errors
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._search._iteration import Iteration
from anticq_gym.solvers._search._refinement import priorities_of, refine, room_for_cells

MAX_PIECES = 200_000
WORK_PER_PIECE = 5000
"""The budget for each piece that is allowed. It trades the longest wait against the width on the hardest problems."""
ROUND_WORK = 40
"""What a round costs besides its iteration, in passes over the chain."""
MAX_ROUNDS = 80
"""Most problems need about ten. The limit ends a search that adds only a few cells in each round."""
ITERATION_BUDGET, CLOSING_BUDGET = 1 / 4, 1 / 3
"""The shares of the budget for one round's iteration, and for closing the bounds. Splitting gets the rest."""
EARLY_ACCURACY = 1e-3
"""A round is solved only to this share of the last estimate. Less wastes sweeps, and more splits cells at noise."""
LEAST_GROWTH = 0.1
"""With room for less than this share of new cells, another round does not pay."""
RARE_CAUTION = 0.3
"""For a rare change, about the estimate over the width that it leads to. Too high wastes a try at closing the bounds,
and too low wastes cells."""
RETRY_SHARE, LEAST_CUT, MOST_CUT = 0.8, 0.5, 0.05
"""If the bounds miss the goal, the next try aims at this share of it, and cuts the estimate by between these factors.
A mild cut may miss again, and a deep one wastes cells."""
SPARE_CELLS, LEAST_RARE_GROWTH = 1.4, 1.3
"""For a rare change, the error falls in step with the number of cells. A round makes this multiple of the number that
this predicts, which trades a wasted round against wasted cells. It multiplies them by at least the second number."""


class Approximation(NamedTuple):
    """What a search found."""

    bellman: Bellman
    values: Floats
    costs: Floats
    """By way, cell and end: the cost of continuing so, with `values` to follow."""
    cost: float
    bounds: Bounds
    estimate: float
    """A cautious guess at the error of `cost`, which is no bound."""


class Round:
    """One set of cells, with the value that solves the equation on them."""

    def __init__(self, iteration: Iteration, guess: Floats, accuracy: float, budget: float) -> None:
        self.bellman, self.values, self.iteration = iteration.bellman, guess, iteration
        self._other_work = ROUND_WORK * self.bellman.size
        self.solve(accuracy, budget)

    @property
    def work(self) -> int:
        return self.iteration.work + self._other_work

    def solve(self, accuracy: float, budget: float) -> None:
        bellman = self.bellman
        self.iteration.solve(bellman.running, bellman.stopping, self.values, accuracy, ITERATION_BUDGET * budget)
        self.certificate = Certificate(bellman, self.values)
        self.cost = self.certificate.at_start
        self.priorities = priorities_of(self.iteration, self.values, self.certificate.lookahead)

    def close_bounds(self, tolerance: float, budget: float) -> Bounds:
        """The narrowest bounds on these cells, or the first that are within `tolerance`."""
        if self.iteration.by_equations:
            closing = enclose(self.iteration, self.values, self.certificate, tolerance)
        else:
            closing = sweep_errors(self.bellman, self.certificate, tolerance, CLOSING_BUDGET * budget)
            self.iteration.by_equations = closing.stalled
        self._other_work += closing.work
        return closing.bounds

    def result(self, bounds: Bounds, estimate: float) -> Approximation:
        cost = min(max(self.cost, bounds.lower), bounds.upper)
        return Approximation(self.bellman, self.values, self.certificate.lookahead.costs[:-1], cost, bounds, estimate)


class Search:
    """Rounds on ever finer cells, starting from those of `bellman` and from a `guess` at the value on them.

    Attributes:
        round: The latest round.
        bounds: The best that any round has given.
        estimate: The latest guess at the error.
    """

    def __init__(self, bellman: Bellman, goal: Goal, max_pieces: int = MAX_PIECES, guess: Floats | None = None) -> None:
        self._goal, self._max_pieces, self._budget, self._spent = goal, max_pieces, WORK_PER_PIECE * max_pieces, 0
        self._caution, self.bounds = 1.0, Bounds()
        if guess is None:
            guess = stopping_cost(bellman.prices.false_alarm, bellman.beliefs)
            self.estimate = EARLY_ACCURACY * bellman.prices.false_alarm
            accuracy = max(goal.width(self.estimate, 0), EARLY_ACCURACY * self.estimate)
        else:
            accuracy = self.estimate = goal.width(bellman.at_start(guess), 0)
        self.round = Round(Iteration(bellman), guess, accuracy, self._budget)

    @property
    def _tolerance(self) -> float:
        """The round counts twice, since whatever comes next will take at least as long again."""
        return self._goal.width(self.round.cost, self._spent + 2 * self.round.work)

    def estimated(self) -> Approximation:
        """Refine until the estimate meets the goal. The result has no bounds."""
        next(self._promising_rounds(), None)
        return self.round.result(Bounds(), self.estimate)

    def certified(self) -> Approximation:
        """Refine until the bounds meet the goal."""
        self._caution = RARE_CAUTION if self.round.iteration.by_equations else 1.0
        for tolerance in self._promising_rounds():
            self._close_bounds(tolerance)
            if self.bounds.width <= self._tolerance:
                return self.round.result(self.bounds, self.estimate)
            if (estimate := float(self.round.priorities.scores.sum())) and tolerance:
                cut = min(max(RETRY_SHARE * tolerance / self.bounds.width, MOST_CUT), LEAST_CUT)
                self.estimate, self._caution = estimate, estimate * cut / tolerance
        # No more splitting: what is left to gain is in the iteration and in the bounds.
        self.round.solve(min(self._tolerance, self.estimate), self._budget)
        self._close_bounds(self._tolerance)
        return self.round.result(self.bounds, self.estimate)

    def _close_bounds(self, tolerance: float) -> None:
        by_sweeps = not self.round.iteration.by_equations
        self.bounds = self.bounds.meet(self.round.close_bounds(tolerance, self._budget))
        if by_sweeps and self.round.iteration.by_equations:  # Episodes are longer than they seemed.
            self.round.solve(tolerance, self._budget)
            self.bounds = self.bounds.meet(self.round.close_bounds(tolerance, self._budget))

    def _promising_rounds(self) -> Iterator[float]:
        """Refine up to the limits. Pause at each round whose estimate is small enough, and yield its tolerance."""
        for _ in range(MAX_ROUNDS):
            tolerance, self.estimate = self._tolerance, float(self.round.priorities.scores.sum())
            count, room = len(self.round.values), room_for_cells(self.round.bellman, self._max_pieces)
            if self._spent + self.round.work >= self._budget or room <= LEAST_GROWTH * count:
                return
            if self.estimate <= self._caution * tolerance:
                yield tolerance
            finer = self._finer_cells(wanted := self._caution * tolerance, room)
            if len(finer.low) == count:
                return
            self._move_to(finer, max(wanted, EARLY_ACCURACY * self.estimate))

    def _finer_cells(self, wanted: float, room: int) -> Cells:
        bellman, values = self.round.bellman, self.round.values
        if self.round.iteration.by_equations and wanted > 0:
            room = int(min(room, len(values) * (max(SPARE_CELLS * self.estimate / wanted, LEAST_RARE_GROWTH) - 1)))
        return refine(bellman, values, self.round.certificate.lookahead.costs, self.round.priorities, wanted, room)

    def _move_to(self, cells: Cells, accuracy: float) -> None:
        last, by_equations = self.round.bellman, self.round.iteration.by_equations
        self._spent += self.round.work
        guess = carry_over(last.cells, self.round.values, cells)
        del self.round, last.chain  # The next chain is larger, and the two need not be held at once.
        self.round = Round(Iteration(last.on(cells), by_equations), guess, accuracy, self._budget - self._spent)
