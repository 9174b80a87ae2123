"""The agent that maximises an expected reward."""

import functools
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

    def _table(self, bin_matrices: Floats) -> AgentTable:
        return self._compiled()

    @functools.lru_cache(maxsize=64)  # noqa: B019  Families and fits make many problems with one agent.
    def _compiled(self) -> AgentTable:
        """Each action is best on one interval, so walk from each to the next."""
        points, plans, last = [0.0], [self._decide(0.0)], self._decide(1.0)
        while plans[-1] != last:
            points.append(self._end_of(plans[-1], points[-1]))
            plans.append(self._decide(points[-1]))
        return AgentTable._one_stage(points[1:], plans, len(self.reward_matrix[0]))

    def _end_of(self, action: int, low: float) -> float:
        """The first float above `low` at which `action` gives way."""
        high = 1.0
        while low < (middle := 0.5 * (low + high)) < high:
            low, high = (middle, high) if self._decide(middle) == action else (low, middle)
        return high
