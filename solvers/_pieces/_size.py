"""Refuse a problem that has too many links, before its tables are made, which can take many seconds and a gigabyte."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._filter import likelihood_ratio
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import regions_of_bin, signals_of
from anticq_gym.solvers._pieces._steps._transitions import MAX_LINKS, TOO_LARGE

SAMPLES = 64
"""Links are counted on so many cells of a bin."""
DIGITS = 12
"""Cells that begin at the same belief to so many digits count as one."""


def check_size(problem: Problem) -> None:
    """A crude bound spares nearly all problems the estimate. One that it lets through meets the exact count later."""
    if problem.signal_shift and not problem._physical:
        return  # Private Gaussian signals begin with few cells.
    members = [member for way in problem._ways for member in way._members]
    signals = max(problem._signal_count, problem.signal_levels if problem.signal_shift else 1)
    most_cells = problem.bins * signals * sum(max(map(len, member.table.switch_points)) for member in members)
    if most_cells * len(members) * signals * problem.bins > MAX_LINKS and first_links(problem) > MAX_LINKS:
        raise ValueError(TOO_LARGE)


def first_links(problem: Problem) -> float:
    """About how many links the first cells have, with finite signals. It leaves out those of second actions."""
    rows = max(len(member.table.plans) for way in problem._ways for member in way._members)
    outcomes = [_first_actions(problem, bin) for bin in range(rows)]  # There is a row for each bin, or one for all.
    moves = np.count_nonzero(problem._moves.any(axis=0), axis=1)
    return float((moves * outcomes).sum())


def _first_actions(problem: Problem, bin: int) -> float:
    """About how many first actions can be seen from the cells of a bin, summed over the cells and the ways."""
    signals = [signals_of(way) for way in problem._ways]
    switches = [np.zeros(1)]
    for member, _, _, before, after in itertools.chain(*signals):
        points = member.table.switch_points[bin % len(member.table.plans)]
        switches.append(_switching_beliefs(problem, likelihood_ratio(before, after), points))
    starts, total = np.unique(np.concatenate(switches).clip(0, 1).round(DIGITS)), 0.0
    for own, price in zip(signals, problem._way_costs, strict=True):
        may_go_on = starts[price + problem.delay_cost * starts < problem.false_alarm_cost * (1 - starts)]
        if len(may_go_on):
            samples = may_go_on[np.linspace(0, len(may_go_on) - 1, SAMPLES).astype(int)] + 10.0**-DIGITS
            total += len(may_go_on) * _mean_actions(problem, own, bin, samples)
    return total


def _mean_actions(problem: Problem, signals: list[Any], bin: int, beliefs: Floats) -> float:
    """How many first actions can be seen from one of these rising beliefs. It makes the table for those alone."""

    def first_index_beyond(ratio: float, points: Sequence[float]) -> Any:
        return np.searchsorted(beliefs, _switching_beliefs(problem, ratio, points)).tolist()

    firsts, responses = regions_of_bin(signals, bin, first_index_beyond)
    counts = [len({action for _, action, before, after in region if before + after > 0}) for region in responses]
    return float(np.diff([*firsts, len(beliefs)]) @ counts) / len(beliefs)


def _switching_beliefs(problem: Problem, ratio: float, switch_points: Sequence[float]) -> Floats:
    """About where a signal with this likelihood ratio begins to carry an agent to each switch point."""
    points, rate = np.asarray(switch_points, float), problem.change_rate
    with np.errstate(all="ignore"):
        return np.nan_to_num((1 / (1 + (1 - points) / (points * ratio)) - rate) / (1 - rate))
