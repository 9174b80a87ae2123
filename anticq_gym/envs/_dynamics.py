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
    posterior,
    predict,
    second_action,
)
from anticq_gym.model._jit import inline, unsigned
from anticq_gym.model._tables import Tables, private_belief, region_of

Lanes = NDArray[Any]

LANE = np.dtype(
    [
        ("key", "u8"),
        ("counter", "u8"),
        ("belief", "f8"),
        ("reading", "f8"),  # The physical state, or a Gaussian signal that is public.
        ("before", "f8"),  # The likelihood of the agent's actions in each hidden state.
        ("after", "f8"),
        ("steps", "i8"),
        ("delay", "i8"),
        ("region", "u4"),
        ("signal", "u1"),
        ("bin", "u1"),
        ("last_bin", "u1"),
        ("first_action", "u1"),
        ("second_action", "u1"),
        ("changed", "u1"),
        ("ended", "?"),
    ],
    align=True,
)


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
def _paid_on(options: Options, lane: Any) -> float:
    return float(lane["changed"]) if options.realized else lane["belief"]


@inline
def raise_alarm(tables: Tables, options: Options, lane: Any) -> float:
    """Stop, and return the reward."""
    lane["ended"] = True
    return tables.false_alarm_cost * (_paid_on(options, lane) - 1.0)


@inline
def wait(tables: Tables, options: Options, lane: Any) -> float:
    """Continue: return the reward, and let the change happen. `agents_act` completes the step."""
    reward = 0.0 - tables.delay_cost * _paid_on(options, lane)
    lane["delay"] += lane["changed"]
    lane["steps"] += 1
    lane["ended"] = lane["steps"] >= options.step_limit
    lane["changed"] |= uniform(lane) < tables.change_rate
    return reward


@inline
def agents_act(tables: Tables, lanes: Lanes, chosen: Any, scratch: Floats) -> None:
    """In each chosen lane one agent acts, and the belief takes in all that becomes public."""
    if tables.shift == 0.0 and not tables.physical:
        for index in chosen:
            _first_stage(tables, lanes[index])
            _update(tables, lanes[index])
        return
    if tables.physical:
        for index in chosen:
            _first_stage(tables, lanes[index])
            _move(tables, lanes[index])
        if len(tables.knots):
            for index in chosen:
                _second_stage(tables, lanes[index], scratch)
        for index in chosen:
            lane = lanes[index]
            lane["before"] *= tables.moves[0, lane["last_bin"], lane["bin"]]
            lane["after"] *= tables.moves[1, lane["last_bin"], lane["bin"]]
    elif tables.reveals_signal:
        for index in chosen:
            _public_gaussian(tables, lanes[index])
    else:
        for index in chosen:
            _private_gaussian(tables, lanes[index], scratch)
    for index in chosen:
        _update(tables, lanes[index])


@inline
def _update(tables: Tables, lane: Any) -> None:
    ratio = likelihood_ratio(lane["before"], lane["after"])
    lane["belief"] = posterior(predict(lane["belief"], tables.change_rate), ratio)


@inline
def _draw(lane: Any, chances: Floats) -> int:
    """Draw an index. Scaling by the total keeps rounding from ever picking an impossible one."""
    if len(chances) == 2:
        return int(chances[0] <= uniform(lane) * (chances[0] + chances[1]))
    total = 0.0
    for chance in chances:
        total += chance
    point, drawn, total = uniform(lane) * total, 0, 0.0
    for chance in chances:
        total += chance
        drawn += int(total <= point)
    return drawn


@inline
def _public_gaussian(tables: Tables, lane: Any) -> None:
    lane["reading"] = normal(lane) + tables.shift * lane["changed"]
    lane["before"] = math.exp(min(tables.shift * (0.5 * tables.shift - lane["reading"]), 700.0))
    lane["after"] = 1.0


@inline
def _private_gaussian(tables: Tables, lane: Any, likelihoods: Floats) -> None:
    predicted = predict(lane["belief"], tables.change_rate)
    gaussian_likelihoods(tables.starts, tables.lookup, tables.shift, predicted, likelihoods)
    lane["first_action"] = _draw(lane, likelihoods[:, lane["changed"]])
    lane["before"], lane["after"] = likelihoods[lane["first_action"], 0], likelihoods[lane["first_action"], 1]


@inline
def _first_stage(tables: Tables, lane: Any) -> None:
    region = unsigned(region_of(tables, lane["bin"], lane["belief"]))
    signal = unsigned(_draw(lane, tables.signal_matrix[lane["changed"]]))
    response = tables.responses[region, signal]
    lane["region"], lane["signal"] = region, signal
    lane["first_action"], lane["before"], lane["after"] = (
        response["action"],
        response["before"],
        response["after"],
    )


@inline
def _move(tables: Tables, lane: Any) -> None:
    bins, lane["last_bin"] = tables.moves.shape[1], lane["bin"]
    if bins > 1:
        lane["bin"] = _draw(lane, tables.moves[lane["changed"], lane["bin"]])
    # The factor keeps rounding from carrying the state into the next bin.
    lane["reading"] = (lane["bin"] + uniform(lane) * (1.0 - 1e-13)) / bins


@inline
def _second_stage(tables: Tables, lane: Any, likelihoods: Floats) -> None:
    """Take the second action, and narrow the likelihoods to the signals that would act the same."""
    predicted = predict(lane["belief"], tables.change_rate)
    knots, matrix = tables.knots, tables.signal_matrix
    segment = unsigned(interval_of(knots, 0, len(knots) - 1, lane["reading"]))
    position = (lane["reading"] - knots[segment]) / (knots[unsigned(segment + 1)] - knots[segment])
    for action in range(tables.rewards.shape[2]):
        likelihoods[action, 0] = likelihoods[action, 1] = 0.0
    taken = 0
    for signal, response in enumerate(tables.responses[lane["region"]]):
        if response["action"] == lane["first_action"]:
            belief = private_belief(matrix, predicted, signal)
            action = second_action(tables.rewards, response["plan"], segment, position, belief)
            likelihoods[unsigned(action), 0] += matrix[0, signal]
            likelihoods[unsigned(action), 1] += matrix[1, signal]
            taken += action * int(signal == lane["signal"])
    lane["second_action"], lane["before"], lane["after"] = taken, likelihoods[taken, 0], likelihoods[taken, 1]
