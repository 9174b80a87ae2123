"""What costing a rule on the belief returns."""

import math
from typing import NamedTuple

from anticq_gym.solvers._pieces._cells import Cells


class PolicyCost(NamedTuple):
    """A rule's cost and its parts, named as in `Evaluation`. Each error is a bound. NaN marks what was not found."""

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
    cells: Cells | None = None
    """The cells that were refined to bound `cost`, where it was found on cells."""
