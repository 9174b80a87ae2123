"""The table of an agent whose public action is random."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._table import Agent, AgentTable, Member, rising_beliefs
from anticq_gym.model._limits import MAX_ACTIONS, MAX_LOTTERY_SWITCHES


@dataclass(frozen=True)
class LotteryTable(Agent):
    """Takes each action with the chance `chances[i][action]`, once its private belief has reached i `switch_points`.

    It is a population with a member for each action, whose shares depend on the private belief. Problem files store a
    `PlanningAgent` in this form.
    """

    switch_points: Any
    chances: Any
    kind: str = field(default="lottery", init=False, repr=False)

    def __post_init__(self) -> None:
        points = rising_beliefs(self.switch_points, MAX_LOTTERY_SWITCHES)
        shape = f"a matrix with one row more than there are switch_points, and 1 to {MAX_ACTIONS} columns"
        chances = _checks.array("chances", self.chances, 2, shape)
        if len(chances) != len(points) + 1 or not 1 <= chances.shape[1] <= MAX_ACTIONS:
            raise ValueError(f"chances must be {shape}, got shape {chances.shape}")
        _checks.probability_rows("chances", chances)
        self._set(switch_points=points, chances=chances)

    def _parameters(self) -> list[str]:
        return []

    def _members(self, bin_matrices: Floats, signals: int) -> tuple[Member, ...]:
        chances = np.array(self.chances) / np.sum(self.chances, axis=1, keepdims=True)
        intervals, actions = chances.shape
        if np.count_nonzero(chances) == intervals:  # Nothing is left to chance.
            return (Member(AgentTable._one_stage(self.switch_points, chances.argmax(axis=1).tolist(), actions)),)
        return tuple(
            Member(AgentTable._one_stage(self.switch_points, [action] * intervals, actions), weights=tuple(weights))
            for action, weights in enumerate(chances.T.tolist())
            if any(weights)
        )
