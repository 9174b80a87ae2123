"""The cells that the search begins with.

A problem with too many links is refused before its tables are made, which can take many seconds and a gigabyte.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel, subroutine
from anticq_gym.model._filter import advantage, likelihood_ratio, predict
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import Tables, private_belief, region_of, regions_of_bin, signals_of, tables_of
from anticq_gym.solvers._pieces._cells import Cells, float_after, make_cells, split, split_every_bin
from anticq_gym.solvers._pieces._transitions import MAX_LINKS, TOO_LARGE
from anticq_gym.solvers._search._goal import is_rare

GAUSSIAN_STARTS = np.append(0, 1 / (1 + np.exp(np.linspace(-8, 8, 33))))
"""Gaussian signals give the value no jumps to start from. More cells here save a round, and slow the easy problems."""
RARE_STARTS = 100
"""How many cells are spread over the log-odds if the change is rare. The trade is the same."""
LEAST_ODDS = 1 / 30
"""They begin at this multiple of the change rate. Lower beliefs all predict about the same, and need no more cells."""


def first_cells(problem: Problem, max_corners: int = 1000) -> Cells:
    """The coarsest cells within which each signal has one first action, whichever way the detector continues."""
    check_size(problem)
    ways, bins = [tables_of(way) for way in problem._ways], np.arange(problem.bins)
    starts, start_bins = [np.ones(problem.bins)], [bins]
    if not isinstance(problem.initial_belief, str):  # The start gets a cell to itself.
        starts.append(np.array([problem.initial_belief, float_after(problem.initial_belief)]))
        start_bins.append(np.full(2, problem.initial_bin))
    for tables in ways:
        starts.append(GAUSSIAN_STARTS if tables.shift else tables.starts)
        start_bins.append(np.repeat(bins, len(GAUSSIAN_STARTS) if tables.shift else np.diff(tables.lookup)))
    cells = make_cells(np.concatenate(starts), np.concatenate(start_bins))
    if is_rare(problem):  # Beliefs then spend their time at every scale down to the change rate.
        surely_stop = max(problem.false_alarm_cost / problem.delay_cost, 1.0)
        odds = np.geomspace(LEAST_ODDS * problem.change_rate, surely_stop, RARE_STARTS)
        cells = split_every_bin(cells, odds / (1 + odds))
    for tables in ways:
        if len(tables.knots):
            room = max_corners // len(ways)
            corners, corner_bins = np.empty(room), np.empty(room, np.int64)
            count = _find_corners(tables, cells, corners, corner_bins)
            cells = split(cells, corners[:count], corner_bins[:count])
    return cells


@kernel
def _find_corners(tables: Tables, cells: Cells, corners: Floats, bins: Integers) -> int:
    """Find the beliefs at which a second-stage threshold enters or leaves a segment.

    The bounds hold without them, but the value has a kink or a jump at each.
    """
    count = 0
    segments, actions = tables.rewards.shape[1], tables.rewards.shape[2]
    for cell in range(len(cells.low)):
        bin, low, high = cells.bin[cell], cells.low[cell], cells.high[cell]
        responses = tables.responses[region_of(tables, bin, low)]
        for signal in range(len(responses)):
            for edge in range(2 * segments):
                for action in range(1, actions):
                    for rival in range(action):
                        contest = (responses[signal]["plan"], edge // 2, action, rival, float(edge % 2))
                        corner = _corner(tables, signal, contest, low, high)
                        if corner > low and count < len(corners):
                            corners[count], bins[count] = corner, bin
                            count += 1
    return count


@inline
def _wins(tables: Tables, signal: int, contest: tuple[int, int, int, int, float], belief: float) -> bool:
    plan, segment, action, rival, position = contest
    private = private_belief(tables.signal_matrix, predict(belief, tables.change_rate), signal)
    return advantage(tables.rewards, plan, segment, action, rival, position, private) > 0.0


@subroutine
def _corner(tables: Tables, signal: int, contest: tuple[int, int, int, int, float], low: float, high: float) -> float:
    at_low = _wins(tables, signal, contest, low)
    if at_low == _wins(tables, signal, contest, high):
        return low
    while low < 0.5 * (low + high) < high:
        middle = 0.5 * (low + high)
        if _wins(tables, signal, contest, middle) == at_low:
            low = middle
        else:
            high = middle
    return high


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
