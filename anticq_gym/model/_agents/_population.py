"""A mix of agents, with lapses."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._table import Agent, AgentTable, Member, Rule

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
            if isinstance(member, Population):
                raise ValueError("a population cannot be a member of another; list its members with their shares")
            if not isinstance(member, Rule):
                raise ValueError(f"each of members must be an agent, got {_checks.brief(member)}")
        count = len(self.members)
        given = [1 / count] * count if self.shares is None else self.shares
        shares = _checks.array("shares", given, 1, "a list of numbers")
        if len(shares) != count:
            raise ValueError(f"shares must have one number for each of the {count} members, got {len(shares)}")
        _checks.probability_rows("shares", shares)
        self._set(members=self.members, shares=shares, lapse=_checks.number("lapse", self.lapse, 0, 1))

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
        members = [agent._members(bin_matrices, signals)[0] for agent in self.members]
        names = {
            bool(member.table.knots): type(agent).__name__ for member, agent in zip(members, self.members, strict=True)
        }
        if len(names) > 1:
            raise ValueError(
                f"a population cannot mix {names[True]}, which takes a second action, with {names[False]}, "
                "which does not: everyone would see which of them had acted"
            )
        tables = [member.table for member in members]
        tables = _on_common_knots(tables) if True in names else tables
        scale = (1 - self.lapse) / sum(self.shares)
        mixed = [
            Member(table, scale * share, member.reads)
            for table, share, member in zip(tables, self.shares, members, strict=True)
        ]
        slips = _fixed_choices(tables) if self.lapse else []
        return (*mixed, *(Member(table, self.lapse / len(slips), "nothing") for table in slips))


def _on_common_knots(tables: Sequence[AgentTable]) -> list[AgentTable]:
    """The same rules, over the same segments and second actions. A copy of action 0 never wins, so it pads."""
    knots = np.unique(np.concatenate([table.knots for table in tables]))
    seconds = max(len(table.rewards[0][0]) for table in tables)
    aligned = []
    for table in tables:
        own, rewards = np.array(table.knots), np.array(table.rewards)
        if len(own) < len(knots) or rewards.shape[2] < seconds:
            segment = np.searchsorted(own, knots[:-1], "right") - 1
            positions = (np.column_stack([knots[:-1], knots[1:]]) - own[segment, None]) / np.diff(own)[segment, None]
            start, end = rewards[:, segment, ..., :1], rewards[:, segment, ..., 1:]
            padded = [*range(rewards.shape[2]), *[0] * (seconds - rewards.shape[2])]
            rewards = (start + (end - start) * positions[:, None, None])[:, :, padded]
            table = AgentTable(table.switch_points, table.plans, table.actions, *_checks.frozen([knots, rewards]))
        aligned.append(table)
    return aligned


def _fixed_choices(tables: Sequence[AgentTable]) -> list[AgentTable]:
    """For each public outcome, the rule that always gives it."""
    firsts, knots = 1 + max(max(table.actions) for table in tables), tables[0].knots
    if not knots:
        return [AgentTable._one_stage((), (first,), firsts) for first in range(firsts)]
    seconds = len(tables[0].rewards[0][0])
    wishes = np.eye(seconds)[:, None, None, :, None, None] * np.ones((1, len(knots) - 1, 1, 2, 2))
    return [
        AgentTable(((),), ((0,),), (first,), knots, wish) for first, wish in itertools.product(range(firsts), wishes)
    ]
