"""How likely a public event is, and the belief after it. The envs draw events; a detector or a fit is given them.

These work on a lane: one episode in progress, held in one record.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import by_class, inline, unsigned
from anticq_gym.model._filter import (
    gaussian_likelihoods,
    interval_of,
    likelihood_ratio,
    posterior,
    predict,
    second_action,
)
from anticq_gym.model._packing import OneStage, OneStageWithState, PrivateGaussian, PublicGaussian, TwoStage

Lanes = NDArray[Any]

LANE = np.dtype(
    [
        ("key", "u8"),
        ("counter", "u8"),
        ("belief", "f8"),
        ("reading", "f8"),  # The physical state, or a Gaussian signal that is public.
        ("before", "f8"),  # The likelihood of the event in each hidden state.
        ("after", "f8"),
        ("paid", "f8"),  # For nudges, so far in this episode.
        ("steps", "i8"),
        ("delay", "i8"),
        ("problem", "u4"),
        ("region", "u4"),
        ("signal", "u2"),
        ("bin", "u1"),
        ("last_bin", "u1"),
        ("first_action", "u1"),
        ("second_action", "u1"),
        ("way", "u1"),  # How the detector last continued.
        ("changed", "u1"),
        ("ended", "?"),
    ],
    align=True,
)


@inline
def row_of(problems: Any, lane: Any) -> int:
    """The row of the packed arrays for the lane's problem and its way to continue."""
    return unsigned(lane["way"] * problems[0]["problem_count"] + lane["problem"])


@inline
def predicted_belief(packed: Any, lane: Any) -> float:
    return predict(lane["belief"], packed.problems[lane["problem"]]["change_rate"])


@inline
def update_belief(packed: Any, lane: Any) -> None:
    lane["belief"] = posterior(predicted_belief(packed, lane), likelihood_ratio(lane["before"], lane["after"]))


@inline
def _place(starts: Floats, count: int, value: float) -> int:
    """As `interval_of`. Among a few, counting is quicker: the compiler turns a search back into branches."""
    if count > 16:
        return interval_of(starts, 0, count, value)
    place = 0
    for index in range(1, count):
        place += int(starts[unsigned(index)] <= value)
    return place


@inline
def find_region(packed: Any, lane: Any, table: int) -> None:
    """There is a table of regions for each row and bin, in that order."""
    lane["region"] = packed.lookup[table] + _place(packed.edges[table], packed.edges.shape[1], lane["belief"])


@inline
def weigh_move(packed: Any, lane: Any) -> None:
    lane["before"] *= packed.moves[lane["problem"], 0, lane["last_bin"], lane["bin"]]
    lane["after"] *= packed.moves[lane["problem"], 1, lane["last_bin"], lane["bin"]]


@inline
def weigh_reading(packed: PublicGaussian, lane: Any, scratch: Any) -> None:
    """For a public Gaussian signal, only the ratio of the two densities."""
    shift = packed.problems[lane["problem"]]["shift"]
    lane["before"], lane["after"] = math.exp(min(shift * (0.5 * shift - lane["reading"]), 700.0)), 1.0


@inline
def slot_of(lane: Any, memo: Floats) -> int:
    bits = np.float64(lane["belief"]).view(np.int64)
    whose = np.int64(lane["problem"]) ^ (np.int64(lane["way"]) << 4)
    return int((bits ^ (bits >> 13) ^ (bits >> 37) ^ whose) & (len(memo) - 1))


@inline
def remembered_likelihoods(packed: PrivateGaussian, lane: Any, memo: Floats) -> int:
    """Return the slot of `memo` that has them, by action and state, and after them what they are for.

    Episodes keep meeting the same beliefs, and the normal tails are most of a step's cost.
    """
    row, last = row_of(packed.problems, lane), memo.shape[1] - 1
    slot = unsigned(slot_of(lane, memo))
    entry = memo[slot]
    if entry[last, 0] != lane["belief"] or entry[last, 1] != row:
        entry[last, 0], entry[last, 1] = lane["belief"], row
        gaussian_likelihoods(
            packed.starts[packed.lookup[row] : packed.lookup[row + 1]],
            packed.choices[row],
            packed.shares[row],
            packed.problems[row]["shift"],
            predicted_belief(packed, lane),
            entry[:last],
        )
    return slot


