"""What the detector sees. Every function writes into observations that hold zeros, but for a context."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import inline, unsigned
from anticq_gym.envs._dynamics import Options
from anticq_gym.model._events import Lanes

Observations = NDArray[np.float32]

LOG_ODDS_RANGE = 10.0
_FRACTION_BITS, _BITS_OF_ONE = 2**52 - 1, 1023 << 52


@inline
def scaled_log_odds(belief: float) -> float:
    """Good to float32. Unlike a call to `log`, this arithmetic runs on several lanes in one instruction.

    With `log`, a step of 64 belief envs takes an eighth longer, and one of thousands up to twice as long.
    """
    top, bottom = np.float64(belief).view(np.int64), np.float64(1.0 - belief).view(np.int64)
    exponent = (top >> 52) - (bottom >> 52)
    one = np.int64(top & _FRACTION_BITS | _BITS_OF_ONE).view(np.float64)
    two = np.int64(bottom & _FRACTION_BITS | _BITS_OF_ONE).view(np.float64)
    z = (one - two) / (one + two)  # At most 1/3 in size, and log(one / two) is 2 artanh(z).
    w = z * z
    series = 1 + w * (1 / 3 + w * (1 / 5 + w * (1 / 7 + w * (1 / 9 + w * (1 / 11 + w * (1 / 13 + w * (1 / 15)))))))
    return min(max((2 * z * series + exponent * math.log(2.0)) * (1 / LOG_ODDS_RANGE), -1.0), 1.0)


@inline
def observe_belief(belief: float, log_odds: float, bin: int, bin_column: int, observation: Observations) -> None:
    observation[0], observation[1] = belief, log_odds
    if bin_column:
        observation[unsigned(bin_column + bin)] = 1.0


@inline
def observe_event(problems: Any, options: Options, lane: Any, observation: Observations) -> None:
    """At the start nobody has acted, and every entry stays zero."""
    acted = np.float32(lane["steps"] > 0)
    observation[lane["first_action"]] = acted
    if options.second_column:
        observation[unsigned(options.second_column + lane["second_action"])] = acted
    if options.reading_column:
        scaled = min(max(lane["reading"] / problems[lane["problem"]]["reading_scale"], -1.0), 1.0)
        observation[unsigned(options.reading_column)] = scaled * acted + 0.0
    if options.bin_column:
        observation[unsigned(options.bin_column + lane["bin"])] = acted
    if options.way_column:
        observation[unsigned(options.way_column + lane["way"])] = acted


@inline
def observe_one(problems: Any, options: Options, lane: Any, observation: Observations) -> None:
    if options.memory:
        observe_event(problems, options, lane, observation)
    else:
        observe_belief(lane["belief"], scaled_log_odds(lane["belief"]), lane["bin"], options.bin_column, observation)


@inline
def observe_all(
    problems: Any, options: Options, contexts: Observations, lanes: Lanes, scratch: Floats, observations: Observations
) -> None:
    size = contexts.shape[1]
    if size > 0:
        column = observations.shape[1] - size
        for index in range(len(lanes)):
            for entry in range(size):
                observations[index, unsigned(column + entry)] = contexts[lanes[index]["problem"], entry]
    if options.memory:
        for index in range(len(lanes)):
            observe_event(problems, options, lanes[index], observations[index])
        return
    for index in range(len(lanes)):
        scratch[index] = lanes[index]["belief"]
    for index in range(len(lanes)):
        scratch[index] = scaled_log_odds(scratch[index])
    for index in range(len(lanes)):
        lane = lanes[index]
        observe_belief(lane["belief"], scratch[index], lane["bin"], options.bin_column, observations[index])
