"""What `evaluate` returns."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from anticq_gym.solvers._policy import Intervals, Regions


@dataclass(frozen=True)
class Evaluation:
    """How a policy does. An episode that is truncated counts as stopping there. On a family, means over problems.

    Attributes:
        cost: The expected cost of an episode: its delay, its false alarm and its nudges, each at its price.
        regret: The cost less the optimal cost.
        relative_regret: The regret over the optimal cost. It is infinite if the optimum is free and the policy is not.
        delay: The mean number of steps continued after the change.
        false_alarm_rate: The chance of stopping before the change.
        truncation_rate: The chance of reaching the step limit, or a bound on it where it is tiny.
        error: For `cost` and `regret`: a bound if `exact`, and else half a 95% confidence interval.
        exact: Whether the result was computed without sampling, from regions that real episodes bore out.
        stopping_sets: If so, and for one problem, the intervals of the belief on which the policy stops, by bin.
        delay_error: As `error`, for `delay`.
        false_alarm_error: As `error`, for `false_alarm_rate`.
        early_regret: About how much of the regret comes from stopping where the optimum goes on.
        late_regret: About how much comes from going on where the optimum stops.
        problem_regrets: On a family, the relative regret on each of its problems.
        nudge_cost: The mean that an episode pays for nudges. It is a part of `cost`.
        nudge_regret: About how much of the regret comes from going on in another way than the optimum does: with a
            needless nudge, with the wrong one, or without one. With `early_regret` and `late_regret` it adds up to
            `regret`.
        regions: Where there are `stopping_sets`, the policy's action at every belief: by bin, a list of closed
            intervals `(low, high, action)`.
    """

    # Pickles of earlier releases lack the later fields, and find their defaults on the class.
    cost: float
    regret: float
    relative_regret: float
    delay: float
    false_alarm_rate: float
    truncation_rate: float
    error: float
    exact: bool
    stopping_sets: list[Intervals] | None = field(repr=False)
    delay_error: float = math.nan
    false_alarm_error: float = math.nan
    early_regret: float = math.nan
    late_regret: float = math.nan
    problem_regrets: tuple[float, ...] | None = field(default=None, repr=False)
    nudge_cost: float = 0.0
    nudge_regret: float = 0.0
    regions: list[Regions] | None = field(default=None, repr=False)


class Score(NamedTuple):
    """What one method of scoring finds, before the optimum's own error is added. NaN marks what it has not found."""

    cost: float
    delay: float
    false_alarm_rate: float
    truncation_rate: float
    error: float
    delay_error: float = math.nan
    false_alarm_error: float = math.nan
    early_regret: float = math.nan
    error_above: float = math.nan
    """How far the truth may lie above `cost`, where that is known to be less than `error`."""
    nudge_cost: float = 0.0
    nudge_regret: float = 0.0
    problem_regrets: Any = None
    cells: Any = None
    """The cells that were refined to bound `cost`, where it was found on cells."""


def relative(regret: float, optimal: float) -> float:
    if optimal > 0:
        return regret / optimal
    return math.inf if regret > 0 else 0.0
