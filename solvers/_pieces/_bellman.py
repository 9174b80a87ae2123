"""What the detector pays, and the Bellman equation on one set of cells: the allowed actions, and where they lead."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._nudge import STOP, action_of
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._cells import Cells, check_cover, cut_at, ends, start_weights
from anticq_gym.solvers._pieces._transitions import build_chain
from anticq_gym.solvers._policy import ActionTable, Regions


class Prices(NamedTuple):
    """A problem's own prices, or others that pick out one part of a policy's cost."""

    delay: float
    false_alarm: float
    ways: tuple[float, ...]
    """Of each way to continue, with plain waiting first."""

    @classmethod
    def of(cls, problem: Problem) -> "Prices":
        return cls(problem.delay_cost, problem.false_alarm_cost, tuple(problem._way_costs))

    @property
    def unit(self) -> float:
        """The scale on which a cost is small. It is the lower price, since a good policy mostly avoids the higher."""
        return min(self.delay, self.false_alarm) or self.delay


def stopping_cost(false_alarm_cost: Any, beliefs: Any) -> Any:
    """The expected cost of stopping at these beliefs."""
    return false_alarm_cost * (1 - beliefs)


def best_timer(problem: Problem) -> tuple[int, float, float]:
    """The best fixed number of steps to wait, with its mean delay and its chance of a false alarm."""
    rate = problem.change_rate
    unchanged = 0.5 if isinstance(problem.initial_belief, str) else 1 - problem.initial_belief
    # One more step pays while the chance of no change yet is above this.
    break_even = problem.delay_cost / (problem.delay_cost + rate * problem.false_alarm_cost)
    if unchanged <= break_even:
        return 0, 0.0, unchanged
    if rate == 1:
        return 1, 1 - unchanged, 0.0
    steps = math.ceil(math.log(break_even / unchanged) / math.log1p(-rate))
    decay = steps * math.log1p(-rate)
    return steps, max(steps + unchanged * math.expm1(decay) / rate, 0.0), unchanged * math.exp(decay)


def longest_wait(change_rate: float, delay_cost: float, false_alarm_cost: float) -> float:
    """A bound on the optimal cost from any belief, in delay costs.

    Wait log(1 + change_rate × false_alarm_cost / delay_cost) / change_rate steps, rounded up, and pay for each. The
    false alarm that may follow then costs no more than 1 / change_rate steps of delay.
    """
    return 1 + (1 + math.log1p(change_rate * false_alarm_cost / delay_cost)) / change_rate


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

    def at(self, prices: Prices) -> "Bellman":
        """A policy's equation at other prices, on the same chain."""
        assert self.regions is not None, "the optimum's chain lacks the ways that its own prices rule out"
        other = copy.copy(self)
        other._set_prices(prices)
        return other

    def at_start(self, values: Floats) -> float:
        return float(np.vdot(self.start, values))
