"""What the report shows of how a policy plays a Memory task: one episode, and its actions by belief.

Every policy of a task meets the same random numbers, and so the same time of the change. The episode is chosen by
that time alone, before any policy has played it, so it flatters none.
"""

import itertools
import math
from typing import Any

import numpy as np

from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.model._nudge import FIRST_NUDGE, STOP, action_of
from anticq_gym.model._packing import PublicGaussian
from anticq_gym.solvers._scoring._batch import spaces_of
from anticq_gym.solvers._scoring._call_policy import Actor, owner_of
from anticq_gym.solvers._scoring._play import Step, play
from anticq_gym.solvers._scoring._sb3_models import with_own_wrappers
from anticq_gym.training._runs._outcome import Record

CANDIDATES = 16
"""The episode is the one among these whose change comes nearest to the median time."""
EPISODES_WITH_NUDGES = 200
"""From these the actions are counted by belief."""
BELIEF_INTERVALS = 40
MEAN_WAITS, MAX_STEPS = 6, 2000
"""Play ends after this many times the mean wait for the change, or after this many steps."""
DIGITS = 5


def never_stop(observations: Any) -> Any:
    return np.zeros(len(observations), np.int64)


def example_of(policy: Any, setup: Setup) -> Record:
    """Return `episode`, and for a task with nudges also `action_counts`: by interval of the belief, and by action."""
    setup = setup.for_scoring()
    has_nudges = setup.action_count > FIRST_NUDGE
    steps = _play(policy, setup, EPISODES_WITH_NUDGES if has_nudges else CANDIDATES)
    record: Record = {"episode": _episode(steps, _typical_episode(setup), setup)}
    if has_nudges:
        record["action_counts"] = _action_counts(steps, setup.action_count)
    return record


def _play(policy: Any, setup: Setup, count: int) -> list[Step]:
    """Play `count` envs until the first episode of each has ended."""
    policy, steps, ended = owner_of(policy), [], np.zeros(count, bool)
    slowest = min(problem.change_rate for problem in setup.pool.problems)
    with Meter.only(None):
        parts = with_own_wrappers(policy, EnvParts(setup))
        actor = Actor(policy, parts.layers, spaces_of(parts)[1], True)
        for step in itertools.islice(play(actor, parts, count, 0), min(math.ceil(MEAN_WAITS / slowest), MAX_STEPS)):
            steps.append(step)
            ended |= step.ends
            if ended.all():
                break
    return steps


def _typical_episode(setup: Setup) -> int:
    steps = _play(never_stop, setup, CANDIDATES)
    changed = np.array([step.after["changed"] != 0 for step in steps])
    times = np.where(changed.any(axis=0), changed.argmax(axis=0) + 1, np.inf)
    rates = np.array([setup.pool.problems[index].change_rate for index in steps[0].before["problem"]])
    return int(np.abs(times * rates - math.log(2)).argmin())


def _actions(step: Step) -> Any:
    """As the env took them, whatever a wrapper made of the policy's own."""
    continuing = [action_of(way) for way in step.after["way"].tolist()]
    return np.where(step.after["steps"] == step.before["steps"], STOP, continuing)


def _episode(steps: list[Step], index: int, setup: Setup) -> Record:
    """The beliefs are from time 0. Action t is taken at belief t, and unless it stops, event t follows."""
    length = next((time + 1 for time, step in enumerate(steps) if step.ends[index]), len(steps))
    actions = [int(_actions(step)[index]) for step in steps[:length]]
    continues = length - (actions[-1] == STOP)
    states = np.array([steps[0].before[index], *(step.after[index] for step in steps[:continues])])
    is_signal = setup.layout.kind is PublicGaussian
    return {
        "problem": int(states["problem"][0]),
        "beliefs": states["belief"].round(DIGITS).tolist(),
        "bins": states["bin"].tolist(),
        "actions": actions,
        "events": (states["reading"].round(DIGITS) if is_signal else states["first_action"])[1:].tolist(),
        "event_kind": "signal" if is_signal else "action",
        "change": int(states["changed"].argmax()) if states["changed"].any() else None,
    }


def _action_counts(steps: list[Step], action_count: int) -> list[list[int]]:
    counts = np.zeros((BELIEF_INTERVALS, action_count), np.int64)
    for step in steps:
        intervals = np.minimum(step.before["belief"] * BELIEF_INTERVALS, BELIEF_INTERVALS - 1).astype(np.int64)
        np.add.at(counts, (intervals, _actions(step)), 1)
    return list(counts.tolist())
