"""What the detector pays."""

import math
from typing import Any, NamedTuple

from anticq_gym.model._problem import Problem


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
