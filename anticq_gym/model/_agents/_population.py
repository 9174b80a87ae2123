"""A mix of agents, with lapses, and making agents agree on their second stage so that they can act side by side."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._parametric import ParametricAgent
from anticq_gym.model._agents._table import Agent, AgentTable, Member

MAX_MEMBERS = 16


@dataclass(frozen=True)
class Population(Agent):
    """Each step's agent is drawn anew from `members`, by their `shares`, and nobody sees which it was.

    Shares are equal by default. With chance `lapse` the public actions are instead uniformly random.
    Members number their actions alike, and either all of them have a second stage or none has.
    """

    members: Any
    shares: Any = None
    lapse: float = 0.0
    kind: str = field(default="population", init=False, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.members, list | tuple) or not 1 <= len(self.members) <= MAX_MEMBERS:
            raise ValueError(f"members must be a list of 1 to {MAX_MEMBERS} agents, got {_checks.brief(self.members)}")
        for member in self.members:
            if isinstance(member._built if isinstance(member, ParametricAgent) else member, Population):
                raise ValueError("a population cannot be a member of another; list its members with their shares")
            if not isinstance(member, Agent):
                raise ValueError(f"each of members must be an agent, got {_checks.brief(member)}")
        count = len(self.members)
        given = [1 / count] * count if self.shares is None else self.shares
        shares = _checks.array("shares", given, 1, f"one number for each of the {count} members", lambda n: n == count)
        _checks.probability_rows("shares", shares)
        self._set(members=self.members, shares=shares, lapse=_checks.number("lapse", self.lapse, 0, 1))

    @property
    def _anticipates(self) -> bool:
        return any(member._anticipates for member in self.members)

    def _with_fixed_numbers(self) -> Agent:
        return dataclasses.replace(self, members=[member._with_fixed_numbers() for member in self.members])

    def _parameters(self) -> list[str]:
        theirs = [name for member in self.members for name in member._parameters()]
        return list(dict.fromkeys([*super()._parameters(), *theirs]))

    def _replace(self, **changes: Any) -> Agent:
        own = {name: changes.pop(name) for name in super()._parameters() if name in changes}
        members = list(own.get("members", self.members))
        for name in changes:
            if sum(name in member._parameters() for member in members) != 1:
                raise ValueError(f"{name} must belong to exactly one member of the population; give a new agent")
        for index, member in enumerate(members):
            if theirs := {name: value for name, value in changes.items() if name in member._parameters()}:
                members[index] = member._replace(**theirs)
        return dataclasses.replace(self, **{**own, "members": members})

    def _as_data(self, bin_matrices: Floats, signals: int) -> dict[str, Any]:
        members = [member._as_data(bin_matrices, signals) for member in self.members]
        return {**super()._as_data(bin_matrices, signals), "members": members}

    def _members(self, bin_matrices: Floats, signals: int) -> tuple[Member, ...]:
        scale, members, names = (1 - self.lapse) / sum(self.shares), [], {}
        for agent, share in zip(self.members, self.shares, strict=True):
            for member in agent._members(bin_matrices, signals):
                members.append(member._replace(share=scale * share))
                names[bool(member.table.knots)] = type(agent).__name__
        if len(names) > 1:
            raise ValueError(
                f"a population cannot mix {names[True]}, which takes a second action, with {names[False]}, "
                "which does not: everyone would see which of them had acted"
            )
        if True in names:
            knots = np.unique(np.concatenate([member.table.knots for member in members]))
            seconds = max(member.table.second_actions for member in members)
            members = [member._replace(table=with_second_stage(member.table, knots, seconds)) for member in members]
        slips = _fixed_choices([member.table for member in members]) if self.lapse else []
        return (*members, *(Member(table, self.lapse / len(slips), "nothing") for table in slips))


def _fixed_choices(tables: Sequence[AgentTable]) -> list[AgentTable]:
    """For each public outcome, the rule that always gives it."""
    firsts, knots = 1 + max(max(table.actions) for table in tables), tables[0].knots
    if not knots:
        return [AgentTable._one_stage((), (first,), firsts) for first in range(firsts)]
    seconds = tables[0].second_actions
    wishes = np.eye(seconds)[:, None, None, :, None, None] * np.ones((1, len(knots) - 1, 1, 2, 2))
    return [
        AgentTable(((),), ((0,),), (first,), knots, wish) for first, wish in itertools.product(range(firsts), wishes)
    ]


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
