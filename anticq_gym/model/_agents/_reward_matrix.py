"""The agent that maximises an expected reward."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anticq_gym.model import _checks
from anticq_gym.model._agents._compile import one_shot
from anticq_gym.model._agents._table import TIE, Agent, AgentTable
from anticq_gym.model._checks import MAX_ACTIONS, Floats, Integers


@dataclass(frozen=True)
class RewardMatrixAgent(Agent):
    """Takes the action with the highest expected `reward_matrix[hidden state][action]`; the first on a tie."""

    reward_matrix: Any
    kind: str = field(default="reward_matrix", init=False, repr=False)

    def __post_init__(self) -> None:
        self._set(reward_matrix=_checks.state_matrix("reward_matrix", self.reward_matrix, MAX_ACTIONS))

    def _decide(self, beliefs: Floats) -> Integers:
        matrix = np.array(self.reward_matrix)
        weights = np.stack([1 - beliefs, beliefs], axis=1)[:, :, None]
        rewards = (weights * matrix).sum(axis=1)
        lenient = rewards + TIE * (weights * np.abs(matrix)).sum(axis=1)
        return np.argmax(lenient >= rewards.max(axis=1, keepdims=True), axis=1)

    def _table(self, bin_matrices: Floats, signals: int) -> AgentTable:
        # Each action is best on one interval, so bisection finds them all from the coarsest scan.
        return one_shot(self._decide, len(self.reward_matrix[0]), steps=1)
