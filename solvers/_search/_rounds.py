"""The search: value iteration on the piecewise-linear value itself.

Each round solves the Bellman equation at the ends of the cells, estimates the error that each cell adds, and splits the
cells that add the most. Once the estimate is small enough, the round offers the certificate candidates for the errors,
and gets bounds. The search ends when those are within the goal, or at a limit on work. The bounds hold either way.
"""

from collections.abc import Iterator

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import kernel
from anticq_gym.solvers._certificate._bounds import ABOVE, BELOW, Bounds, Certificate, pass_errors
from anticq_gym.solvers._pieces._bellman import Bellman, stopping_cost
from anticq_gym.solvers._pieces._cells import Cells, ends, interpolate
from anticq_gym.solvers._pieces._transitions import Chain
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

PASSES, MORE_PASSES = 8, 1.5
"""Passes of the errors before the first certificate, and their growth after each. More waste passes on bounds that have
closed already, and fewer waste certificates."""
NEARLY_SETTLED = 1.3
"""Once the width is within this factor of the candidate's own, and that is too wide, only more cells can help. Nearer
1, the widest bounds get a little narrower and take longer."""
SLOW, SLOW_AFTER = 0.98, 30
"""Passing errors ends when a batch of this many passes leaves this share of the width. Waiting longer seldom pays."""
PASS_WORK, CERTIFICATE_WORK = 2, 4
"""What a pass of the errors and a certificate cost, in passes over the chain."""

ATTEMPTS, PASSES_PER_ATTEMPT = 8, 12
"""For long episodes: how often the margins are raised, and the passes in between. More of either narrow the bounds on
the hardest problems, which then take longer."""
OVERSHOOT = 1.15
"""Margins rise by this multiple of the shortfall. More widens the bounds, and less takes more attempts."""
MARGIN_ACCURACY, LEAST_ACCURACY = 0.03, 0.3
"""A step's equation may be off by this share of its margin, or of the least margin. Less takes more iterations, and
more leaves a residual."""


