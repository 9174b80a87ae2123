"""A partition together with its chain and its one-step costs."""

from collections.abc import Sequence

import numpy as np

from anticq_gym.model._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._bounds import EPSILON
from anticq_gym.solvers._pieces._cells import Cells, continuing, ends, start_weights
from anticq_gym.solvers._pieces._iteration import converge
from anticq_gym.solvers._pieces._transitions import build_chain
from anticq_gym.solvers._policy import Intervals

LINKS_PER_PIECE = 12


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
        self.size = int(self.chain.first[-1]) + 4 * len(cells.low)
        """The work of one pass. Work is counted in links, not seconds, so results do not depend on the machine."""

    def impose(self, sets: Sequence[Intervals], penalty: float) -> "Stage":
        """Change the costs so that the optimal policy stops on `sets`, unless that costs over `penalty`."""
        goes_on = continuing(self.cells, sets)
        self.running[~goes_on] = self.stopping[goes_on] = penalty
        return self

    def at_start(self, values: Floats) -> float:
        return float((self.start * values).sum())

    def room(self, max_pieces: int) -> int:
        """How many cells may be added."""
        count, tables = len(self.order), self.tables
        growth = LINKS_PER_PIECE * max_pieces / self.size
        if tables.public_gaussian:  # Every cell links to every other.
            growth **= 0.5
        _, segments, seconds, *_ = tables.rewards.shape
        contests = segments * seconds**2 * tables.signal_matrix.shape[1]
        return int(min(max_pieces, count * growth, 200 * max_pieces / (contests + 1))) - count

    def converge(self, running: Floats, stopping: Floats, values: Floats, accuracy: float, work: float) -> int:
        """Solve for `values` in place, so that the cost is good to about `accuracy`. Return the work done."""
        floor, top = np.minimum(running, stopping), values.max()
        steps = 1 + 1 / self.problem.change_rate + top / self.problem.delay_cost
        tolerance = max(0.02 * accuracy / steps, 4 * EPSILON * top)
        sweeps = int(np.clip(work / (2 * self.size), 20, 3000))
        sweeps = converge(self.chain, self.order, running, floor, stopping, values, tolerance, sweeps)
        np.clip(values, floor, stopping, out=values)
        return 2 * sweeps * self.size
