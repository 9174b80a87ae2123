"""Compile a one-stage rule of the private belief to a table."""

from collections.abc import Callable

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._agents._table import AgentTable
from anticq_gym.model._limits import MAX_SWITCHES
from anticq_gym.model._switches import find_switches, probe_beliefs

PROBE_STEPS = 2**14


def scan(rule: Callable[[Floats], Integers], actions: int) -> AgentTable:
    points, plans = find_switches(rule, probe_beliefs(PROBE_STEPS), MAX_SWITCHES)
    return AgentTable._one_stage(points.tolist(), plans.tolist(), actions)
