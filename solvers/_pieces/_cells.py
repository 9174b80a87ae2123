"""The belief axis of each bin, cut into cells on which a value is linear."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.model._filter import advantage, interval_of, predict
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import Tables, private_belief, region_of, tables_of
from anticq_gym.solvers._policy import Intervals

EPSILON = 2.0**-52
"""The gap between floats just above 1. One operation rounds by at most half of this, relative to its result."""
RARE = 2e-3
"""From this change rate down, episodes are too long for sweeps to cross, and equations are solved directly."""


class Cells(NamedTuple):
    """A cell holds the floats from `low` to `high`, and the next begins one float later.

    A value is an array of shape (cells, 2) for the two ends, so it can jump between cells.
    """

    low: Floats
    high: Floats
    bin: Integers
    first: Integers
    """Where each bin's cells begin."""


def make_cells(starts: Floats, bins: Integers) -> Cells:
    """Cells that begin at `starts`, which include 0 in every bin."""
    order = np.lexsort((starts, bins))
    starts, bins = starts[order], bins[order]
    fresh = np.ones(len(starts), bool)
    fresh[1:] = (starts[1:] != starts[:-1]) | (bins[1:] != bins[:-1])
    low, bins = starts[fresh], bins[fresh]
    first = np.searchsorted(bins, np.arange(bins[-1] + 2))
    high = np.empty_like(low)
    high[:-1] = np.nextafter(low[1:], 0)
    high[first[1:] - 1] = 1.0
    return Cells(low, high, bins, first)


def split(cells: Cells, starts: Floats, bins: Integers) -> Cells:
    return make_cells(np.concatenate([cells.low, starts]), np.concatenate([cells.bin, bins]))


def split_every_bin(cells: Cells, starts: Floats) -> Cells:
    bins = len(cells.first) - 1
    return split(cells, np.tile(starts, bins), np.repeat(np.arange(bins), len(starts)))


def _next(belief: float) -> float:
    """The next float, but no subnormal one, which reads as zero after `torch.set_flush_denormal`."""
    return max(math.nextafter(belief, 1), 1e-300)


def continuing(cells: Cells, sets: Sequence[Intervals]) -> Flags:
    goes_on = np.ones(len(cells.low), bool)
    for bin, intervals in enumerate(sets):
        own = slice(cells.first[bin], cells.first[bin + 1])
        for low, high in intervals:
            goes_on[own][np.searchsorted(cells.low[own], low) : np.searchsorted(cells.low[own], high, "right")] = False
    return goes_on


def cut_at(cells: Cells, sets: Sequence[Intervals]) -> Cells:
    """Split cells so that each lies wholly inside or outside the stopping set."""
    edges = [np.array([[low, _next(high)] for low, high in intervals]).ravel() for intervals in sets]
    return split(cells, np.concatenate(edges), np.repeat(np.arange(len(sets)), [len(row) for row in edges]))


def first_cells(problem: Problem, max_corners: int) -> Cells:
    """The coarsest cells within which each signal has one first action."""
    tables, bins = tables_of(problem), np.arange(problem.bins)
    starts, start_bins = [np.ones(problem.bins)], [bins]
    if not isinstance(problem.initial_belief, str):  # The start gets a cell to itself.
        starts.append(np.array([problem.initial_belief, _next(problem.initial_belief)]))
        start_bins.append(np.full(2, problem.initial_bin))
    if tables.shift:
        starts.append(np.append(0, 1 / (1 + np.exp(np.linspace(-8, 8, 33)))))
        start_bins.append(np.zeros(34, np.int64))
    else:
        starts.append(tables.starts)
        start_bins.append(np.repeat(bins, np.diff(tables.lookup)))
    cells = make_cells(np.concatenate(starts), np.concatenate(start_bins))
    if problem.change_rate <= RARE:  # Beliefs then spend their time at every scale down to the rate.
        odds = np.geomspace(problem.change_rate / 30, max(problem.false_alarm_cost / problem.delay_cost, 10), 100)
        cells = split_every_bin(cells, odds / (1 + odds))
    if len(tables.knots):
        corners, corner_bins = np.empty(max_corners), np.empty(max_corners, np.int64)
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


@inline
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


@inline
def locate(cells: Cells, bin: int, belief: float) -> tuple[int, float]:
    """The cell that holds a belief, and how far along it the belief lies."""
    cell = interval_of(cells.low, cells.first[bin], cells.first[bin + 1], belief)
    return cell, position_in(cells, cell, belief)


@inline
def position_in(cells: Cells, cell: int, belief: float) -> float:
    width = cells.high[cell] - cells.low[cell]
    return min(max((belief - cells.low[cell]) / width, 0.0), 1.0) if width > 0.0 else 0.0


@inline
def along(values: Floats, cell: int, position: float) -> float:
    return values[cell, 0] + position * (values[cell, 1] - values[cell, 0])


@kernel
def _interpolate(cells: Cells, values: Floats, beliefs: Floats, bins: Integers, out: Floats) -> None:
    for index in range(len(beliefs)):
        cell, position = locate(cells, bins[index], beliefs[index])
        out[index] = along(values, cell, position)


def interpolate(cells: Cells, values: Floats, beliefs: Floats, bins: Integers) -> Floats:
    out = np.empty(len(beliefs))
    _interpolate(cells, values, beliefs, bins, out)
    return out


def ends(cells: Cells) -> Floats:
    """The beliefs at which a value is stored."""
    return np.column_stack([cells.low, cells.high])


def carry_over(old: Cells, values: Floats, new: Cells) -> Floats:
    return interpolate(old, values, ends(new).ravel(), np.repeat(new.bin, 2)).reshape(-1, 2)


def start_weights(problem: Problem, cells: Cells) -> Floats:
    """The weights on a value's entries that give its mean at the start of an episode."""
    weights = np.zeros((len(cells.low), 2))
    if isinstance(problem.initial_belief, str):
        weights += ((cells.bin == problem.initial_bin) * (cells.high - cells.low) / 2)[:, None]
    else:
        cell, position = locate(cells, problem.initial_bin, problem.initial_belief)
        weights[cell] = 1 - position, position
    return weights
