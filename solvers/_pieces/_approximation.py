"""A piecewise-linear value on one partition, and how far it can be from the truth."""

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.solvers._pieces._bellman import Stage
from anticq_gym.solvers._pieces._bounds import ABOVE, BELOW, EPSILON, residual_rates, uniform_errors
from anticq_gym.solvers._pieces._iteration import count_visits
from anticq_gym.solvers._pieces._refinement import weights_of


class Approximation:
    """A value on one partition, with errors that bound its distance from the true value in every cell."""

    def __init__(self, stage: Stage, values: Floats, side: int | None = None, ceiling: Floats | float = 0.0) -> None:
        """With `side`, only that error is bounded, and `ceiling` must lie above the truth."""
        self.stage, self.values, self._side, self._ceiling = stage, values, side, ceiling
        self.going, self.slack = stage.back_up(values)
        self.encloses = False
        if side is not None:
            self.slack[:, 1 - side] = -1e300
        self.residual = self._propagate(np.zeros_like(values), np.empty_like(values))
        self.errors = self._uniform(values, self.residual)

    def start_errors(self) -> Floats:
        return self.stage.start.sum(axis=1) @ self.errors

    def priorities(self) -> tuple[Floats, Floats]:
        """Each cell's weight, and its score: the weight times the residual that splitting could remove."""
        stage, visits = self.stage, np.zeros_like(self.values)
        goes_on = (self.going < stage.stopping).astype(float)
        if stage.rare:
            visits = stage.equations.visits(stage.start)
            self._visits = visits.sum(axis=1)
            # Where beliefs keep falling back, and solving is dear, plain sweeps do as well in less time.
            self.encloses = stage.equations.direct or self._visits @ stage.equations.falls < 0.2 * self._visits.sum()
        else:
            count_visits(stage.chain, stage.order, goes_on, stage.start.copy(), 15, visits)
        may_go_on = (self.going - self.slack[:, :1] < stage.stopping).any(axis=1)
        weights = weights_of(stage.chain, visits * goes_on, stage.start) * may_go_on
        if self.encloses:  # Errors pass on from the worst cell in reach, however seldom episodes land just there.
            from scipy.ndimage import uniform_filter1d

            weights += np.abs(uniform_filter1d(self._visits * ~stage.equations.creeping, 101)) * may_go_on
        rounding = 3 * EPSILON * self.values.max() * (10 + np.diff(stage.chain.first))
        residual = np.maximum(self.residual.sum(axis=1) - rounding, 0)
        return weights, weights * (stage.equations.graded(residual) if stage.rare else residual)

    def tighten(self, tolerance: float, work: float) -> int:
        """Shrink the errors to what episodes meet, until that is within the tolerance. Return the work done."""
        return self._enclose(tolerance, work) if self.encloses else self._sweep_errors(tolerance, work)

    def _sweep_errors(self, tolerance: float, work: float) -> int:
        stage, done, sweeps = self.stage, 0, 8
        # Errors built up from the residual are not yet valid, but fall short by little and nearly alike
        # in all cells. Treating that shortfall as a new residual makes them valid.
        rising, shortfall = self.residual.copy(), np.zeros_like(self.residual)
        while done < work and (last := self.start_errors().sum()) > tolerance:
            for _ in range(sweeps if self._side is None else 6):
                self._propagate(rising, rising)
            if self._side is not None:
                self._leap(rising, sweeps // 2)
            shortfall = np.maximum(self._propagate(rising, shortfall) - rising, 0)
            valid = rising + self._uniform(self.values + rising[:, ABOVE, None], shortfall)
            np.minimum(self.errors, valid, out=self.errors)
            for _ in range(0 if stage.rare else sweeps // 2):
                self._propagate(self.errors, self.errors)
            np.minimum(self.errors, valid, out=self.errors)
            done += 3 * sweeps * stage.size
            width, least = self.start_errors().sum(), (stage.start.sum(axis=1) @ rising).sum()
            slow = 0.98 if self._side is None else 0.9
            if (least > tolerance and width < 1.5 * least) or (
                sweeps > (30 if self._side is None else 20) and width > slow * last
            ):
                break
            sweeps += sweeps // 2
        return done

    def _leap(self, rising: Floats, sweeps: int) -> None:
        """Errors near their limit by a constant factor a sweep. Jump a little past it, and let that settle."""
        gains = []
        for _ in range(2):
            before = rising.copy()
            for _ in range(sweeps):
                self._propagate(rising, rising)
            gains.append(np.maximum(rising - before, 0))
        early, late = (float((self.stage.start.sum(axis=1) @ gain).sum()) for gain in gains)
        rising += 1.1 * gains[1] * min(late / max(early - late, 1e-300), 5000 / sweeps)
        for _ in range(sweeps):
            self._propagate(rising, rising)

    def _enclose(self, tolerance: float, work: float) -> int:
        """For long episodes: by way of one value that all but lies above the truth, and one below.

        Each solves the problem with a step made dearer, or cheaper, by a margin. Unlike a constant error for each
        cell, it can tell that a belief which creeps through a cell does leave it.
        """
        equations, start = self.stage.equations, self.stage.start.sum(axis=1)
        done = -equations.work
        for side, sign in ((ABOVE, 1), (BELOW, -1)):
            rest = self._shifted(side, 1.3 * self.slack[:, side], 0.03 * tolerance)
            gap = (sign * (rest.values - self.values)).max(axis=1)
            done += (
                rest._sweep_errors(max(0.5 * tolerance - start @ gap, 0.1 * start @ gap), work / 2)
                + 20 * self.stage.size
            )
            np.minimum(self.errors[:, side], np.maximum(gap + rest.errors[:, side], 0), out=self.errors[:, side])
        return done + equations.work

    def _shifted(self, side: int, margin: Floats, allowed: float) -> "Approximation":
        """Raise the margin of creeping cells until their residual costs at most `allowed`. Sweeps can do the rest."""
        stage, equations, values, best = self.stage, self.stage.equations, self.values, None
        whole_cells = np.repeat(((stage.stopping - self.going).sum(axis=1) > 0)[:, None], 2, axis=1)
        for _ in range(8):
            margin = equations.graded(margin)
            if side == ABOVE:
                values = equations.solve(
                    whole_cells, np.where(whole_cells, stage.running + margin[:, None], stage.stopping), values
                )
            else:
                stage.converge(stage.running - margin[:, None], stage.stopping, values := values.copy(), 0.0, 0.0)
            found = Approximation(stage, values, side, self.values + self.errors[:, ABOVE, None])
            left = found.residual * equations.creeping[:, None]
            owed = (stage.start.sum(axis=1) @ found._uniform(values, left))[side]
            best = min(best or (np.inf, found), (owed, found), key=lambda each: each[0])
            if owed < allowed:
                break
            margin = margin + 0.8 * left[:, side]
        assert best is not None
        return best[1]

    def _propagate(self, errors: Floats, out: Floats) -> Floats:
        return self.stage.propagate(self.values, self.going, self.slack, errors, out)

    def _uniform(self, values: Floats, residual: Floats) -> Floats:
        values = np.maximum(values, self._ceiling) if self._side == BELOW else values
        stage = self.stage
        rates = residual_rates(stage.problem, stage.cells, stage.order, values, residual) if stage.rare else None
        errors = uniform_errors(stage.problem, values, residual, stage.stopping.max(), rates)
        return errors if self._side is None else errors * (np.arange(2) == self._side)
