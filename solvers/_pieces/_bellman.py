"""The Bellman equation on one set of cells: the allowed actions, what they cost, and where they lead."""

import copy
from collections.abc import Sequence

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._nudge import STOP, action_of
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._cells import Cells, check_cover, cut_at, ends, start_weights
from anticq_gym.solvers._pieces._costs import Prices, stopping_cost
from anticq_gym.solvers._pieces._steps._transitions import build_chain
from anticq_gym.solvers._policy import ActionTable, Regions

WORK_PER_ROW = 4
"""A pass spends about as long on a row itself as on this many links."""


class Bellman:
    """The equation of the optimal cost or, given `regions` for each bin, that of the policy which follows them.

    The two differ only in which actions are allowed. A policy allows one on each cell. The optimum allows all, except
    for a way to continue whose one step already costs as much as stopping. An action that is not allowed costs
    infinity.

    Attributes:
        running: The cost of one step, by way, cell and end.
        stopping: The cost of stopping, by cell and end.
        start: The weights, by cell and end, that give a value's mean at the start of an episode.
        falling: The cells from the highest belief down.
        size: The work of one pass over the chain. Work is counted in links and not in seconds, so that results do not
            depend on the machine.
    """

    def __init__(
        self, problem: Problem, cells: Cells, regions: Sequence[Regions] | None = None, prices: Prices | None = None
    ) -> None:
        self.problem, self.regions, self.ways = problem, regions, [tables_of(way) for way in problem._ways]
        self.cells = cells = cells if regions is None else cut_at(cells, regions)
        check_cover(cells, problem.bins)
        self.beliefs = ends(cells)
        self.actions = None if regions is None else ActionTable(regions).actions(cells.low, cells.bin)
        self._set_prices(prices or Prices.of(problem))
        self.chain = build_chain(self.ways, cells, cells, self.running[:, :, 0] < np.inf)
        self.start = start_weights(problem, cells)
        self.falling = np.argsort(-cells.low, kind="stable")
        self.size = int(self.chain.first[-1]) + WORK_PER_ROW * len(self.chain.loose)

    def _set_prices(self, prices: Prices) -> None:
        self.prices = prices
        self.running = np.add.outer(prices.ways, prices.delay * self.beliefs)
        self.stopping = stopping_cost(prices.false_alarm, self.beliefs)
        if self.actions is None:
            # Across a cell a step grows dearer and stopping cheaper, so the low end decides for all of it.
            self.running[self.running[:, :, 0] >= self.stopping[:, 0]] = np.inf
        else:
            self.running[action_of(np.arange(len(prices.ways)))[:, None] != self.actions] = np.inf
            self.stopping[self.actions != STOP] = np.inf

    def on(self, cells: Cells) -> "Bellman":
        """The same equation on other cells."""
        return Bellman(self.problem, cells, self.regions, self.prices)

    def at(self, prices: Prices) -> "Bellman":
        """A policy's equation at other prices, on the same chain."""
        assert self.regions is not None, "the optimum's chain lacks the ways that its own prices rule out"
        other = copy.copy(self)
        other._set_prices(prices)
        return other

    def at_start(self, values: Floats) -> float:
        return float(np.vdot(self.start, values))
