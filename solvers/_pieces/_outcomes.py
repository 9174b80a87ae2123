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
from anticq_gym._support._jit import by_class, inline, subroutine
from anticq_gym.model._filter import (
    advantage,
    gaussian_likelihoods,
    interval_of,
    likelihood_ratio,
    log_odds,
    second_action,
    standard_score,
)
from anticq_gym.model._tables import Tables, private_belief, region_of
from anticq_gym.solvers._pieces._cells import EPSILON, ROUNDING, Cells

Span = tuple[float, float]
"""The beliefs at the two ends of a cell."""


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
    """Room for the outcomes of one step. The class of `kind` chooses how they are listed."""

    kind: OneStage | TwoStage | Gaussian
    outcomes: NDArray[Any]
    thresholds: NDArray[Any]
    private: Floats
    groups: NDArray[np.uint64]
    likelihoods: Floats


def most_outcomes(tables: Tables, targets: Cells) -> int:
    if tables.shift:
        return len(targets.low) if tables.public_gaussian else tables.actions
    signals, bins = tables.signal_matrix.shape[1], tables.moves.shape[1]
    if not len(tables.knots):
        return bins * min(signals, tables.actions)
    seconds = tables.rewards.shape[2]
    stretches = len(tables.knots) * (1 + signals * seconds * (seconds - 1) // 2)
    return min(bins * (2**signals - 1), stretches * signals)


def make_workspace(tables: Tables, targets: Cells) -> Workspace:
    """For steps that lead into `targets`."""
    signals, seconds, most = tables.signal_matrix.shape[1], tables.rewards.shape[2], most_outcomes(tables, targets)
    return Workspace(
        _kind_of(tables, targets),
        np.zeros(most, OUTCOME),
        np.zeros(signals * seconds**2 + 1, _THRESHOLD),
        np.zeros((2, signals)),
        np.zeros(seconds, np.uint64),
        np.zeros((2, most, 2)),
    )


def _kind_of(tables: Tables, targets: Cells) -> OneStage | TwoStage | Gaussian:
    if not tables.shift:
        return (TwoStage if len(tables.knots) else OneStage)(tables.moves.shape[1])
    if not tables.public_gaussian:
        return Gaussian(tables.starts, tables.choices, tables.shares, tables.shift)
    # The value is linear on a cell, so knowing the cell of the new belief is as good as knowing the signal.
    edges = targets.low[1:]
    switches = np.log(np.maximum(edges, 1e-300) / np.maximum(1 - edges, 1e-300))
    return Gaussian(switches, np.arange(len(targets.low)).reshape(-1, 1), tables.shares, tables.shift)


@inline
def _straddles(tables: Tables, region: int, bin: int, high: float) -> float:
    """1 if the agents change their response within the cell, so that its links hold only near its low end."""
    return 1.0 if region + 1 < tables.lookup[bin + 1] and tables.starts[region + 1] <= high else 0.0


def _one_stage(kind: OneStage, tables: Tables, bin: int, span: Span, predicted: Span, work: Workspace) -> Any:
    region = region_of(tables, bin, span[0])
    return one_stage_outcomes(tables, region, bin, work), _straddles(tables, region, bin, span[1])


def _two_stage(kind: TwoStage, tables: Tables, bin: int, span: Span, predicted: Span, work: Workspace) -> Any:
    region = region_of(tables, bin, span[0])
    count, loose = two_stage_outcomes(tables, region, bin, predicted, work)
    return count, max(loose, _straddles(tables, region, bin, span[1]))


def _gaussian(kind: Gaussian, tables: Tables, bin: int, span: Span, predicted: Span, work: Workspace) -> Any:
    return gaussian_outcomes(kind, predicted, work)


list_outcomes = by_class({OneStage: _one_stage, TwoStage: _two_stage, Gaussian: _gaussian})
"""Return how many there are, and the chance that they misdescribe the step."""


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
def gaussian_outcomes(kind: Gaussian, predicted: Span, work: Workspace) -> tuple[int, float]:
    """List one outcome for each action. Return their number, and the chance that rounding has given to wrong ones.

    A likelihood is a sum of differences of the normal distribution function, taken at the switch points.
    """
    switches, actions, shares, shift = kind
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


@subroutine
def two_stage_outcomes(tables: Tables, region: int, bin: int, predicted: Span, work: Workspace) -> tuple[int, float]:
    """Integrate over the physical state, which is a finite sum between the agent's thresholds."""
    responses, knots, bins = tables.responses[region], tables.knots, tables.moves.shape[1]
    for signal in range(len(responses)):
        for end in range(2):
            work.private[end, signal] = private_belief(tables.signal_matrix, predicted[end], signal)
    count, loose = 0, 0.0
    for new_bin in range(bins):
        move = max(tables.moves[0, bin, new_bin], tables.moves[1, bin, new_bin])
        if move == 0.0:
            continue
        first, seen = count, np.uint64(0)
        for response in responses:
            action = response["action"]
            if seen & bit(action):
                continue
            seen |= bit(action)
            segment = interval_of(knots, 0, len(knots) - 1, new_bin / bins)
            while knots[segment] < (new_bin + 1) / bins:
                share = (knots[segment + 1] - knots[segment]) * bins
                found, stray = _thresholds(tables, responses, action, segment, predicted, work)
                count = _stretches(tables, responses, action, segment, share, found, first, count, work)
                loose += stray * share * move * max(response["before"], response["after"])
                segment += 1
        for outcome in work.outcomes[first:count]:
            _weigh(tables, outcome, bin, new_bin)
    return count, loose


@inline
def _weigh(tables: Tables, outcome: Any, bin: int, new_bin: int) -> None:
    """Turn an outcome's shares of the bin, which `_stretches` left in it, into likelihoods."""
    shares = outcome["likelihood"][0, 0], outcome["likelihood"][1, 0]
    before = after = 0.0
    for signal in range(tables.signal_matrix.shape[1]):
        if outcome["signals"] & bit(signal):
            before += tables.signal_matrix[0, signal]
            after += tables.signal_matrix[1, signal]
    set_outcome(tables, outcome, bin, new_bin, before, after)
    for end in range(2):
        for state in range(2):
            outcome["likelihood"][end, state] *= shares[end]


@inline
def _winning_part(at_start: float, at_end: float) -> tuple[float, float]:
    """Where on a segment a linear advantage is positive."""
    if (at_start > 0.0) == (at_end > 0.0):
        return 0.0, 1.0 if at_start > 0.0 else 0.0
    root = at_start / (at_start - at_end)
    return (0.0, root) if at_start > 0.0 else (root, 1.0)


@subroutine
def _thresholds(
    tables: Tables, responses: Any, first_action: int, segment: int, predicted: Span, work: Workspace
) -> tuple[int, float]:
    """List, in order, where on a segment two second actions tie, for each signal with this first action.

    Returns their number, and the share of the segment on which they may stray from a linear course.
    If one enters, leaves or may cross another within the cell, all are held at the cell's low end.
    """
    rewards, matrix, thresholds = tables.rewards, tables.signal_matrix, work.thresholds
    seconds = rewards.shape[2]
    count, bends, swept, regular = 0, 0.0, 0.0, True
    for signal in range(len(responses)):
        if responses[signal]["action"] != first_action:
            continue
        plan, low, high = responses[signal]["plan"], work.private[0, signal], work.private[1, signal]
        for action in range(1, seconds):
            for rival in range(action):
                low_start = advantage(rewards, plan, segment, action, rival, 0.0, low)
                low_end = advantage(rewards, plan, segment, action, rival, 1.0, low)
                high_start = advantage(rewards, plan, segment, action, rival, 0.0, high)
                high_end = advantage(rewards, plan, segment, action, rival, 1.0, high)
                one, two = _winning_part(low_start, low_end), _winning_part(high_start, high_end)
                overlap = max(min(one[1], two[1]) - max(one[0], two[0]), 0.0)
                swept += (one[1] - one[0] - overlap) + (two[1] - two[0] - overlap)
                regular &= (low_start > 0.0) == (high_start > 0.0) and (low_end > 0.0) == (high_end > 0.0)
                if (low_start > 0.0) == (low_end > 0.0):
                    continue
                at_low = at_high = low_start / (low_start - low_end)
                bend = 0.0
                if regular:
                    # The threshold is a ratio of two linear functions of the belief; these are its denominators.
                    at_high = high_start / (high_start - high_end)
                    change = matrix[1, signal] - matrix[0, signal]
                    near = abs(low_start - low_end) * (matrix[0, signal] + predicted[0] * change)
                    far = abs(high_start - high_end) * (matrix[0, signal] + predicted[1] * change)
                    bend = abs(at_high - at_low) * abs(near - far) / (near + far + 1e-300)
                _insert(thresholds, count, at_low, at_high, bend, (plan * seconds + action) * seconds + rival)
                count, bends = count + 1, bends + bend
    for index in range(1, count):
        left, right = thresholds[index - 1], thresholds[index]
        # One contest's threshold is monotone in the private belief, so its copies never cross.
        if left["contest"] != right["contest"]:
            gap = min(right["position"][0] - left["position"][0], right["position"][1] - left["position"][1])
            regular &= gap >= left["bend"] + right["bend"]
    if not regular:
        for index in range(count):
            thresholds[index]["position"][1] = thresholds[index]["position"][0]
    thresholds[count]["position"][0] = thresholds[count]["position"][1] = 1.0
    return count + 1, bends if regular else swept


@inline
def _insert(thresholds: Any, count: int, at_low: float, at_high: float, bend: float, contest: int) -> None:
    position = at_low, at_high
    while count > 0 and (thresholds[count - 1]["position"][0], thresholds[count - 1]["position"][1]) > position:
        thresholds[count] = thresholds[count - 1]
        count -= 1
    threshold = thresholds[count]
    threshold["position"][0], threshold["position"][1] = position
    threshold["bend"], threshold["contest"] = bend, contest


@subroutine
def _stretches(
    tables: Tables,
    responses: Any,
    first_action: int,
    segment: int,
    share: float,
    thresholds: int,
    first: int,
    count: int,
    work: Workspace,
) -> int:
    """Credit each stretch between thresholds to the sets of signals that act alike on it."""
    start = (0.0, 0.0)
    for index in range(thresholds):
        position = work.thresholds[index]["position"]
        widths = max(position[0] - start[0], 0.0), max(position[1] - start[1], 0.0)
        end = int(widths[0] < 1e-9 < widths[1])  # Look where the stretch has room.
        middle = start[end] + 0.5 * widths[end]
        start = position[0], position[1]
        for action in range(len(work.groups)):
            work.groups[action] = 0
        for signal in range(len(responses)):
            if responses[signal]["action"] == first_action:
                plan, belief = responses[signal]["plan"], work.private[end, signal]
                work.groups[second_action(tables.rewards, plan, segment, middle, belief)] |= bit(signal)
        for signals in work.groups:
            if signals and widths[0] + widths[1] > 0.0:
                slot = first
                while slot < count and work.outcomes[slot]["signals"] != signals:
                    slot += 1
                shares = work.outcomes[slot]["likelihood"]
                if slot == count:
                    work.outcomes[slot]["signals"], shares[0, 0], shares[1, 0] = signals, 0.0, 0.0
                    count += 1
                shares[0, 0] += share * widths[0]
                shares[1, 0] += share * widths[1]
    return count