@inline
def second_actions(packed: TwoStage, lane: Any, taken: Any) -> None:
    """Fill `taken` with the second action that each signal leads to."""
    row = row_of(packed.problems, lane)
    problem, knots, predicted = packed.problems[row], packed.knots[row], predicted_belief(packed, lane)
    segment = unsigned(_place(knots, problem["knots"] - 1, lane["reading"]))
    position = (lane["reading"] - knots[segment]) / (knots[unsigned(segment + 1)] - knots[segment])
    responses, signals, first_plan = packed.responses[lane["region"]], packed.signals[row], problem["first_plan"]
    for signal in range(len(signals)):
        belief = posterior(predicted, signals[signal, 2])
        taken[signal] = second_action(packed.rewards, first_plan + responses[signal]["plan"], segment, position, belief)


@inline
def weigh_both_actions(packed: TwoStage, lane: Any, taken: Any) -> None:
    responses, signals = packed.responses[lane["region"]], packed.signals[row_of(packed.problems, lane)]
    before, after = 0.0, 0.0
    for signal in range(len(signals)):
        alike = np.float64(
            (responses[signal]["action"] == lane["first_action"]) & (taken[signal] == lane["second_action"])
        )
        before += alike * signals[signal, 0]
        after += alike * signals[signal, 1]
    lane["before"], lane["after"] = before, after


@inline
def _weigh_first_action(packed: Any, lane: Any) -> None:
    lane["before"] = lane["after"] = 0.0
    for signal in range(packed.responses.shape[1]):
        response = packed.responses[lane["region"], signal]
        if response["action"] == lane["first_action"]:
            lane["before"], lane["after"] = response["before"], response["after"]
            return


def _weigh_one_stage(packed: OneStage, lane: Any, scratch: Any) -> None:
    find_region(packed, lane, row_of(packed.problems, lane))
    _weigh_first_action(packed, lane)


def _weigh_with_state(packed: OneStageWithState, lane: Any, scratch: Any) -> None:
    find_region(packed, lane, unsigned(row_of(packed.problems, lane) * packed.moves.shape[2] + lane["last_bin"]))
    _weigh_first_action(packed, lane)
    weigh_move(packed, lane)


def _weigh_two_stage(packed: TwoStage, lane: Any, scratch: Any) -> None:
    find_region(packed, lane, unsigned(row_of(packed.problems, lane) * packed.moves.shape[2] + lane["last_bin"]))
    second_actions(packed, lane, scratch)
    weigh_both_actions(packed, lane, scratch)
    weigh_move(packed, lane)


def _weigh_private_gaussian(packed: PrivateGaussian, lane: Any, scratch: Any) -> None:
    likelihoods = scratch[remembered_likelihoods(packed, lane, scratch)]
    lane["before"], lane["after"] = likelihoods[lane["first_action"], 0], likelihoods[lane["first_action"], 1]


weigh_event = by_class(
    {
        OneStage: _weigh_one_stage,
        OneStageWithState: _weigh_with_state,
        TwoStage: _weigh_two_stage,
        PrivateGaussian: _weigh_private_gaussian,
        PublicGaussian: weigh_reading,
    }
)
"""Set the likelihoods of the event in a lane: its actions, its reading, and its move from `last_bin` to `bin`."""


def make_scratch(packed: Any, actions: int, lanes: int) -> Any:
    """The working space that the functions above take."""
    if isinstance(packed, PrivateGaussian):
        slots = 2 ** min(8 + lanes.bit_length() * 2 // 3, 18 - actions.bit_length())  # `slot_of` needs a power of two.
        return np.full((slots, actions + 1, 2), -1.0)
    return np.zeros(packed.signals.shape[1] + lanes if isinstance(packed, TwoStage) else 0, np.int64)
