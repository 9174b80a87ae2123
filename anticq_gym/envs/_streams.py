"""Several independent copies of a task, which take turns in one episode.

Each stream is a lane of its own, which `_dynamics.py` steps just as in the single task. This layer only chooses which
stream is shown, ends the episode, and adds its columns to the observation. The kernels take the same arguments as
those of `_loops.py`, with a `Streams` in place of the lanes.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Flags, Integers
from anticq_gym._support._jit import inline, kernel, unsigned
from anticq_gym.envs._dynamics import Options, agents_act, begin, carry_on, fork, raise_alarm, uniform
from anticq_gym.envs._loops import Outputs, Workspace, refusal
from anticq_gym.envs._observe import Observations, observe_one
from anticq_gym.model._events import Lanes
from anticq_gym.model._nudge import STOP
from anticq_gym.model._packing import Packed
from anticq_gym.tasks._table import MAX_STREAMS

TURNS = np.dtype(
    [
        ("key", "u8"),  # This generator draws the order of the streams, and seeds each stream's own at a reset.
        ("counter", "u8"),
        ("steps", "i8"),  # In all streams together, stops included.
        ("shown", "i8"),
        ("live_count", "i8"),
        ("ended", "?"),
        ("live", "u1", MAX_STREAMS),  # 1 until the stream is stopped.
        ("last_shown", "f4", MAX_STREAMS),  # Each stream's belief as it was last shown.
    ],
    align=True,
)
"""What one env knows of its episode as a whole."""


class Streams(NamedTuple):
    """The state of some envs. Stream j of env i is lane `i * size + j`."""

    lanes: Lanes
    turns: NDArray[Any]
    size: int


@inline
def added_columns(streams: int, memory: bool) -> int:
    """The shown stream one-hot, a flag for each live stream and, on a belief task, each belief as last shown."""
    return 2 * streams if memory else 3 * streams


@inline
def _shown_lane(streams: Streams, env: int) -> int:
    return unsigned(env * streams.size + streams.turns[env]["shown"])


@inline
def _begin(problems: Any, streams: Streams, env: int) -> None:
    turns = streams.turns[env]
    turns["steps"], turns["shown"], turns["live_count"], turns["ended"] = 0, 0, streams.size, False
    for stream in range(streams.size):
        lane = streams.lanes[env * streams.size + stream]
        fork(turns, lane)
        begin(problems, lane)
        turns["live"][stream], turns["last_shown"][stream] = 1, 0.0


@inline
def _draw_live(turns: Any, size: int) -> int:
    """The draw reads nothing but which streams the detector has stopped, so the order tells nothing else."""
    rank, live_so_far, drawn = int(uniform(turns) * turns["live_count"]), 0, 0
    for stream in range(size):
        live_so_far += int(turns["live"][stream])
        drawn += int(live_so_far <= rank)
    return drawn


@inline
def _stop(problems: Any, options: Options, streams: Streams, env: int, stream: int) -> float:
    turns = streams.turns[env]
    turns["live"][stream], turns["last_shown"][stream] = 0, 0.0
    turns["live_count"] -= 1
    return raise_alarm(problems, options, streams.lanes[env * streams.size + stream])


@inline
def _end_turn(problems: Any, options: Options, streams: Streams, env: int, action: int) -> float:
    """Stop the shown stream if asked to, and every live one at the limit. Draw the next, and return the stops' reward.

    After a continue, the shown stream's agent must already have acted.
    """
    turns, reward = streams.turns[env], 0.0
    turns["steps"] += 1
    if action == STOP:
        reward = _stop(problems, options, streams, env, turns["shown"])
    if turns["steps"] >= options.step_limit:
        for stream in range(streams.size):
            if turns["live"][stream]:
                reward += _stop(problems, options, streams, env, stream)
    turns["ended"] = turns["live_count"] == 0
    if not turns["ended"]:
        turns["shown"] = _draw_live(turns, streams.size)
    return reward


@inline
def _show(problems: Any, options: Options, streams: Streams, env: int, observation: Observations) -> None:
    turns, lane, size = streams.turns[env], streams.lanes[_shown_lane(streams, env)], streams.size
    observe_one(problems, options, lane, observation)
    first = len(observation) - added_columns(size, options.memory)
    observation[unsigned(first + turns["shown"])] = 1.0
    for stream in range(size):
        observation[unsigned(first + size + stream)] = turns["live"][stream]
    if not options.memory and turns["live_count"] > 0:
        turns["last_shown"][turns["shown"]] = lane["belief"]
        for stream in range(size):
            observation[unsigned(first + 2 * size + stream)] = turns["last_shown"][stream]


@kernel
def reset_one(problems: Any, options: Options, streams: Streams, observation: Observations) -> None:
    _begin(problems, streams, 0)
    _show(problems, options, streams, 0, observation)


@kernel
def step_one(
    packed: Packed, options: Options, streams: Streams, scratch: Any, action: int, observation: Observations
) -> tuple[float, bool]:
    acting, reward = _shown_lane(streams, 0), 0.0
    if action != STOP:
        reward = carry_on(packed.problems, options, streams.lanes[acting], action)
        agents_act(packed, streams.lanes, (acting,), scratch)
    reward += _end_turn(packed.problems, options, streams, 0, action)
    _show(packed.problems, options, streams, 0, observation)
    return float(reward), bool(streams.turns[0]["ended"])


@kernel
def reset_many(
    problems: Any, options: Options, streams: Streams, work: Workspace, chosen: Flags, observations: Observations
) -> None:
    for env in range(len(streams.turns)):
        if chosen[env]:
            _begin(problems, streams, env)
        _show(problems, options, streams, env, observations[env])


@kernel
def step_many(
    packed: Packed, options: Options, streams: Streams, work: Workspace, actions: Integers, outputs: Outputs
) -> int:
    """`delays` and `false_alarms` have a column for each stream."""
    observations, rewards, terminated, delays, false_alarms = outputs
    code = refusal(options, streams.turns, work.restarts, actions)
    if code != 0:
        return code
    going = endings = 0
    for env in range(len(streams.turns)):
        work.going[unsigned(going)] = env
        going += int((actions[env] != STOP) & ~streams.turns[env]["ended"])
    for place, env in enumerate(work.going[:going]):
        work.going[place] = acting = _shown_lane(streams, env)
        rewards[env] = carry_on(packed.problems, options, streams.lanes[acting], actions[env])
    agents_act(packed, streams.lanes, work.going[:going], work.events)
    for env in range(len(streams.turns)):
        if streams.turns[env]["ended"]:
            _begin(packed.problems, streams, env)
        else:
            rewards[env] += _end_turn(packed.problems, options, streams, env, actions[env])
        if streams.turns[env]["ended"]:
            terminated[env], endings = True, endings + 1
            for stream in range(streams.size):
                lane = streams.lanes[env * streams.size + stream]
                delays[env, stream], false_alarms[env, stream] = lane["delay"], lane["changed"] == 0
    # This loop has no branch, so it fetches many lanes into the processor's cache at once, each from end to end.
    for env in range(len(streams.turns)):
        lane = streams.lanes[_shown_lane(streams, env)]
        work.beliefs[env] = lane["key"] + lane["changed"]
    for env in range(len(streams.turns)):
        _show(packed.problems, options, streams, env, observations[env])
    return endings
