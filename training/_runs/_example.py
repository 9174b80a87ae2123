"""What the report shows of how a policy plays a Memory task: one episode.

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

from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._nudge import STOP, action_of
from anticq_gym.model._packing import PublicGaussian
from anticq_gym.solvers._scoring._actor import prepare
from anticq_gym.solvers._scoring._play import Step, play
from anticq_gym.training._runs._records import Record

CANDIDATES = 16
"""The episode is the one among these whose change comes nearest to the median time."""
MEAN_WAITS, MAX_STEPS, MAX_STEPS_IN_ALL = 6, 2000, 8000
"""Play ends after so many times the mean wait for the change or so many steps, for each stream, or so many in all."""
DIGITS = 5


def never_stop(observations: Any) -> Any:
    return np.zeros(len(observations), np.int64)


def example_of(policy: Any, setup: Setup) -> Record:
    """Return a record with the `episode`. With several streams, its `streams` have what a single task's episode has."""
    setup = setup.for_scoring()
    streams = _streams(_play(policy, setup), _typical_episode(setup), setup)
    return {"episode": streams[0] if setup.streams == 1 else {"problem": 0, "streams": streams}}


def _play(policy: Any, setup: Setup) -> list[Step]:
    """Play an env for each candidate, until the first episode of each has ended."""
    steps, ended = [], np.zeros(CANDIDATES, bool)
    slowest = min(problem.change_rate for problem in setup.pool.problems)
    most = min(setup.streams * min(math.ceil(MEAN_WAITS / slowest), MAX_STEPS), MAX_STEPS_IN_ALL)
    with Meter.only(None):
        for step in itertools.islice(play(*prepare(policy, EnvParts(setup)), CANDIDATES, 0), most):
            steps.append(step)
            ended |= step.ends
            if ended.all():
                break
    return steps


@functools.lru_cache(maxsize=32)
def _typical_episode(setup: Setup) -> int:
    """With several streams, it is the median of their changes that has to be typical."""
    steps, distances = _play(never_stop, setup), []
    for index in range(CANDIDATES):
        streams = _streams(steps, index, setup)
        times = [math.inf if stream["change"] is None else max(stream["change"], 1) for stream in streams]
        rate = setup.pool.problems[streams[0]["problem"]].change_rate
        distances.append(abs(statistics.median(times) * rate - math.log(2)))
    return int(np.argmin(distances))


def _streams(steps: list[Step], index: int, setup: Setup) -> list[Record]:
    """The first episode of one env, stream by stream."""
    length = next((time + 1 for time, step in enumerate(steps) if step.ends[index]), len(steps))
    shown, before, after = np.zeros(length, np.int64), np.zeros(length, LANE), np.zeros(length, LANE)
    for time, step in enumerate(steps[:length]):
        shown[time], before[time], after[time] = step.streams[index], step.before[index], step.after[index]
    return [_stream(before[shown == stream], after[shown == stream], setup) for stream in range(setup.streams)]


def _stream(before: Lanes, after: Lanes, setup: Setup) -> Record:
    """The beliefs are from time 0. Action t is taken at belief t, and unless it stops, event t follows."""
    # The actions are read as the env took them, whatever a wrapper made of the policy's own.
    continuing = np.array([action_of(way) for way in after["way"].tolist()], np.int64)
    actions = np.where(after["steps"] == before["steps"], STOP, continuing)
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
