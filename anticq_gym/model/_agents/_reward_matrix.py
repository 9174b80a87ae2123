"""The agent that maximises an expected reward."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._table import AgentTable, Rule
from anticq_gym.model._limits import MAX_ACTIONS
from anticq_gym.model._switches import TIE


@dataclass(frozen=True)
class RewardMatrixAgent(Rule):
    """Takes the action with the highest expected `reward_matrix[hidden state][action]`; the first on a tie."""

    reward_matrix: Any
    kind: str = field(default="reward_matrix", init=False, repr=False)

    def __post_init__(self) -> None:
        self._set(reward_matrix=_checks.state_matrix("reward_matrix", self.reward_matrix, MAX_ACTIONS))

    def _decide(self, belief: float) -> int:
        doubt, columns = 1 - belief, list(zip(*self.reward_matrix, strict=True))
        best = max([doubt * before + belief * after for before, after in columns])
        return next(
            action
            for action, (before, after) in enumerate(columns)
            if (doubt * before + belief * after) + TIE * (doubt * abs(before) + belief * abs(after)) >= best
        )

    def _table(self, bin_matrices: Floats, signals: int) -> AgentTable:
        """Each action is best on one interval, so walk from each to the next."""
        points, plans, last = [0.0], [self._decide(0.0)], self._decide(1.0)
        while plans[-1] != last:
            points.append(self._end_of(plans[-1], points[-1]))
            plans.append(self._decide(points[-1]))
        return AgentTable._one_stage(points[1:], plans, len(self.reward_matrix[0]))

    def _end_of(self, action: int, low: float) -> float:
        """The first float above `low` at which `action` gives way. Algebra finds it but for rounding."""
        guess, high = min(self._crossings(action, low), default=1.0), 1.0
        for probe in (guess * (1 - 1e-15), guess * (1 + 1e-15), guess - 1e-12, guess + 1e-12):
            if low < probe < high:
                low, high = (probe, high) if self._decide(probe) == action else (low, probe)
        while low < (middle := 0.5 * (low + high)) < high:
            low, high = (middle, high) if self._decide(middle) == action else (low, middle)
        return high

    def _crossings(self, action: int, low: float) -> Iterator[float]:
        """Where each rival overtakes `action`, with the benefit of a tie for the one listed first."""
        for rival in range(len(self.reward_matrix[0])):
            before, after = (
                row[rival] - row[action] + (TIE * abs(row[rival]) if rival < action else -TIE * abs(row[action]))
                for row in self.reward_matrix
            )
            if before < 0 < after and before / (before - after) > low:
                yield before / (before - after)
