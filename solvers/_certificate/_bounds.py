"""Step 5: from a residual to bounds on the cost."""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.solvers._certificate._gaps import look_ahead
from anticq_gym.solvers._certificate._residual import residual_of
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW, ROUNDING
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._costs import best_timer

LARGEST = 1e150
"""The product of two numbers up to this size does not overflow."""


class Bounds(NamedTuple):
    """Bounds on the true cost. The defaults say nothing, and always hold."""

    lower: float = 0.0
    """From the start of an episode, as is `upper`."""
    upper: float = math.inf
    ceiling: float = math.inf
    """The most that the cost can be from any belief."""

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def meet(self, other: "Bounds") -> "Bounds":
        """What both say together."""
        return Bounds(max(self.lower, other.lower), min(self.upper, other.upper), min(self.ceiling, other.ceiling))


class Certificate:
    """Bounds the solution of a Bellman equation, given any `values` at the two ends of each of its cells."""

    def __init__(self, bellman: Bellman, values: Floats) -> None:
        if values.shape != bellman.stopping.shape:
            raise ValueError(f"values must have the shape {bellman.stopping.shape}, got {values.shape}")
        self._bellman, self._known = bellman, _known_bounds(bellman)
        self.lookahead = look_ahead(bellman, values)
        self.at_start, self._highest = bellman.at_start(values), float(values.max())
        self._size = float(np.abs(values).max())
        # A comparison with NaN is false, so this turns NaN away too.
        self._usable = self._size <= LARGEST and self.lookahead.slack.max() <= LARGEST

    def bounds(self, errors: Floats | None = None) -> Bounds:
        """The bounds that follow from a candidate for the errors, by cell and side. A poor one only widens them."""
        bellman = self._bellman
        errors = np.zeros_like(bellman.stopping) if errors is None else np.maximum(errors, 0.0)
        if errors.shape != bellman.stopping.shape:
            raise ValueError(f"errors must have the shape {bellman.stopping.shape}, got {errors.shape}")
        if not (self._usable and (worst := float(errors.max())) <= LARGEST):
            return self._known
        residual = residual_of(bellman, self.lookahead.gaps, errors)
        at_start = (bellman.start.T @ errors).sum(axis=0).tolist()
        # The means at the start are sums with a term for each cell that an episode can start in.
        rounding = ROUNDING * np.count_nonzero(bellman.start) * (self._size + max(at_start))
        found = Bounds(
            self._lower(self.at_start - at_start[BELOW] - rounding, residual[BELOW]),
            self._upper(self.at_start + at_start[ABOVE] + rounding, residual[ABOVE]),
            self._upper(self._highest + worst, residual[ABOVE]),
        )
        return found.meet(self._known)

    def _steps(self, cost: float) -> float:
        """The most actions that a policy of this cost takes on average.

        It stops once, waits 1 / change_rate steps for the change, and pays the delay cost for each step after that.
        """
        return 1 + 1 / self._bellman.problem.change_rate + cost / self._bellman.prices.delay

    def _lower(self, candidate: float, residual: float) -> float:
        """The true cost J obeys J >= candidate - residual × steps(J). Only a J below `candidate` needs a bound."""
        return (candidate - residual * (1 + ROUNDING) * self._steps(max(candidate, 0.0))) * (1 - ROUNDING)

    def _upper(self, candidate: float, residual: float) -> float:
        """Some policy has a cost J with J <= candidate + residual × steps(J). This solves that for J."""
        left_over = 1 - residual * (1 + ROUNDING) / self._bellman.prices.delay
        return (candidate + residual * self._steps(0.0)) * (1 + ROUNDING) / left_over if left_over > 0 else math.inf


def _known_bounds(bellman: Bellman) -> Bounds:
    """No cost is negative, and the optimum costs no more than stopping at once, or than the best timer."""
    if bellman.regions is not None:
        return Bounds()
    steps, delay, false_alarms = best_timer(bellman.problem)
    prices = bellman.prices
    cost = prices.delay * delay + prices.false_alarm * false_alarms
    # The delay is a difference of numbers the size of `steps`, and an exponential magnifies its argument's rounding.
    rounding = ROUNDING * (prices.delay * steps + cost * (1 + bellman.problem.change_rate * steps))
    return Bounds(0.0, cost + rounding, prices.false_alarm)
