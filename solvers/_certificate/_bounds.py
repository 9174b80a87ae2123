"""Step 5: from a residual to bounds on the cost."""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.solvers._certificate._gaps import look_ahead
from anticq_gym.solvers._certificate._residual import Residual, residuals_of
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import ROUNDING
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
        both = Bounds(max(self.lower, other.lower), min(self.upper, other.upper), min(self.ceiling, other.ceiling))
        both.check()
        return both

    def check(self) -> None:
        """Bounds that cross prove that the certificate is at fault, so nothing that it says can be passed on."""
        if not self.lower <= self.upper:
            raise RuntimeError(
                f"the solver's lower bound {self.lower!r} lies above its upper bound {self.upper!r}. "
                "That is a fault in anticq-gym; please report it with this problem"
            )


class Certificate:
    """Bounds the solution of a Bellman equation, given any `values` at the two ends of each of its cells."""

    def __init__(self, bellman: Bellman, values: Floats) -> None:
        if values.shape != bellman.stopping.shape:
            raise ValueError(f"values must have the shape {bellman.stopping.shape}, got {values.shape}")
        self._bellman, self._values = bellman, values.copy()
        self.lookahead, self.at_start = look_ahead(bellman, values), bellman.at_start(values)

    def bounds(self, errors: Floats | None = None) -> Bounds:
        """The bounds that follow from a candidate for the errors, by cell and side. A poor one only widens them."""
        bellman, values = self._bellman, self._values
        errors = np.zeros(values.shape) if errors is None else np.maximum(errors, 0.0)
        if errors.shape != values.shape:
            raise ValueError(f"errors must have the shape {values.shape}, got {errors.shape}")
        size, worst = float(np.abs(values).max()), float(errors.max())
        # A comparison with NaN is false, so this turns NaN away too.
        if not (size <= LARGEST and worst <= LARGEST and self.lookahead.slack.max() <= LARGEST):
            return _known_bounds(bellman)
        below, above = residuals_of(bellman, self.lookahead.gaps, errors)
        at_start = ((bellman.start[:, 0] + bellman.start[:, 1]) @ errors).tolist()
        # The means at the start are sums with a term for each end of a cell that an episode can start at.
        rounding = ROUNDING * int(np.count_nonzero(bellman.start)) * (size + max(at_start))
        lowest, highest = self.at_start - at_start[BELOW] - rounding, self.at_start + at_start[ABOVE] + rounding
        found = Bounds(
            max(_lower(lowest, *self._over_an_episode(residual)) for residual in below),
            min(_upper(highest, *self._over_an_episode(residual)) for residual in above),
            min(_upper(size + worst, *self._over_an_episode(residual)) for residual in above),
        )
        return found.meet(_known_bounds(bellman))

    def _over_an_episode(self, residual: Residual) -> tuple[float, float]:
        """Return a and b such that, for a policy of cost J, the residuals of an episode add up to at most a + b J.

        On average it stops once, waits at most 1 / change_rate steps for the change, and takes at most J / delay_cost
        steps after it. The beliefs at which it continues add up to that delay: each is the chance of a step of it.
        """
        at_belief_1, bellman = residual.fixed + residual.by_belief, self._bellman
        return at_belief_1 + residual.fixed / bellman.problem.change_rate, at_belief_1 / bellman.prices.delay


def _lower(candidate: float, fixed: float, share: float) -> float:
    """The true cost J obeys J >= candidate - fixed - share × J."""
    return (candidate - fixed) / (1 + share) * (1 - ROUNDING)


def _upper(candidate: float, fixed: float, share: float) -> float:
    """Some policy has a cost J with J <= candidate + fixed + share × J."""
    return (candidate + fixed) / (1 - share) * (1 + ROUNDING) if share < 1 else math.inf


def _known_bounds(bellman: Bellman) -> Bounds:
    """No cost is negative, and the optimum costs no more than the best timer or, from any belief, a false alarm."""
    if bellman.regions is not None:
        return Bounds()
    steps, delay, false_alarms = best_timer(bellman.problem)
    prices = bellman.prices
    cost = prices.delay * delay + prices.false_alarm * false_alarms
    # The delay is a difference of numbers the size of `steps`, and an exponential magnifies its argument's rounding.
    rounding = ROUNDING * (prices.delay * steps + cost * (1 + bellman.problem.change_rate * steps))
    return Bounds(0.0, cost + rounding, prices.false_alarm)