class Round:
    """One set of cells, with the value that solves the equation on them.

    Attributes:
        bounds: The best that this round or an earlier one has given.
        estimate: A cautious guess at the error of `cost`, which is no bound.
    """

    def __init__(self, iteration: Iteration, guess: Floats, bounds: Bounds, accuracy: float, budget: float) -> None:
        self.bellman, self.values, self.iteration, self.bounds = iteration.bellman, guess, iteration, bounds
        self._other_work = ROUND_WORK * self.bellman.size
        self.solve(accuracy, budget)

    @property
    def cost(self) -> float:
        return min(max(self.certificate.at_start, self.bounds.lower), self.bounds.upper)

    @property
    def work(self) -> int:
        return self.iteration.work + self._other_work

    def solve(self, accuracy: float, budget: float) -> None:
        self.iteration.solve(self.values, accuracy, ITERATION_BUDGET * budget)
        self.certificate = Certificate(self.bellman, self.values)
        self.priorities = priorities_of(self.iteration, self.values, self.certificate.lookahead)
        self.estimate = float(self.priorities.scores.sum())

    def close_bounds(self, tolerance: float, budget: float) -> None:
        """Narrow the bounds until they are within `tolerance`, or as far as these cells allow."""
        if not self.iteration.by_equations and self._sweep_errors(tolerance, CLOSING_BUDGET * budget):
            self.iteration.by_equations = True  # Episodes are longer than they seemed.
            self.solve(tolerance, budget)
        if self.iteration.by_equations:
            self._enclose(tolerance)

    def _sweep_errors(self, tolerance: float, budget: float) -> bool:
        """Build errors up from 0, by passing them through the equation again and again. Return whether that stalled.

        They never quite get there, but soon fall short by little, and by nearly as much in all cells. That is the
        residual that the certificate charges.
        """
        bellman, certificate = self.bellman, self.certificate
        errors, bounds, passes, limit = np.zeros_like(self.values), Bounds(), PASSES, self._other_work + budget
        while True:
            for _ in range(passes):
                pass_errors(bellman.chain, bellman.falling, certificate.lookahead.gaps, errors, errors)
            last, bounds = bounds.width, bounds.meet(certificate.bounds(errors))
            self._other_work += (PASS_WORK * passes + CERTIFICATE_WORK) * bellman.size
            stalled = passes > SLOW_AFTER and not bounds.width < SLOW * last
            settled = _settled(bounds.width, _at_start(bellman, errors), tolerance)
            if settled or stalled or self._other_work >= limit:
                self.bounds = self.bounds.meet(bounds)
                return stalled and not settled
            passes = int(MORE_PASSES * passes)

    def _enclose(self, tolerance: float) -> None:
        """For long episodes, in which errors would take thousands of passes to build up.

        After a few passes they grow steadily, by a shortfall in each cell. Its sum over an episode is what the linear
        equations find quickly. So two more values are solved for, with each step made cheaper, or dearer, by a margin
        that covers the shortfall. One all but lies below the truth and one above, and the errors mend the rest.
        """
        bellman, values, iteration, certificate = self.bellman, self.values, self.iteration, self.certificate
        least = iteration.allowed_residuals(values, tolerance)
        margins = np.tile(least[:, 1], (2, len(bellman.running), 1))
        # The certificate's upper bound takes one action on the whole of a cell.
        actions = np.repeat(certificate.lookahead.costs.sum(axis=-1).argmin(axis=0)[:, None], 2, axis=1)
        cheaper, dearer, below, above = values.copy(), values, certificate, certificate
        errors, needed, bounds = np.zeros_like(values), np.empty_like(values), Bounds()
        for attempts_left in reversed(range(ATTEMPTS)):
            gaps = np.stack([below.lookahead.gaps[..., BELOW], above.lookahead.gaps[..., ABOVE]], axis=-1)
            for _ in range(PASSES_PER_ATTEMPT):
                pass_errors(bellman.chain, bellman.falling, gaps, errors, errors)
            bounds = bounds.meet(below.bounds(errors)).meet(above.bounds(errors))
            self._other_work += (PASS_WORK * PASSES_PER_ATTEMPT + 2 * CERTIFICATE_WORK) * bellman.size
            own_width = above.at_start - below.at_start + _at_start(bellman, errors)
            if _settled(bounds.width, own_width, tolerance) or not attempts_left:
                break
            pass_errors(bellman.chain, bellman.falling, gaps, errors, needed)
            for side in (BELOW, ABOVE):
                margins[side] += OVERSHOOT * np.maximum(needed[:, side] - errors[:, side], 0)
                _grade(bellman.chain, margins[side])
            allowed = np.maximum(MARGIN_ACCURACY * margins.min(axis=1)[..., None], LEAST_ACCURACY * least)
            running = bellman.running - margins[BELOW, ..., None]
            iteration.iterate_policies(running, cheaper, allowed[BELOW], least)
            paid = np.concatenate([bellman.running + margins[ABOVE, ..., None], bellman.stopping[None]])
            dearer = iteration.equations.value_of(actions, paid, dearer, allowed[ABOVE])
            below, above = Certificate(bellman, cheaper), Certificate(bellman, dearer)
        self.bounds = self.bounds.meet(bounds)


