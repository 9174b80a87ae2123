"""What the report shows of how a policy plays a Memory task: one episode, and its actions by belief.

Every policy of a task meets the same random numbers, and so the same time of the change. The episode is chosen by
that time alone, before any policy has played it, so it flatters none. Each stream has random numbers of its own, so
its events too are the same for all policies, in whatever order they meet the streams.
"""

import functools
import itertools
import math
import statistics
from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._nudge import FIRST_NUDGE, STOP, action_of
from anticq_gym.model._packing import PublicGaussian
from anticq_gym.solvers._scoring._call_policy import prepare
from anticq_gym.solvers._scoring._play import Step, play
from anticq_gym.training._runs._outcome import Record

CANDIDATES = 16
"""The episode is the one among these whose change comes nearest to the median time."""
EPISODES_WITH_NUDGES = 200
"""From these the actions are counted by belief."""
BELIEF_INTERVALS = 40
MEAN_WAITS, MAX_STEPS, MAX_STEPS_IN_ALL = 6, 2000, 8000
"""Play ends after so many times the mean wait for the change or so many steps, for each stream, or so many in all."""
DIGITS = 5


def never_stop(observations: Any) -> Any:
    return np.zeros(len(observations), np.int64)


def example_of(policy: Any, setup: Setup) -> Record:
    """Return `episode`, and for a task with nudges also `action_counts`: by interval of the belief, and by action.

    With several streams, `episode["streams"]` has for each of them what a single task's `episode` has.
    """
    setup = setup.for_scoring()
    has_nudges = setup.action_count > FIRST_NUDGE
    steps = _play(policy, setup, max(EPISODES_WITH_NUDGES // setup.streams, CANDIDATES) if has_nudges else CANDIDATES)
    streams = _streams(steps, _typical_episode(setup), setup)
    record: Record = {"episode": streams[0] if setup.streams == 1 else {"problem": 0, "streams": streams}}
    if has_nudges:
        record["action_counts"] = _action_counts(steps, setup.action_count)
    return record


def _play(policy: Any, setup: Setup, count: int) -> list[Step]:
    """Play `count` envs until the first episode of each has ended."""
    steps, ended = [], np.zeros(count, bool)
    slowest = min(problem.change_rate for problem in setup.pool.problems)
    most = min(setup.streams * min(math.ceil(MEAN_WAITS / slowest), MAX_STEPS), MAX_STEPS_IN_ALL)
    with Meter.only(None):
        for step in itertools.islice(play(*prepare(policy, EnvParts(setup)), count, 0), most):
            steps.append(step)
            ended |= step.ends
            if ended.all():
                break
    return steps


@functools.lru_cache(maxsize=32)
def _typical_episode(setup: Setup) -> int:
    """With several streams, it is the median of their changes that has to be typical."""
    steps, distances = _play(never_stop, setup, CANDIDATES), []
    for index in range(CANDIDATES):
        streams = _streams(steps, index, setup)
        times = [math.inf if stream["change"] is None else max(stream["change"], 1) for stream in streams]
        rate = setup.pool.problems[streams[0]["problem"]].change_rate
        distances.append(abs(statistics.median(times) * rate - math.log(2)))
    return int(np.argmin(distances))


def _actions(before: Lanes, after: Lanes) -> Integers:
    """As the env took them, whatever a wrapper made of the policy's own."""
    continuing = np.array([action_of(way) for way in after["way"].tolist()], np.int64)
    return np.where(after["steps"] == before["steps"], STOP, continuing)


def _streams(steps: list[Step], index: int, setup: Setup) -> list[Record]:
    """The first episode of one env, stream by stream."""
    length = next((time + 1 for time, step in enumerate(steps) if step.ends[index]), len(steps))
    shown, before, after = np.zeros(length, np.int64), np.zeros(length, LANE), np.zeros(length, LANE)
    for time, step in enumerate(steps[:length]):
        shown[time], before[time], after[time] = step.streams[index], step.before[index], step.after[index]
    return [_stream(before[shown == stream], after[shown == stream], setup) for stream in range(setup.streams)]


def _stream(before: Lanes, after: Lanes, setup: Setup) -> Record:
    """The beliefs are from time 0. Action t is taken at belief t, and unless it stops, event t follows."""
    actions = _actions(before, after)
    states = np.concatenate([before[:1], after[actions != STOP]])
    is_signal = setup.layout.kind is PublicGaussian
    return {
        "problem": int(states["problem"].max(initial=0)),
        "beliefs": states["belief"].round(DIGITS).tolist(),
        "bins": states["bin"].tolist(),
        "actions": actions.tolist(),
        "events": (states["reading"].round(DIGITS) if is_signal else states["first_action"])[1:].tolist(),
        "event_kind": "signal" if is_signal else "action",
        "change": int(states["changed"].argmax()) if states["changed"].any() else None,
    }


def _action_counts(steps: list[Step], action_count: int) -> list[list[int]]:
    counts = np.zeros((BELIEF_INTERVALS, action_count), np.int64)
    for step in steps:
        intervals = np.minimum(step.before["belief"] * BELIEF_INTERVALS, BELIEF_INTERVALS - 1).astype(np.int64)
        np.add.at(counts, (intervals, _actions(step.before, step.after)), 1)
    return list(counts.tolist())
