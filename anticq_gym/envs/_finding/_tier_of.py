"""Which tier and which rung a task is, whatever it has been named."""

import functools

from anticq_gym.envs._setup import Setup
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import NUDGE_LADDER, STREAM_LADDER, as_task, streams_of
from anticq_gym.tasks._tiers import RUNGS, TIERS

GROUPS = {**TIERS, "nudge": list(NUDGE_LADDER)}
"""The words that stand for several tasks."""


@functools.cache
def _rungs() -> dict[tuple[Problem | Family, int], str]:
    return {(as_task(name), streams_of(name)): name for name in RUNGS}


def rung_of(setup: Setup) -> str | None:
    """Which rung of a ladder this is, whatever it has been named."""
    return None if setup.num_problems else _rungs().get((setup.task, setup.streams))


def tier_of(setup: Setup) -> str:
    """The tier sets the budget, and what a result is ranked with. A user's own task counts as basic."""
    rung = rung_of(setup)
    if rung is None:
        return "basic"
    if setup.is_open:
        return "streams" if rung in STREAM_LADDER else "open"
    return "nudge" if rung in NUDGE_LADDER else "hard"


def is_open(setup: Setup) -> bool:
    return setup.is_open
