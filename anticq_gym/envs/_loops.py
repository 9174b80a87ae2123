"""The kernels that the envs call: the dynamics over one lane or many."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym.envs._dynamics import Lanes, Options, agents_act, begin, raise_alarm, wait
from anticq_gym.envs._observe import Observations, observe_all, observe_belief, observe_event
from anticq_gym.envs._random import start_stream
from anticq_gym.model._checks import Flags, Floats, Integers
from anticq_gym.model._jit import inline, kernel, unsigned
from anticq_gym.model._tables import Tables

BAD_ACTION = -1
AFTER_THE_END = -2


class Scratch(NamedTuple):
    likelihoods: Floats
    beliefs: Floats
    going: NDArray[np.uint32]
    stopping: NDArray[np.uint32]
    starting: NDArray[np.uint32]


def make_scratch(tables: Tables, lanes: int) -> Scratch:
    queues = (np.zeros(lanes, np.uint32) for _ in range(3))
    return Scratch(np.zeros((max(tables.actions, tables.rewards.shape[2]), 2)), np.zeros(lanes), *queues)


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
    tables: Tables, options: Options, lanes: Lanes, likelihoods: Floats, stop: bool, observation: Observations
) -> tuple[float, int, bool]:
    """Return the reward, the delay (-1 until the episode ends), and whether an alarm now is false."""
    lane = lanes[0]
    if stop:
        reward = raise_alarm(tables, options, lane)
    else:
        reward = wait(tables, options, lane)
        agents_act(tables, lanes, (0,), likelihoods)
    if options.memory:
        observe_event(tables, options, lane, observation)
    else:
        observe_belief(lane["belief"], lane["bin"], observation)
    return float(reward), int(lane["delay"]) if lane["ended"] else -1, bool(lane["changed"] == 0)


@kernel
def reset_many(
    tables: Tables,
    options: Options,
    lanes: Lanes,
    scratch: Scratch,
    chosen: Flags,
    observations: Observations,
) -> None:
    for index in range(len(lanes)):
        if chosen[index]:
            begin(options, lanes[index])
    observe_all(tables, options, lanes, scratch.beliefs, observations)


@inline
def _sort(lanes: Lanes, actions: Integers, scratch: Scratch) -> tuple[int, int, int]:
    """Queue the lanes by what they do next, without a branch. Return the queues' lengths."""
    going = stopping = starting = 0
    for index in range(len(lanes)):
        over, stop = int(lanes[index]["ended"]), actions[index]
        scratch.going[unsigned(going)] = index
        scratch.stopping[unsigned(stopping)] = index
        scratch.starting[unsigned(starting)] = index
        going, stopping, starting = going + 1 - (over | stop), stopping + (stop & ~over), starting + over
    return going, stopping, starting


@kernel
def step_many(
    tables: Tables,
    options: Options,
    lanes: Lanes,
    scratch: Scratch,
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

    Each stage runs over all of its lanes before the next begins, because short loops without
    unpredictable branches let the processor work on several lanes at once.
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
    going, stopping, starting = _sort(lanes, actions, scratch)
    for index in scratch.starting[:starting]:
        begin(options, lanes[index])
    for index in scratch.stopping[:stopping]:
        lane = lanes[index]
        rewards[index], terminated[index], ended[index] = raise_alarm(tables, options, lane), True, True
        delays[index], false_alarms[index] = lane["delay"], lane["changed"] == 0
    count = stopping
    for index in scratch.going[:going]:
        lane = lanes[index]
        rewards[index] = wait(tables, options, lane)
        if lane["ended"]:
            truncated[index], ended[index] = True, True
            delays[index], false_alarms[index] = lane["delay"], lane["changed"] == 0
            count += 1
    agents_act(tables, lanes, scratch.going[:going], scratch.likelihoods)
    observe_all(tables, options, lanes, scratch.beliefs, observations)
    return count


@kernel
def observe_beliefs(beliefs: Floats, bin: int, observations: Observations) -> None:
    for index in range(len(beliefs)):
        observe_belief(beliefs[index], bin, observations[index])
