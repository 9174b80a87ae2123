"""Value iteration on the piecewise-linear value itself.

    V(p) = min( false_alarm_cost (1 - p),  delay_cost p + E[V(p')] )

Each round solves this at the ends of the cells, bounds the residual over every whole cell, and splits
the cells where it matters. It stops when the bounds on the cost are within the tolerance, or at a limit
on work. The bounds hold either way.
"""

from collections.abc import Callable

import numpy as np

from anticq_gym.model._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._pieces._bellman import Stage
from anticq_gym.solvers._pieces._bounds import ABOVE, BELOW, EPSILON, uniform_errors
from anticq_gym.solvers._pieces._cells import Cells, carry_over, ends
from anticq_gym.solvers._pieces._goal import Goal
from anticq_gym.solvers._pieces._iteration import count_visits
from anticq_gym.solvers._pieces._refinement import refine, weights_of

MAX_PIECES = 200_000
WORK_PER_PIECE = 5000
MAX_ROUNDS = 80
import os

DEBUG = os.environ.get("DEBUG")


class Approximation:
    """A value on one partition, with errors that bound its distance from the true value in every cell."""

    def __init__(self, stage: Stage, values: Floats) -> None:
        self.stage, self.values = stage, values
        self.going, self.slack = stage.back_up(values)
        self.residual = self._propagate(np.zeros_like(values), np.empty_like(values))
        self.errors = self._uniform(values, self.residual)

    def start_errors(self) -> Floats:
        return self.stage.start.sum(axis=1) @ self.errors

    def priorities(self) -> tuple[Floats, Floats]:
        """Each cell's weight, and its score: the weight times the residual that splitting could remove."""
        stage, visits = self.stage, np.zeros_like(self.values)
        goes_on = (self.going < stage.stopping).astype(float)
        if stage.rare:
            visits = stage.equations.visits(stage.equations.plan, stage.start)
        else:
            count_visits(stage.chain, stage.order, goes_on, stage.start.copy(), 15, visits)
        may_go_on = (self.going - self.slack[:, :1] < stage.stopping).any(axis=1)
        weights = weights_of(stage.chain, visits * goes_on, stage.start) * may_go_on
        rounding = 3 * EPSILON * self.values.max() * (10 + np.diff(stage.chain.first))
        return weights, weights * np.maximum(self.residual.sum(axis=1) - rounding, 0)

    def tighten(self, tolerance: float, work: float) -> int:
        """Shrink the errors to what episodes meet, until that is within the tolerance. Return the work done."""
        if self.stage.rare:
            return self._enclose(tolerance, work)
        stage, done, sweeps = self.stage, 0, 8
        # Errors built up from the residual are not yet valid, but fall short by little and nearly alike
        # in all cells. Treating that shortfall as a new residual makes them valid.
        rising, shortfall = self.residual.copy(), np.empty_like(self.residual)
        while done < work and (last := self.start_errors().sum()) > tolerance:
            for _ in range(sweeps):
                self._propagate(rising, rising)
            self._propagate(rising, shortfall)
            valid = rising + self._uniform(self.values + rising[:, ABOVE, None], np.maximum(shortfall - rising, 0))
            np.minimum(self.errors, valid, out=self.errors)
            for _ in range(sweeps // 2):
                self._propagate(self.errors, self.errors)
            np.minimum(self.errors, valid, out=self.errors)
            done += 3 * sweeps * stage.size
            width, least = self.start_errors().sum(), (stage.start.sum(axis=1) @ rising).sum()
            if (least > tolerance and width < 1.5 * least) or (sweeps > 30 and width > 0.98 * last):
                break
            sweeps += sweeps // 2
        return done

    def _enclose(self, tolerance: float, work: float) -> int:
        """The same for long episodes: find values that provably lie below and above the truth.

        Each solves the problem with a step made cheaper, or dearer, by its own residual. Unlike a constant error
        for each cell, it can tell that a belief which creeps through a cell does leave it.
        """
        stage, equations = self.stage, self.stage.equations
        before, zeros = equations.work, np.zeros_like(self.values)
        for side, sign in ((ABOVE, 1), (BELOW, -1)):
            goes_on = self.going < stage.stopping
            if side == ABOVE:
                goes_on = np.repeat(((stage.stopping - self.going).sum(axis=1) > 0)[:, None], 2, axis=1)
            margin, bound = self.slack[:, side, None] * 1.25 + zeros, self.values.copy()
            for attempt in range(40):
                running = stage.running + sign * margin
                if side == BELOW and (attempt < 2 or attempt % 8 == 0):
                    stage.converge(running, stage.stopping, bound, 0.0, 0.0)
                    goes_on, lowered = equations.plan, zeros.copy()
                else:
                    bound = equations.solve(
                        goes_on, np.where(goes_on, running, stage.stopping - (lowered if sign < 0 else 0))
                    )
                going, slack = stage.back_up(bound)
                left = stage.propagate(bound, going, slack, zeros, zeros.copy()) * (np.arange(2) == side)
                gap = (sign * (bound - self.values)).max(axis=1)
                rest = self._uniform(self.values + self.errors[:, ABOVE, None] if sign < 0 else bound, left)[:, side]
                np.minimum(self.errors[:, side], np.maximum(gap + rest, 0), out=self.errors[:, side])
                weights = stage.start.sum(axis=1)
                if DEBUG:
                    print("   ", side, attempt, weights @ gap, weights @ rest, stage.cells.low[left[:, side].argmax()])
                if weights @ rest < 0.1 * max(weights @ gap, tolerance) or equations.work - before > work:
                    break
                margin += 1.3 * left[:, side, None]
                if side == BELOW:
                    lowered += 1.3 * left[:, side, None] * ~goes_on
                equations.work += 6 * stage.size
        return equations.work - before

    def _propagate(self, errors: Floats, out: Floats) -> Floats:
        return self.stage.propagate(self.values, self.going, self.slack, errors, out)

    def _uniform(self, values: Floats, residual: Floats) -> Floats:
        return uniform_errors(self.stage.problem, values, residual, self.stage.stopping.max())


def approximate(
    problem: Problem,
    cells: Cells,
    make_stage: Callable[[Problem, Cells], Stage],
    target: Goal,
    max_pieces: int,
) -> Approximation:
    values = problem.false_alarm_cost * (1 - ends(cells))
    budget = WORK_PER_PIECE * max_pieces
    work, care, estimate = float(budget), 1.0, 1e-3 * problem.false_alarm_cost
    goal = target.width(estimate, 0)
    for rounds_left in reversed(range(MAX_ROUNDS)):
        stage = make_stage(problem, cells)
        accuracy = max(goal, 1e-3 * estimate)
        work -= 40 * stage.size + stage.converge(stage.running, stage.stopping, values, accuracy, work / 4)
        current, tolerance = Approximation(stage, values), target.width(stage.at_start(values), budget - work)
        goal = care * tolerance
        if current.errors.sum(axis=1).max() <= tolerance:
            return current
        weights, scores = current.priorities()
        estimate, room = scores.sum(), stage.room(max_pieces)
        if DEBUG:
            print(
                len(values),
                stage.size,
                stage.at_start(values),
                "est",
                estimate,
                "goal",
                goal,
                "work %.2g" % (budget - work),
                __import__("time").process_time(),
            )
        if work <= 0 or room <= len(values) // 10 or not rounds_left:
            break
        if estimate <= goal:
            work -= current.tighten(tolerance, work / 2)
            if (width := current.start_errors().sum()) <= target.width(stage.at_start(values), budget - work):
                return current
            goal = estimate * min(max(0.8 * tolerance / width, 0.05), 0.5)
            care = goal / tolerance
        gains = stage.stopping - current.going
        finer = refine(stage.tables, cells, stage.chain, values, gains, weights, scores, goal, room)
        if len(finer.low) == len(values):
            break
        cells, values = finer, carry_over(cells, values, finer)
        del stage.chain, stage.equations  # The next chain is larger, and the two need not be held at once.
    # No more splitting: what is left to gain is in the iteration and in the bounds.
    stage.converge(stage.running, stage.stopping, values, min(tolerance, estimate), budget / 4)
    current = Approximation(stage, values)
    current.tighten(tolerance, max(work, budget / 3))
    return current
