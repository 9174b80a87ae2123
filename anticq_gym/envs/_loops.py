"""The kernels that the envs call: the dynamics over one lane or many."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from anticq_gym.envs._dynamics import Observations, Options, act, begin, observe, observe_belief
from anticq_gym.envs._random import start_stream
from anticq_gym.model._checks import Floats, Integers
from anticq_gym.model._jit import kernel
from anticq_gym.model._tables import Tables

Flags = NDArray[np.bool_]
Lanes = NDArray[Any]

BAD_ACTION = -1
AFTER_THE_END = -2


@kernel
def seed_lanes(lanes: Lanes, chosen: Integers, seeds: NDArray[np.uint64]) -> None:
    for index in range(len(chosen)):
        start_stream(lanes[chosen[index]], seeds[index])


@kernel
def reset_one(options: Options, lanes: Lanes, observation: Observations) -> None:
    lane = lanes[0]
    begin(options, lane)
    if not options.memory:
        observe_belief(lane["belief"], lane["bin"], observation)


@kernel
def step_one(
    tables: Tables, options: Options, lanes: Lanes, scratch: Floats, stop: bool, observation: Observations
) -> tuple[float, int, bool]:
    """Return the reward, the delay (-1 until the episode ends), and whether an alarm now is false."""
    lane = lanes[0]
    reward = act(tables, options, lane, stop, scratch)
    observe(tables, options, lane, observation)
    return float(reward), int(lane["delay"]) if lane["ended"] else -1, bool(lane["changed"] == 0)


@kernel
def reset_many(
    tables: Tables, options: Options, lanes: Lanes, chosen: Flags, observations: Observations
) -> None:
    for index in range(len(lanes)):
        if chosen[index]:
            begin(options, lanes[index])
        observe(tables, options, lanes[index], observations[index])


@kernel
def step_many(
    tables: Tables,
    options: Options,
    lanes: Lanes,
    scratch: Floats,
    restart: bool,
    actions: Integers,
    observations: Observations,
    rewards: Floats,
    terminated: Flags,
    truncated: Flags,
    delays: Integers,
    false_alarms: Flags,
    ended: Flags,
) -> int:
    """Step every lane, into outputs that hold zeros; with `restart`, reset those that had ended.

    Returns how many episodes ended, or an error code before anything has changed.
    """
    bits = 0
    for index in range(len(lanes)):
        bits |= actions[index]
    if bits >> 1:
        return BAD_ACTION
    if not restart:
        for index in range(len(lanes)):
            if lanes[index]["ended"]:
                return AFTER_THE_END
    count = 0
    for index in range(len(lanes)):
        lane = lanes[index]
        if lane["ended"]:
            begin(options, lane)
        else:
            stop = actions[index] == 1
            rewards[index] = act(tables, options, lane, stop, scratch)
            if lane["ended"]:
                terminated[index], truncated[index], ended[index] = stop, not stop, True
                delays[index], false_alarms[index] = lane["delay"], lane["changed"] == 0
                count += 1
        observe(tables, options, lane, observations[index])
    return count


@kernel
def observe_beliefs(beliefs: Floats, bin: int, observations: Observations) -> None:
    for index in range(len(beliefs)):
        observe_belief(beliefs[index], bin, observations[index])
