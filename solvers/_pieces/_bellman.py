"""A partition together with its chain and its one-step costs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._bounds import EPSILON, back_up_all, propagate
from anticq_gym.solvers._pieces._cells import RARE, Cells, continuing, ends, start_weights
from anticq_gym.solvers._pieces._equations import Equations
from anticq_gym.solvers._pieces._iteration import converge
from anticq_gym.solvers._pieces._steps._transitions import build_chain
from anticq_gym.solvers._policy import Intervals

LINKS_PER_PIECE = 12
FILL_PER_PIECE = 75
MAX_DIRECT_LINKS = 2_000_000


class Stage:
    """`running` is the cost of continuing from each end of a cell, and `stopping` that of stopping."""

    def __init__(self, problem: Problem, cells: Cells) -> None:
        self.problem, self.cells, self.tables = problem, cells, tables_of(problem)
        self.chain = build_chain(self.tables, cells, cells)
        self.beliefs = ends(cells)
        self.running = problem.delay_cost * self.beliefs
        self.stopping = problem.false_alarm_cost * (1 - self.beliefs)
        self.order = np.argsort(-cells.low, kind="stable")
        self.start = start_weights(problem, cells)
        self.rare = problem.change_rate <= RARE and self.chain.first[-1] <= MAX_DIRECT_LINKS
        self.equations: Any = Equations(self.chain, self.order) if self.rare else None
        self.size = int(self.chain.first[-1]) + 4 * len(cells.low)
        """The work of one pass. Work is counted in links, not seconds, so results do not depend on the machine."""

    def impose(self, sets: Sequence[Intervals], penalty: float) -> "Stage":
        """Change the costs so that the optimal policy stops on `sets`, unless that costs over `penalty`."""
        goes_on = continuing(self.cells, sets)
        self.running[~goes_on] = self.stopping[goes_on] = penalty
        return self

    def at_start(self, values: Floats) -> float:
        return float((self.start * values).sum())

    def back_up(self, values: Floats) -> tuple[Floats, Floats]:
        """The cost of continuing from each end of a cell, and how far the truth strays from its chord."""
        going, slack, steepest = np.empty_like(values), np.empty_like(values), self.problem.false_alarm_cost
        back_up_all(self.cells, self.chain, self.running, values, np.abs(values).max(), steepest, going, slack)
        return going, slack

    def propagate(self, values: Floats, going: Floats, slack: Floats, errors: Floats, out: Floats) -> Floats:
        propagate(self.chain, self.order, values, self.running, self.stopping, going, slack, errors, out)
        return out

    def room(self, max_pieces: int) -> int:
        """How many cells may be added."""
        count, tables = len(self.order), self.tables
        growth = LINKS_PER_PIECE * max_pieces / self.size
        if self.rare:
            growth = min(growth, 0.6 * MAX_DIRECT_LINKS / self.chain.first[-1])
            if self.equations.direct:  # The factors grow with the square of the cells.
                growth = min(growth, (FILL_PER_PIECE * max_pieces / (self.equations.fill + 1)) ** 0.5)
        if tables.public_gaussian:  # Every cell links to every other.
            growth **= 0.5
        _, segments, seconds, *_ = tables.rewards.shape
        contests = segments * seconds**2 * tables.signal_matrix.shape[1]
        return int(min(max_pieces, count * growth, 200 * max_pieces / (contests + 1))) - count

    def converge(self, running: Floats, stopping: Floats, values: Floats, accuracy: float, work: float) -> int:
        """Solve for `values` in place, so that the cost is good to about `accuracy`. Return the work done."""
        floor, top = np.minimum(running, stopping), values.max()
        if self.rare:
            return self._iterate_policies(running, floor, stopping, values)
        steps = 1 + 1 / self.problem.change_rate + top / self.problem.delay_cost
        tolerance = max(0.02 * accuracy / steps, 4 * EPSILON * top)
        sweeps = int(np.clip(work / (2 * self.size), 20, 3000))
        sweeps = converge(self.chain, self.order, running, floor, stopping, values, tolerance, sweeps)
        np.clip(values, floor, stopping, out=values)
        return 2 * sweeps * self.size

    def _iterate_policies(self, running: Floats, floor: Floats, stopping: Floats, values: Floats) -> int:
        """Sweeps between the solves carry a change of plan along a whole herd."""
        equations, before, goes_on = self.equations, self.equations.work, np.zeros(values.shape, bool)
        for attempt in range(30):
            trial = values.copy()
            converge(self.chain, self.order, running, np.minimum(floor, 0), stopping, trial, 0.0, 1)
            gains = stopping - running - equations.ahead(np.minimum(trial, values) if attempt else trial)
            # A gain within rounding keeps the plan as it is, or two equal plans could take turns.
            doubt = 64 * EPSILON * np.abs(trial) * (attempt > 0)
            better = (floor < stopping) & np.where(goes_on, gains > -doubt, gains > doubt)
            if attempt and (better == goes_on).all():
                break
            goes_on = better
            values[:] = equations.solve(goes_on, np.where(goes_on, running, stopping), values)
        return equations.work - before
