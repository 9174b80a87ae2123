"""The outcomes of a step for an agent with a second stage."""

from typing import Any

import numpy as np

from anticq_gym._support._jit import inline, subroutine
from anticq_gym.model._filter import (
    advantage,
    interval_of,
    second_action,
)
from anticq_gym.model._tables import Tables, private_belief
from anticq_gym.solvers._pieces._outcomes import Workspace, bit, set_outcome


@subroutine
def two_stage_outcomes(
    tables: Tables, region: int, bin: int, predicted: tuple[float, float], work: Workspace
) -> tuple[int, float]:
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
    tables: Tables,
    responses: Any,
    first_action: int,
    segment: int,
    predicted: tuple[float, float],
    work: Workspace,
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
    while count > 0 and (thresholds[count - 1]["position"][0], thresholds[count - 1]["position"][1]) > (
        at_low,
        at_high,
    ):
        thresholds[count] = thresholds[count - 1]
        count -= 1
    threshold = thresholds[count]
    threshold["position"][0], threshold["position"][1] = at_low, at_high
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
