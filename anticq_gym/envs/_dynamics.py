"""The paper's Protocol 1, written once. A lane is one episode in progress, held in one record."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym.envs._random import normal, uniform
from anticq_gym.model._checks import Floats
from anticq_gym.model._filter import (
    gaussian_likelihoods,
    interval_of,
    likelihood_ratio,
    log_odds,
    posterior,
    predict,
    second_action,
)
from anticq_gym.model._jit import inline
from anticq_gym.model._tables import Tables, private_belief, region_of

Observations = NDArray[np.float32]

LANE = np.dtype(
    [
        ("key", "u8"),
        ("counter", "u8"),
        ("belief", "f8"),
        ("reading", "f8"),  # The physical state, or a Gaussian signal that is public.
        ("steps", "i8"),
        ("delay", "i8"),
        ("bin", "i4"),
        ("first_action", "i2"),
        ("second_action", "i2"),
        ("changed", "i1"),
        ("ended", "?"),
    ],
    align=True,
)
LOG_ODDS_RANGE = 10.0
SIGNAL_MARGIN = 6.0
"""A public Gaussian signal is clipped this many standard deviations beyond the shift."""


class Options(NamedTuple):
    """What an env adds to the problem's tables."""

    initial_belief: float
    """Negative for a uniform draw."""
    initial_bin: int
    step_limit: int
    memory: bool
    realized: bool
    signal_sign: float


@inline
def begin(options: Options, lane: Any) -> None:
    belief = options.initial_belief if options.initial_belief >= 0.0 else uniform(lane)
    lane["belief"] = belief
    lane["changed"] = belief > 0.0 and uniform(lane) < belief
    lane["bin"] = options.initial_bin
    lane["steps"] = 0
    lane["delay"] = 0
    lane["ended"] = False


@inline
def act(tables: Tables, options: Options, lane: Any, stop: bool, scratch: Floats) -> float:
    """Take the detector's action and return its reward."""
    changed = float(lane["changed"]) if options.realized else lane["belief"]
    if stop:
        lane["ended"] = True
        return tables.false_alarm_cost * (changed - 1.0)
    lane["delay"] += lane["changed"]
    lane["steps"] += 1
    lane["ended"] = lane["steps"] >= options.step_limit
    lane["changed"] |= uniform(lane) < tables.change_rate
    predicted = predict(lane["belief"], tables.change_rate)
    if tables.shift == 0.0:
        ratio = _finite_agent(tables, lane, predicted)
    elif tables.reveals_signal:
        lane["reading"] = normal(lane) + tables.shift * lane["changed"]
        ratio = math.exp(min(tables.shift * (0.5 * tables.shift - lane["reading"]), 700.0))
    else:
        ratio = _gaussian_agent(tables, lane, predicted, scratch)
    lane["belief"] = posterior(predicted, ratio)
    return 0.0 - tables.delay_cost * changed


@inline
def _draw(lane: Any, chances: Floats) -> int:
    """Draw an index. Scaling by the total keeps rounding from ever picking an impossible one."""
    total = 0.0
    for index in range(len(chances)):
        total += chances[index]
    point, drawn, total = uniform(lane) * total, 0, 0.0
    for index in range(len(chances) - 1):
        total += chances[index]
        drawn += int(total <= point)
    return drawn


@inline
def _gaussian_agent(tables: Tables, lane: Any, predicted: float, likelihoods: Floats) -> float:
    gaussian_likelihoods(tables.starts, tables.index, tables.shift, predicted, likelihoods)
    action = _draw(lane, likelihoods[:, lane["changed"]])
    lane["first_action"] = action
    return likelihood_ratio(likelihoods[action, 0], likelihoods[action, 1])


@inline
def _finite_agent(tables: Tables, lane: Any, predicted: float) -> float:
    """Let one agent act, and return the likelihood ratio of all that becomes public."""
    bin = lane["bin"]
    region = region_of(tables, bin, lane["belief"])
    signal = _draw(lane, tables.signal_matrix[lane["changed"]])
    response = tables.responses[region, signal]
    lane["first_action"] = response["action"]
    before, after = response["before"], response["after"]
    if not tables.physical:
        return likelihood_ratio(before, after)
    bins = tables.moves.shape[1]
    new_bin = _draw(lane, tables.moves[lane["changed"], bin]) if bins > 1 else 0
    lane["bin"] = new_bin
    lane["reading"] = (new_bin + uniform(lane) * (1.0 - 1e-13)) / bins
    if len(tables.knots):
        before, after = _second_stage(tables, lane, predicted, region, signal)
    return likelihood_ratio(before * tables.moves[0, bin, new_bin], after * tables.moves[1, bin, new_bin])


@inline
def _second_stage(tables: Tables, lane: Any, predicted: float, region: int, signal: int) -> tuple[float, float]:
    """Take the second action. Return the chance, in each state, of the signals that would act the same."""
    knots, matrix = tables.knots, tables.signal_matrix
    segment = interval_of(knots, 0, len(knots) - 1, lane["reading"])
    position = (lane["reading"] - knots[segment]) / (knots[segment + 1] - knots[segment])
    plan, belief = tables.responses[region, signal]["plan"], private_belief(matrix, predicted, signal)
    action = second_action(tables.rewards, plan, segment, position, belief)
    lane["second_action"] = action
    before = after = 0.0
    for other in range(matrix.shape[1]):
        response = tables.responses[region, other]
        if response["action"] == lane["first_action"]:
            belief = private_belief(matrix, predicted, other)
            alike = second_action(tables.rewards, response["plan"], segment, position, belief) == action
            before += alike * matrix[0, other]
            after += alike * matrix[1, other]
    return before, after


@inline
def observe_belief(belief: float, bin: int, observation: Observations) -> None:
    """Write into an observation that holds zeros."""
    observation[0] = belief
    observation[1] = -1.0 if belief <= 0.0 else min(max(log_odds(belief) * (1 / LOG_ODDS_RANGE), -1.0), 1.0)
    if len(observation) > 2:
        observation[2 + bin] = 1.0


@inline
def observe(tables: Tables, options: Options, lane: Any, observation: Observations) -> None:
    """Write into an observation that holds zeros."""
    if not options.memory:
        observe_belief(lane["belief"], lane["bin"], observation)
    elif lane["steps"] > 0:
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
