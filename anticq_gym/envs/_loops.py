"""The kernels that the envs call: the dynamics over one lane or many."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import inline, kernel, unsigned
from anticq_gym.envs._dynamics import Options, agents_act, begin, carry_on, raise_alarm
from anticq_gym.envs._observe import Observations, observe_all, observe_belief, observe_one, scaled_log_odds
from anticq_gym.model._events import Lanes
from anticq_gym.model._nudge import STOP
from anticq_gym.model._packing import Packed

BAD_ACTION = -1
AFTER_THE_END = -2
Outputs = tuple[Observations, Floats, Flags, Integers, Flags]
"""The observations, rewards, terminations, delays and false alarms of a step of many envs."""


class Workspace(NamedTuple):
    """What the kernels of a vector env work with, besides its lanes."""

    contexts: Observations
    restarts: bool
    """Whether a step resets the envs whose episodes had ended."""
    events: Any
    beliefs: Floats
    going: NDArray[np.uint32]
    stopping: NDArray[np.uint32]
    starting: NDArray[np.uint32]


@kernel
def reset_one(problems: Any, options: Options, lanes: Lanes, observation: Observations) -> None:
    begin(problems, lanes[0])
    observe_one(problems, options, lanes[0], observation)


@kernel
def step_one(
    packed: Packed, options: Options, lanes: Lanes, scratch: Any, action: int, observation: Observations
) -> tuple[float, bool]:
    """Return the reward, and whether the episode has ended. A continue that reaches the limit is followed by a stop."""
    lane, reward = lanes[0], 0.0
    if action != STOP:
        reward = carry_on(packed.problems, options, lane, action)
        agents_act(packed, lanes, (0,), scratch)
    if action == STOP or lane["steps"] >= options.step_limit:
        reward += raise_alarm(packed.problems, options, lane)
    observe_one(packed.problems, options, lane, observation)
    return float(reward), bool(lane["ended"])


@kernel
def reset_many(
    problems: Any, options: Options, lanes: Lanes, work: Workspace, chosen: Flags, observations: Observations
) -> None:
    for index in range(len(lanes)):
        if chosen[index]:
            begin(problems, lanes[index])
    observe_all(problems, options, work.contexts, lanes, work.beliefs, observations)


@inline
def refusal(options: Options, episodes: Any, restart: bool, actions: Integers) -> int:
    """The error code for a step that cannot be taken, or 0. `episodes` has a record for each env."""
    refused = False
    for index in range(len(episodes)):
        refused |= (actions[index] < 0) | (actions[index] >= options.action_count)
    if refused:
        return BAD_ACTION
    if not restart:
        for index in range(len(episodes)):
            if episodes[index]["ended"]:
                return AFTER_THE_END
    return 0


@inline
def _sort(lanes: Lanes, actions: Integers, work: Workspace) -> tuple[int, int, int]:
    """Queue the lanes by what they do next, without a branch. Return the queues' lengths."""
    going = stopping = starting = 0
    for index in range(len(lanes)):
        over, stop = int(lanes[index]["ended"]), int(actions[index] == STOP)
        work.going[unsigned(going)] = index
        work.stopping[unsigned(stopping)] = index
        work.starting[unsigned(starting)] = index
        going, stopping, starting = going + 1 - (over | stop), stopping + (stop & ~over), starting + over
    return going, stopping, starting


@kernel
def step_many(
    packed: Packed, options: Options, lanes: Lanes, work: Workspace, actions: Integers, outputs: Outputs
) -> int:
    """Step every lane, into outputs that hold zeros.

    Returns how many episodes ended, or an error code before anything has changed.

    Each stage runs over all of its lanes before the next begins, because short loops without
    unpredictable branches let the processor work on several lanes at once.
    """
    observations, rewards, terminated, delays, false_alarms = outputs
    code = refusal(options, lanes, work.restarts, actions)
    if code != 0:
        return code
    going, stopping, starting = _sort(lanes, actions, work)
    for index in work.starting[:starting]:
        begin(packed.problems, lanes[index])
    for index in work.going[:going]:
        rewards[index] = carry_on(packed.problems, options, lanes[index], actions[index])
        if lanes[index]["steps"] >= options.step_limit:
            work.stopping[unsigned(stopping)] = index
            stopping += 1
    agents_act(packed, lanes, work.going[:going], work.events)
    for index in work.stopping[:stopping]:
        lane = lanes[index]
        rewards[index] += raise_alarm(packed.problems, options, lane)
        terminated[index], delays[index], false_alarms[index] = True, lane["delay"], lane["changed"] == 0
    observe_all(packed.problems, options, work.contexts, lanes, work.beliefs, observations)
    return stopping


@kernel
def observe_beliefs(beliefs: Floats, bin: int, bin_column: int, observations: Observations) -> None:
    for index in range(len(beliefs)):
        observe_belief(beliefs[index], scaled_log_odds(beliefs[index]), bin, bin_column, observations[index])
