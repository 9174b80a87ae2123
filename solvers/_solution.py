"""What the solver returns."""

import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._bounds import EPSILON
from anticq_gym.solvers._pieces._cells import Cells, ends, interpolate
from anticq_gym.solvers._pieces._steps._transitions import continue_costs
from anticq_gym.solvers._policy import IntervalPolicy, Intervals, Regions, regions_of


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
    """The cost of continuing from each end of a cell."""

    @property
    def pieces(self) -> int:
        """How many linear pieces the value is stored in."""
        return len(self._values)

    @property
    def _error(self) -> float:
        """How far `cost` can be from the truth, by `bounds`."""
        lower, upper = self.bounds
        return max(upper - self.cost, self.cost - lower)

    def value(self, belief: Any, bin: Any = None) -> Any:
        """The optimal cost from a belief, or from each of an array of them."""
        beliefs, bins, shape = self._points(belief, bin)
        going = interpolate(self._cells, self._going, beliefs, bins)
        values = np.minimum(going, self.problem.false_alarm_cost * (1 - beliefs)).reshape(shape)
        return values if shape else float(values)

    def q(self, belief: Any, bin: Any = None) -> Floats:
        """The cost of each action with optimal play after it: `[..., 0]` continues and `[..., 1]` stops."""
        beliefs, bins, shape = self._points(belief, bin)
        going = continue_costs(tables_of(self.problem), self._cells, self._values, beliefs, bins)
        return np.column_stack([going, self.problem.false_alarm_cost * (1 - beliefs)]).reshape(*shape, 2)

    def stopping_set(self, bin: int | None = None) -> Intervals:
        """The closed intervals of the belief on which to stop, in rising order. A tie stops."""
        bin = self.problem.initial_bin if bin is None else _checks.integer("bin", bin, 0, self.problem.bins - 1)
        own = slice(self._cells.first[bin], self._cells.first[bin + 1])
        beliefs = ends(self._cells)[own].ravel()
        gains = self.problem.false_alarm_cost * (1 - beliefs) - self._going[own].ravel()
        gains -= 16 * EPSILON * self.problem.false_alarm_cost  # Rounding must not open a gap at a tie.
        stops = gains <= 0
        left = np.flatnonzero(stops[1:] != stops[:-1])
        right = left + 1
        crossings = beliefs[left] + (beliefs[right] - beliefs[left]) * gains[left] / (gains[left] - gains[right])
        # Between two cells the value jumps, and the end is the float on the stopping side.
        edges = np.where(left % 2, beliefs[np.where(stops[left], left, right)], crossings).tolist()
        edges = [0.0] * int(stops[0]) + edges + [1.0] * int(stops[-1])
        return list(zip(edges[::2], edges[1::2], strict=True))

    def regions(self, bin: int | None = None) -> Regions:
        """The optimal action at every belief, as closed intervals `(low, high, action)` in rising order."""
        return regions_of(self.stopping_set(bin))

    def action(self, belief: Any, bin: Any = None) -> Any:
        """The optimal action at a belief, or at each of an array of them."""
        beliefs, bins, shape = self._points(belief, bin)
        actions = np.zeros(len(beliefs), np.int64)
        for each, regions in enumerate(self.policy.regions):
            lows, _, chosen = map(np.array, zip(*regions, strict=True))
            actions[bins == each] = chosen[np.searchsorted(lows, beliefs[bins == each], "right") - 1]
        return actions.reshape(shape) if shape else int(actions[0])

    @functools.cached_property
    def policy(self) -> IntervalPolicy:
        """The optimal policy, as a function from one belief observation, or a batch, to actions."""
        return IntervalPolicy([self.stopping_set(bin) for bin in range(self.problem.bins)])

    def _points(self, belief: Any, bin: Any) -> tuple[Floats, Integers, tuple[int, ...]]:
        beliefs, bins = np.broadcast_arrays(
            np.asarray(belief, float), np.asarray(self.problem.initial_bin if bin is None else bin)
        )
        if not (valid := (beliefs >= 0) & (beliefs <= 1)).all():
            raise ValueError(f"belief must lie in [0, 1], got {beliefs[~valid].flat[0]}")
        if bins.dtype.kind not in "iu" or ((bins < 0) | (bins >= self.problem.bins)).any():
            raise ValueError(f"bin must be an integer from 0 to {self.problem.bins - 1}, got {bin!r}")
        return beliefs.flatten(), bins.astype(np.int64).ravel(), beliefs.shape
