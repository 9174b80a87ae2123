"""Nudges, and how the detector's actions are numbered.

A *way* is a way to continue. Way 0 is plain waiting, and way 1 + i is nudge i. Action 0 is way 0, action 1 stops, and
action 2 + i is way 1 + i.
"""

from dataclasses import dataclass
from typing import Any

from anticq_gym._support import _checks
from anticq_gym.model._agents import as_agent
from anticq_gym.model._agents._table import Agent

WAIT, STOP, FIRST_NUDGE = 0, 1, 2
"""The detector's actions."""


@dataclass(frozen=True)
class Nudge:
    """Another way to continue: for a price, `agent` acts next in place of the problem's own, on the same signal.

    A poll is `Nudge(SignalAgent(), cost=0.5)`. Nudge i of a problem is the detector's action 2 + i. Its `cost` is 0 or
    more, and is paid whatever the hidden state, on top of any delay.
    """

    agent: Agent
    cost: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "agent", as_agent(self.agent))
        object.__setattr__(self, "cost", _checks.number("a nudge's cost", self.cost, 0))


def way_of(action: Any) -> Any:
    """The way in which an action, or each of an array of them, continues. A stop counts as way 0."""
    return (action - 1) * (action > STOP)


def action_of(way: Any) -> Any:
    """The action that continues in a way, or in each of an array of them."""
    return way + (way > 0)
