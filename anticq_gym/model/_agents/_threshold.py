"""The agent that is given by its switch points."""

from dataclasses import dataclass, field
from typing import Any

from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._table import AgentTable, Rule, indices, rising_beliefs
from anticq_gym.model._limits import MAX_ACTIONS, MAX_SWITCHES


@dataclass(frozen=True)
class ThresholdAgent(Rule):
    """Takes `actions[i]` once its private belief has reached i of the `switch_points`, which are beliefs."""

    switch_points: Any
    actions: Any
    kind: str = field(default="threshold", init=False, repr=False)

    def __post_init__(self) -> None:
        points = rising_beliefs(self.switch_points, MAX_SWITCHES)
        actions = indices("actions", self.actions, MAX_ACTIONS)
        if len(actions) != len(points) + 1:
            raise ValueError(f"{len(points)} switch_points need {len(points) + 1} actions, got {len(actions)}")
        vars(self).update(switch_points=tuple(points), actions=tuple(actions))

    def _table(self, bin_matrices: Floats, signals: int) -> AgentTable:
        return AgentTable._one_stage(self.switch_points, self.actions, max(self.actions) + 1)