class Search:
    """Rounds on ever finer cells, starting from those of `bellman`."""

    def __init__(self, bellman: Bellman, goal: Goal, max_pieces: int = MAX_PIECES) -> None:
        self._goal, self._max_pieces, self._budget, self._spent = goal, max_pieces, WORK_PER_PIECE * max_pieces, 0
        self._caution, price = 1.0, bellman.prices.false_alarm
        guess, error = stopping_cost(price, bellman.beliefs), EARLY_ACCURACY * price
        accuracy = max(goal.width(error, 0), EARLY_ACCURACY * error)
        self.round = Round(Iteration(bellman), guess, Bounds(), accuracy, self._budget)

    @property
    def _tolerance(self) -> float:
        """The round counts twice, since whatever comes next will take at least as long again."""
        return self._goal.width(self.round.cost, self._spent + 2 * self.round.work)

    def estimated(self) -> Round:
        """Refine until the estimate meets the goal. The bounds then say nothing."""
        next(self._promising_rounds(), None)
        return self.round

    def certified(self) -> Round:
        """Refine until the bounds meet the goal."""
        self._caution = RARE_CAUTION if self.round.iteration.by_equations else 1.0
        for tolerance in self._promising_rounds():
            self.round.close_bounds(tolerance, self._budget)
            if self.round.bounds.width <= self._tolerance:
                return self.round
            if self.round.estimate and tolerance:
                cut = min(max(RETRY_SHARE * tolerance / self.round.bounds.width, MOST_CUT), LEAST_CUT)
                self._caution = self.round.estimate * cut / tolerance
        # No more splitting: what is left to gain is in the iteration and in the bounds.
        self.round.solve(min(self._tolerance, self.round.estimate), self._budget)
        self.round.close_bounds(self._tolerance, self._budget)
        return self.round

    def _promising_rounds(self) -> Iterator[float]:
        """Refine up to the limits. Pause at each round whose estimate is small enough, and yield its tolerance."""
        for _ in range(MAX_ROUNDS):
            count, room = len(self.round.values), room_for_cells(self.round.bellman, self._max_pieces)
            if self._spent + self.round.work >= self._budget or room <= LEAST_GROWTH * count:
                return
            tolerance = self._tolerance
            if self.round.estimate <= self._caution * tolerance:
                yield tolerance
            finer = self._finer_cells(wanted := self._caution * tolerance, room)
            if len(finer.low) == count:
                return
            self._move_to(finer, max(wanted, EARLY_ACCURACY * self.round.estimate))

    def _finer_cells(self, wanted: float, room: int) -> Cells:
        last = self.round
        if last.iteration.by_equations and wanted > 0:
            room = int(min(room, len(last.values) * (max(SPARE_CELLS * last.estimate / wanted, LEAST_RARE_GROWTH) - 1)))
        return refine(last.bellman, last.values, last.certificate.lookahead.costs, last.priorities, wanted, room)

    def _move_to(self, cells: Cells, accuracy: float) -> None:
        last, by_equations, bounds = self.round.bellman, self.round.iteration.by_equations, self.round.bounds
        self._spent += self.round.work
        guess = interpolate(last.cells, self.round.values, ends(cells).ravel(), cells.bin.repeat(2)).reshape(-1, 2)
        del self.round, last.chain  # The next chain is larger, and the two need not be held at once.
        iteration = Iteration(Bellman(last.problem, cells, last.regions, last.prices), by_equations)
        self.round = Round(iteration, guess, bounds, accuracy, self._budget - self._spent)


def _at_start(bellman: Bellman, errors: Floats) -> float:
    """The width that these errors alone make."""
    return float((bellman.start.T @ errors).sum())


def _settled(width: float, own_width: float, tolerance: float) -> bool:
    """Whether the bounds are narrow enough, or about as narrow as these cells allow."""
    return width <= tolerance or (tolerance < own_width and width < NEARLY_SETTLED * own_width)


@kernel
def _grade(chain: Chain, margins: Floats) -> None:
    """Raise the margins, by way and cell, so that they fall only gradually against the creep of a herd.

    A margin tilts the value on its cell, and the last steps through the cell below land on that tilt. If a step more
    likely than not stays in that cell, it needs at least the mean of the two margins. If not, the cell is narrower than
    a step, and only hands the tilt on.
    """
    count = margins.shape[1]
    for way in range(len(margins)):
        tilt = 0.0
        for cell in range(count - 1, -1, -1):
            staying = likeliest = 0.0
            for link in range(chain.first[way * count + cell], chain.first[way * count + cell + 1]):
                likeliest = max(likeliest, chain.chance[link, 1])
                if chain.target[link, 0] <= cell <= chain.target[link, 1]:
                    staying += chain.chance[link, 1]
            own = margins[way, cell]
            if staying > 0.5:
                tilt = margins[way, cell] = max(own, 0.5 * (own + tilt))
            else:
                tilt = max(own, likeliest * tilt)
