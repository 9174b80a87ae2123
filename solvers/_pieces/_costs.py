"""What the detector pays."""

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


def stopping_cost(false_alarm_cost: Any, beliefs: Any) -> Any:
    """The expected cost of stopping at these beliefs."""
    return false_alarm_cost * (1 - beliefs)
