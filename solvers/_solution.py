"""What the solver returns."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._uncompiled import uncompiled_while_small
from anticq_gym.model._nudge import STOP, action_of
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._bellman import stopping_cost
from anticq_gym.solvers._pieces._cells import EPSILON, Cells, ends, interpolate
from anticq_gym.solvers._pieces._transitions import continue_costs
from anticq_gym.solvers._policy import IntervalPolicy, Intervals, Regions, stopping_set_of

TIE = 16 * EPSILON
"""Two actions tie if their costs differ by less than this share of a false alarm, so that rounding opens no gaps."""


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked for, or the step limit has biased it."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimal detector of a problem. All values are expected costs, so lower is better.

    Where a method takes `bin`, the default is the problem's initial bin.

    Attributes:
        cost: The optimal cost from the start.
        bounds: A lower and an upper bound on it.
        certified: Whether `bounds` is a guarantee. The grid method's is only an estimate.
        converged: Whether the tolerance was met.
    """

    problem: Problem = field(repr=False)
    cost: float
    bounds: tuple[float, float]
    certified: bool
    converged: bool
    _cells: Cells = field(repr=False)
    _values: Floats = field(repr=False)
    _going: Floats = field(repr=False)
    """The cost of continuing, by way, cell and end. With one way, the first axis may be left out."""

    @property
    def pieces(self) -> int:
        """How many linear pieces the value is stored in."""
        return len(self._values)

    @property
    def _error(self) -> float:
        """How far `cost` can be from the truth, by `bounds`."""
        lower, upper = self.bounds
        return max(upper - self.cost, self.cost - lower)

    @property
    def _going_by_way(self) -> Floats:
        return self._going.reshape(-1, *self._values.shape)

    @uncompiled_while_small
    def value(self, belief: Any, bin: Any = None) -> Any:
        """The optimal cost from a belief, or from each of an array of them."""
        beliefs, bins, shape = self._points(belief, bin)
        values = stopping_cost(self.problem.false_alarm_cost, beliefs)
        for going in self._going_by_way:
            values = np.minimum(values, interpolate(self._cells, going, beliefs, bins))
        return values.reshape(shape) if shape else float(values[0])

    @uncompiled_while_small
    def q(self, belief: Any, bin: Any = None) -> Floats:
        """The cost of each action with optimal play after it.

        `[..., 0]` waits, `[..., 1]` stops, and `[..., 2 + i]` uses nudge i.
        """
        (beliefs, bins, shape), problem = self._points(belief, bin), self.problem
        costs = np.empty((len(beliefs), len(problem._ways) + 1))
        costs[:, STOP] = stopping_cost(problem.false_alarm_cost, beliefs)
        for way, (own, price) in enumerate(zip(problem._ways, problem._way_costs, strict=True)):
            costs[:, action_of(way)] = price + continue_costs(tables_of(own), self._cells, self._values, beliefs, bins)
        return costs.reshape(*shape, costs.shape[1])

    def action(self, belief: Any, bin: Any = None) -> Any:
        """The optimal action at a belief, or at each of an array of them."""
        beliefs, bins, shape = self._points(belief, bin)
        actions = self.policy.table.actions(beliefs, bins)
        return actions.reshape(shape) if shape else int(actions[0])

    def regions(self, bin: int | None = None) -> Regions:
        """The optimal action at every belief, as closed intervals `(low, high, action)` in rising order.

        A tie stops. A tie between ways to continue goes to waiting, and then to the first nudge.
        """
        bin = self.problem.initial_bin if bin is None else _checks.integer("bin", bin, 0, self.problem.bins - 1)
        own, price = slice(self._cells.first[bin], self._cells.first[bin + 1]), self.problem.false_alarm_cost
        beliefs = ends(self._cells)[own].ravel()
        costs = np.vstack([stopping_cost(price, beliefs), self._going_by_way[:, own].reshape(-1, len(beliefs))])
        costs += TIE * price * np.arange(len(costs))[:, None]
        actions = np.append(STOP, action_of(np.arange(len(costs) - 1)))
        best = costs.argmin(axis=0)
        # The best action changes between these ends and the next. Both are the ends of one cell if the first is even.
        left = np.flatnonzero(best[1:] != best[:-1])
        right, before, after = left + 1, best[left], best[left + 1]
        lead, lag = costs[after, left] - costs[before, left], costs[before, right] - costs[after, right]
        crossings = beliefs[left] + (beliefs[right] - beliefs[left]) * lead / (lead + lag)
        starts = np.where(left % 2, beliefs[right], np.where(before < after, np.nextafter(crossings, 2), crossings))
        starts = np.clip(starts, np.nextafter(beliefs[left], 2), beliefs[right])
        lows, highs = np.append(0.0, starts), np.append(np.nextafter(starts, 0), 1.0)
        return list(zip(lows.tolist(), highs.tolist(), actions[np.append(best[0], after)].tolist(), strict=True))

    def stopping_set(self, bin: int | None = None) -> Intervals:
        """The closed intervals of the belief on which to stop, in rising order. A tie stops."""
        return stopping_set_of(self.regions(bin))

    @functools.cached_property
    def policy(self) -> IntervalPolicy:
        """The optimal policy, as a function from one belief observation, or a batch, to actions."""
        return IntervalPolicy.from_regions([self.regions(bin) for bin in range(self.problem.bins)])

    def _points(self, belief: Any, bin: Any) -> tuple[Floats, Integers, tuple[int, ...]]:
        beliefs, bins = np.broadcast_arrays(
            np.asarray(belief, float), np.asarray(self.problem.initial_bin if bin is None else bin)
        )
        if not (valid := (beliefs >= 0) & (beliefs <= 1)).all():
            raise ValueError(f"belief must lie in [0, 1], got {beliefs[~valid].flat[0]}")
        if bins.dtype.kind not in "iu" or ((bins < 0) | (bins >= self.problem.bins)).any():
            raise ValueError(f"bin must be an integer from 0 to {self.problem.bins - 1}, got {bin!r}")
        return beliefs.flatten(), bins.astype(np.int64).ravel(), beliefs.shape
