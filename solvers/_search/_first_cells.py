"""The cells that the search begins with."""

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel, subroutine
from anticq_gym.model._filter import advantage, predict
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import Tables, private_belief, region_of, tables_of
from anticq_gym.solvers._pieces._cells import Cells, float_after, make_cells, split, split_every_bin
from anticq_gym.solvers._pieces._size import check_size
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
