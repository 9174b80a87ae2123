"""What the detector sees. Every function writes into observations that hold zeros."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anticq_gym.envs._dynamics import Lanes, Options
from anticq_gym.model._checks import Floats
from anticq_gym.model._jit import inline
from anticq_gym.model._tables import Tables

Observations = NDArray[np.float32]

LOG_ODDS_RANGE = 10.0
SIGNAL_MARGIN = 6.0
"""A public Gaussian signal is clipped this many standard deviations beyond the shift."""
_FRACTION_BITS, _BITS_OF_ONE = 2**52 - 1, 1023 << 52


@inline
def _scaled_log_odds(belief: float) -> float:
    """Good to float32. Unlike a call to `log`, this arithmetic runs on several lanes in one instruction."""
    top, bottom = np.float64(belief).view(np.int64), np.float64(1.0 - belief).view(np.int64)
    exponent = (top >> 52) - (bottom >> 52)
    one = np.int64(top & _FRACTION_BITS | _BITS_OF_ONE).view(np.float64)
    two = np.int64(bottom & _FRACTION_BITS | _BITS_OF_ONE).view(np.float64)
    z = (one - two) / (one + two)  # At most 1/3 in size, and log(one / two) is 2 artanh(z).
    w = z * z
    series = 1 + w * (1 / 3 + w * (1 / 5 + w * (1 / 7 + w * (1 / 9 + w * (1 / 11 + w * (1 / 13 + w * (1 / 15)))))))
    return min(max((2 * z * series + exponent * math.log(2.0)) * (1 / LOG_ODDS_RANGE), -1.0), 1.0)


@inline
def observe_belief(belief: float, bin: int, observation: Observations) -> None:
    _write(belief, _scaled_log_odds(belief), bin, observation)


@inline
def _write(belief: float, scaled_log_odds: float, bin: int, observation: Observations) -> None:
    observation[0], observation[1] = belief, scaled_log_odds
    if len(observation) > 2:
        observation[2 + bin] = 1.0


@inline
def observe_event(tables: Tables, options: Options, lane: Any, observation: Observations) -> None:
    if lane["steps"] > 0:
        observation[lane["first_action"]] = 1.0
        column = tables.actions
        if len(tables.knots):
            observation[column + lane["second_action"]] = 1.0
            column += tables.rewards.shape[2]
        if tables.physical:
            observation[column] = lane["reading"]
            if tables.moves.shape[1] > 1:
                observation[column + 1 + lane["bin"]] = 1.0
        elif tables.reveals_signal and tables.shift > 0.0:
            scaled = options.signal_sign * lane["reading"] / (tables.shift + SIGNAL_MARGIN)
            observation[column] = min(max(scaled, -1.0), 1.0)


@inline
def observe_all(tables: Tables, options: Options, lanes: Lanes, scratch: Floats, observations: Observations) -> None:
    if options.memory:
        for index in range(len(lanes)):
            observe_event(tables, options, lanes[index], observations[index])
        return
    for index in range(len(lanes)):
        scratch[index] = lanes[index]["belief"]
    for index in range(len(lanes)):
        scratch[index] = _scaled_log_odds(scratch[index])
    for index in range(len(lanes)):
        _write(lanes[index]["belief"], scratch[index], lanes[index]["bin"], observations[index])
