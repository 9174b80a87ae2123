"""Make agents agree on their second stage, so that they can share a population or a problem."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._table import Agent, AgentTable, Member


def with_second_stage(table: AgentTable, knots: Floats, seconds: int) -> AgentTable:
    """The same rule over finer `knots`, and with `seconds` second actions. A copy of action 0 never wins, so it pads.

    A one-stage rule comes to take second action 0 always.
    """
    if np.array_equal(table.knots, knots) and table.second_actions == seconds:
        return table
    own = np.array(table.knots or (0.0, 1.0))
    rewards = np.array(table.rewards) if table.knots else np.zeros((len(table.actions), 1, 1, 2, 2))
    segment = np.searchsorted(own, knots[:-1], "right") - 1
    positions = (np.column_stack([knots[:-1], knots[1:]]) - own[segment, None]) / np.diff(own)[segment, None]
    start, end = rewards[:, segment, ..., :1], rewards[:, segment, ..., 1:]
    padded = [*range(rewards.shape[2]), *[0] * (seconds - rewards.shape[2])]
    rewards = (start + (end - start) * positions[:, None, None])[:, :, padded]
    return AgentTable(table.switch_points, table.plans, table.actions, *_checks.frozen([knots, rewards]))


@dataclass(frozen=True)
class Widened(Agent):
    """An agent that acts beside others who have more second actions, as the agents of one problem's nudges may."""

    agent: Agent
    seconds: int

    def _members(self, bin_matrices: Floats, signals: int) -> tuple[Member, ...]:
        members, bins = self.agent._members(bin_matrices, signals), bin_matrices.shape[1]
        if any(member.weights for member in members):
            raise ValueError("an agent whose action is a lottery cannot act beside agents who take a second action")
        knots = np.array(members[0].table.knots or np.arange(bins + 1) / bins)
        return tuple(member._replace(table=with_second_stage(member.table, knots, self.seconds)) for member in members)

    def _as_data(self, bin_matrices: Floats, signals: int) -> dict[str, Any]:
        """This tells problems apart. No file holds it, since a file has the nudges as they were given."""
        return {"widened": self.agent._as_data(bin_matrices, signals), "seconds": self.seconds}
