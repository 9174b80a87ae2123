"""The record of an episode, and its words."""

import functools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import Tables, tables_of

_FIRST_ACTIONS = {"investor": ["safe", "risky"], "deposit": ["no deposit", "deposit"]}


class Step(NamedTuple):
    belief: float
    bin: int
    action: int
    second_action: int
    reading: float
    herding: bool
    way: int = 0
    """0 after plain waiting, and 1 + i after nudge i."""


@dataclass
class Episode:
    """`steps[0]` is the start, when no agent has acted. The change time is known only at the end."""

    problem: Problem
    steps: list[Step] = field(default_factory=list)
    ended: bool = False
    alarm: bool = False
    change_time: int | None = None

    @functools.cached_property
    def tables(self) -> Tables:
        return tables_of(self.problem)

    def action_name(self, action: int, way: int | None = None) -> str:
        """In the words that suit the agent of `way`, or by default those of every way."""
        agents = [each.agent for index, each in enumerate(self.problem._ways) if way in (None, index)]
        kinds = {getattr(member, "kind", "") for agent in agents for member in getattr(agent, "members", [agent])}
        kind = kinds.pop() if len(kinds) == 1 else ""
        if kind == "signal":
            return "signal" if self.tables.shift else f"signal {action}"
        return _FIRST_ACTIONS[kind][action] if kind in _FIRST_ACTIONS else f"action {action}"

    def event(self, step: Step) -> str:
        tables, words = self.tables, self.action_name(step.action, step.way)
        if step.way:
            return f"{words}, after nudge {step.way - 1}"
        if tables.public_gaussian:
            return f"{words} {math.copysign(1, self.problem.signal_shift or 1) * step.reading:+.2f}"
        if len(tables.knots):
            words += f", then option {step.second_action}"
        return f"{words} (state {step.reading:.2f})" if tables.physical else words

    def verdict(self) -> str:
        now = len(self.steps) - 1
        ending = f"Alarm at step {now}." if self.alarm else f"Truncated at step {now}."
        if self.change_time is None:
            return f"{ending} The change had not come{': a false alarm' if self.alarm else ''}."
        return f"{ending} The change came at step {self.change_time}: a delay of {now - self.change_time}."

    def lines(self) -> list[str]:
        lines = [f"step  {'belief in a change':<28}  what the agent did"]
        for time, step in enumerate(self.steps):
            event = self.event(step) + "  [herding]" * step.herding if time else "(start)"
            lines.append(f"{time:4}  {step.belief:.3f} |{'#' * round(20 * step.belief):<20}|  {event}")
        return lines + [self.verdict()] * self.ended
