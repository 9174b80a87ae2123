"""How narrow the bounds should be."""

from typing import NamedTuple

from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._cells import RARE

HARMFUL = 1e-3
"""A width above this share of the cost earns a warning."""
_PATIENCE = ((2e7, 1e-6), (6e7, 2e-5), (1.2e8, 2e-4), (2.5e8, 0.9 * HARMFUL))
"""After so much work, so wide a share of the cost will do. A second is about 1.5e8."""
_MORE_PATIENCE = ((2e7, 5e-8), (3e8, 2e-5), (4e8, 0.9 * HARMFUL))
"""Where nobody herds the value is concave, so the whole width lies on one side and shows in the cost itself."""


class Goal(NamedTuple):
    """A width that the user gave, or one that is judged against the cost and gives way as the work mounts."""

    aim: float
    fixed: bool = True
    floor: float = 0.0
    patience: tuple[tuple[float, float], ...] = _PATIENCE

    @classmethod
    def of(cls, problem: Problem, tolerance: float | None, looser: float = 1.0) -> "Goal":
        if tolerance is not None:
            return cls(tolerance)
        tables = tables_of(problem)
        aim = 2e-4 if problem.bins > 1 else 1e-5 if tables.shift or len(tables.knots) else 1e-9
        aim = 1e-3 if tables.public_gaussian else aim
        concave = problem._reveals_signal and problem.bins == 1 and problem.change_rate > RARE
        patience = _MORE_PATIENCE if concave and looser == 1 else _PATIENCE
        return cls(looser * aim, False, 1e-10 * problem.delay_cost + 1e-13 * problem.false_alarm_cost, patience)

    def width(self, cost: float, work: float) -> float:
        if self.fixed:
            return self.aim
        share = max([self.aim / min(max(cost, 1), 10), *(share for least, share in self.patience if work >= least)])
        return max(min(share, 0.9 * HARMFUL) * cost, self.floor)

    def acceptable(self, cost: float) -> float:
        return self.aim if self.fixed else max(HARMFUL * cost, 2 * self.floor)
