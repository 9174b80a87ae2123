"""Agents given by what they do: they show their signal, switch at given beliefs, or follow a user's function."""

import contextvars
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._agents._table import Agent, AgentTable, Member, Rule, indices, rising_beliefs
from anticq_gym.model._limits import MAX_ACTIONS, MAX_SWITCHES
from anticq_gym.model._physical import call
from anticq_gym.model._switches import PROBE_STEPS, find_switches, probe_beliefs

PROBES = contextvars.ContextVar("probes", default=PROBE_STEPS)
"""The finest grid on which a user's function is probed. `fit` lowers it while it searches, and not for its result."""


@dataclass(frozen=True)
class SignalAgent(Agent):
    """Makes its signal public, which gives classical quickest detection."""

    kind: str = field(default="signal", init=False, repr=False)

    def _members(self, bin_matrices: Floats, signals: int) -> tuple[Member, ...]:
        return (Member(AgentTable._one_stage((), (0,), signals), reads="signal"),)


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

    def _table(self, bin_matrices: Floats) -> AgentTable:
        return AgentTable._one_stage(self.switch_points, self.actions, max(self.actions) + 1)


class FunctionAgent(AgentTable):
    """An agent from `decide(belief) -> action`, with actions numbered from 0 to 63.

    `decide` is called here, on private beliefs from 0 to 1, and never again: the agent keeps only
    the points where the action changes. Any interval at least 1/16384 wide is found.
    """

    def __init__(self, decide: Callable[[float], int]) -> None:
        if not callable(decide):
            raise ValueError(f"decide must be a function from a belief to an action, got {decide!r}")

        def rule(beliefs: Floats) -> Integers:
            return np.array([call("decide", decide, belief, for_action=True) for belief in beliefs.tolist()], np.int64)

        sample = np.linspace(0, 1, min(256, PROBES.get()) + 1)
        first, again = rule(sample), rule(sample[::-1])[::-1]
        if (first != again).any():
            belief = sample[np.argmax(first != again)]
            raise ValueError(f"the agent function must be deterministic, but gave two actions at {belief}")
        points, plans = find_switches(rule, probe_beliefs(PROBES.get()), MAX_SWITCHES)
        super().__init__(_checks.frozen([points]), _checks.frozen([plans]), tuple(range(plans.max() + 1)))
