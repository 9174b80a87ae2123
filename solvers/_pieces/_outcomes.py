"""What can become public in one step, from the two ends of a cell.

An outcome's likelihoods are given at both ends and taken as linear in between. How far the truth
can stray from that is reported too: as `bend`, for each outcome and state, or as `loose`, the chance
that the agent acts otherwise than the linear account says.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, subroutine
from anticq_gym.model._filter import (
    gaussian_likelihoods,
    likelihood_ratio,
    log_odds,
    standard_score,
)
from anticq_gym.model._tables import Tables
from anticq_gym.solvers._pieces._cells import EPSILON, ROUNDING


class OneStage(NamedTuple):
    """Finite signals, and no second action."""

    bins: int


class TwoStage(NamedTuple):
    bins: int


class Gaussian(NamedTuple):
    """What `gaussian_likelihoods` takes."""

    switches: Floats
    choices: Integers
    shares: Floats
    shift: float


Kind = OneStage | TwoStage | Gaussian


def kind_of(tables: Tables) -> Kind:
    if tables.shift:
        return Gaussian(tables.starts, tables.choices, tables.shares, tables.shift)
    return (TwoStage if len(tables.knots) else OneStage)(tables.moves.shape[1])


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


@subroutine
def gaussian_outcomes(
    switches: Floats, actions: Integers, shares: Floats, shift: float, predicted: tuple[float, float], work: Workspace
) -> tuple[int, float]:
    """List one outcome for each action. Return their number, and the chance that rounding has given to wrong ones.

    A likelihood is a sum of differences of the normal distribution function, taken at the switch points.
    """
    for end in range(2):
        gaussian_likelihoods(switches, actions, shares, shift, predicted[end], work.likelihoods[end])
    for action, outcome in enumerate(work.outcomes):
        for state in range(2):
            outcome["bend"][state] = 0.0
            for end in range(2):
                outcome["likelihood"][end, state] = work.likelihoods[end, action, state]
    low, high = predicted
    steepest = 1.0 / max(min(low * (1.0 - low), high * (1.0 - high)), 1e-100)  # Of the log-odds.
    travel = (high - low) * steepest / shift  # No standard score moves further across the cell.
    scale = travel * travel / 8.0
    low, high = log_odds(low), log_odds(high)
    misplaced = EPSILON * actions.size  # Each interval and member adds a term to a sum of at most 1.
    for state in range(2):
        last_bend, last_least = 0.0, 0.0
        for index in range(len(switches)):
            least = standard_score(switches[index], high, shift, state)
            most = standard_score(switches[index], low, shift, state)
            density, size = _scores(least, most)
            misplaced += 2.0 * _rounding_of_tail(density, abs(switches[index]) + max(-low, high), shift)
            edge_bend = min(density * min(scale * (size + shift), most - least), 1.0)
            bend = last_bend + edge_bend
            if index > 0:  # The two edges of a narrow interval bend together.
                density, size = _scores(last_least, most)
                bend = min(bend, scale * (least - last_least) * density * (size * (size + shift) + 1.0))
            for member in range(len(shares)):
                work.outcomes[actions[index, member]]["bend"][state] += shares[member] * bend
            last_bend, last_least = edge_bend, least
        for member in range(len(shares)):
            work.outcomes[actions[len(switches), member]]["bend"][state] += shares[member] * last_bend
    return len(work.outcomes), min(misplaced, 1.0)


@inline
def _scores(low: float, high: float) -> tuple[float, float]:
    """The highest normal density, and the largest size, among standard scores from `low` to `high`."""
    nearest = max(low, -high, 0.0)
    return math.exp(-0.5 * nearest * nearest) / math.sqrt(2.0 * math.pi), max(-low, high)


@inline
def _rounding_of_tail(density: float, log_odds_size: float, shift: float) -> float:
    """The error of the normal tail at a switch point, which enters the intervals on both its sides.

    The standard score is a difference of log-odds over the shift, so a small shift magnifies their rounding, and the
    tail moves by that times the density. `erfc` adds a few units of the tail itself, which is under twice the density.
    """
    return ROUNDING * density * ((1.0 + log_odds_size) / shift + shift + 2.0)
