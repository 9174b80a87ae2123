"""How narrow the bounds should be."""

from typing import NamedTuple

from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of

HARMFUL = 1e-3
"""A width above this share of the cost earns a warning."""
_PATIENCE = ((2e7, 1e-6), (6e7, 2e-5), (1.2e8, 2e-4), (2.5e8, 0.9 * HARMFUL))
"""After so much work, so wide a share of the cost will do. A second is about 1.5e8."""


class Goal(NamedTuple):
    """A width that the user gave, or one that is judged against the cost and gives way as the work mounts."""

    aim: float
    fixed: bool = True
    floor: float = 0.0

    @classmethod
    def of(cls, problem: Problem, tolerance: float | None, looser: float = 1.0) -> "Goal":
        if tolerance is not None:
            return cls(tolerance)
        tables = tables_of(problem)
        aim = 2e-4 if problem.bins > 1 else 1e-5 if tables.shift or len(tables.knots) else 1e-9
        aim = 1e-3 if tables.public_gaussian else aim
        return cls(looser * aim, False, 1e-10 * problem.delay_cost + 1e-13 * problem.false_alarm_cost)

    def width(self, cost: float, work: float) -> float:
        if self.fixed:
            return self.aim
        share = max([self.aim / min(max(cost, 1), 10), *(share for least, share in _PATIENCE if work >= least)])
        return max(min(share, 0.9 * HARMFUL) * cost, self.floor)

    def acceptable(self, cost: float) -> float:
        return self.aim if self.fixed else max(HARMFUL * cost, 2 * self.floor)
