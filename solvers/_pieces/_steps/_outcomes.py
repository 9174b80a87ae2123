"""What can become public in one step, from the two ends of a cell.

An outcome's likelihoods are given at both ends and taken as linear in between. How far the truth
can stray from that is reported too: as `bend`, for each outcome and state, or as `loose`, the chance
that the agent acts otherwise than the linear account says.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import inline, subroutine
from anticq_gym.model._filter import (
    likelihood_ratio,
)
from anticq_gym.model._tables import Tables

OUTCOME = np.dtype(
    [
        ("bin", "i8"),
        ("signals", "u8"),  # The set of signals that lead here, as bits.
        ("ratio", "f8"),  # The likelihood ratio, where it is the same all over the cell.
        ("likelihood", "f8", (2, 2)),  # By end and state.
        ("bend", "f8", (2,)),
    ]
)
_THRESHOLD = np.dtype([("position", "f8", (2,)), ("bend", "f8"), ("contest", "i8")])


class Workspace(NamedTuple):
    outcomes: NDArray[Any]
    thresholds: NDArray[Any]
    private: Floats
    groups: NDArray[np.uint64]
    likelihoods: Floats


def most_outcomes(tables: Tables, gaussian_actions: int) -> int:
    if tables.shift:
        return gaussian_actions
    signals, bins = tables.signal_matrix.shape[1], tables.moves.shape[1]
    if not len(tables.knots):
        return bins * min(signals, tables.actions)
    seconds = tables.rewards.shape[2]
    stretches = len(tables.knots) * (1 + signals * seconds * (seconds - 1) // 2)
    return min(bins * (2**signals - 1), stretches * signals)


def make_workspace(tables: Tables, gaussian_actions: int) -> Workspace:
    signals, seconds = tables.signal_matrix.shape[1], tables.rewards.shape[2]
    return Workspace(
        np.zeros(most_outcomes(tables, gaussian_actions), OUTCOME),
        np.zeros(signals * seconds**2 + 1, _THRESHOLD),
        np.zeros((2, signals)),
        np.zeros(seconds, np.uint64),
        np.zeros((2, gaussian_actions, 2)),
    )


@inline
def set_outcome(tables: Tables, outcome: Any, bin: int, new_bin: int, before: float, after: float) -> None:
    before, after = before * tables.moves[0, bin, new_bin], after * tables.moves[1, bin, new_bin]
    outcome["bin"], outcome["ratio"] = new_bin, likelihood_ratio(before, after)
    for end in range(2):
        outcome["likelihood"][end, 0], outcome["likelihood"][end, 1] = before, after


@inline
def bit(index: int) -> Any:
    return np.uint64(1) << np.uint64(index)


@subroutine
def one_stage_outcomes(tables: Tables, region: int, bin: int, work: Workspace) -> int:
    count, seen = 0, np.uint64(0)
    for response in tables.responses[region]:
        if not seen & bit(response["action"]):
            seen |= bit(response["action"])
            for new_bin in range(tables.moves.shape[1]):
                set_outcome(tables, work.outcomes[count], bin, new_bin, response["before"], response["after"])
                count += 1
    return count
