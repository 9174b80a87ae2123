"""Compile a one-stage rule of the private belief to a table."""

from collections.abc import Callable

from anticq_gym.model import _checks
from anticq_gym.model._agents._table import AgentTable
from anticq_gym.model._checks import MAX_SWITCHES, Floats, Integers
from anticq_gym.model._switches import find_switches, probe_beliefs

PROBE_STEPS = 2**14


def one_shot(rule: Callable[[Floats], Integers], actions: int, steps: int) -> AgentTable:
    points, plans = find_switches(rule, probe_beliefs(steps), MAX_SWITCHES)
    return AgentTable(_checks.frozen([points]), _checks.frozen([plans]), tuple(range(actions)))
