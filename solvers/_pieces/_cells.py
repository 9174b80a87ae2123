"""The belief axis of each bin, cut into cells on which a value is linear."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.model._filter import interval_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._policy import Regions

EPSILON = 2.0**-52
"""The gap between floats just above 1. One operation rounds by at most half of this, relative to its result."""
ROUNDING = 4 * EPSILON
"""The relative error of eight operations: those of the belief update, or those of one term of a mean."""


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


def check_cover(cells: Cells, bins: int) -> None:
    """No bound holds unless every belief of every bin lies in exactly one cell."""
    one_length = len(cells.low) == len(cells.high) == len(cells.bin)
    if not (one_length and len(cells.first) == bins + 1 and _follow_one_another(cells)):
        raise ValueError("the cells do not cover the beliefs from 0 to 1 in every bin, without gaps or overlaps")


@kernel
def _follow_one_another(cells: Cells) -> bool:
    bin, start = 0, 0.0
    for cell in range(len(cells.low)):
        if cells.bin[cell] != bin or not start == cells.low[cell] <= cells.high[cell] <= 1.0:
            return False
        if start == 0.0 and (bin == len(cells.first) or cells.first[bin] != cell):
            return False
        start = np.nextafter(cells.high[cell], 2.0)
        if start > 1.0:
            bin, start = bin + 1, 0.0
    return bin == len(cells.first) - 1 and cells.first[bin] == len(cells.low)


def split(cells: Cells, starts: Floats, bins: Integers) -> Cells:
    """The same cells, with new ones that begin at `starts`."""
    return make_cells(np.concatenate([cells.low, starts]), np.concatenate([cells.bin, bins]))


def split_every_bin(cells: Cells, starts: Floats) -> Cells:
    bins = len(cells.first) - 1
    return split(cells, np.tile(starts, bins), np.repeat(np.arange(bins), len(starts)))


def float_after(belief: float) -> float:
    """The next float, but no subnormal one, which reads as zero after `torch.set_flush_denormal`."""
    return max(math.nextafter(belief, 1), 1e-300)


def cut_at(cells: Cells, regions: Sequence[Regions]) -> Cells:
    """Split cells so that each lies in one region of its bin."""
    starts = [[max(low, float_after(0)) for low, _, _ in own[1:]] for own in regions]
    return split(cells, np.concatenate(starts), np.repeat(np.arange(len(starts)), list(map(len, starts))))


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
    """A value at a position in a cell, which runs from 0 at its low end to 1 at its high end."""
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


def start_weights(problem: Problem, cells: Cells) -> Floats:
    """The weights on a value's entries that give its mean at the start of an episode."""
    weights = np.zeros((len(cells.low), 2))
    if isinstance(problem.initial_belief, str):
        weights += ((cells.bin == problem.initial_bin) * (cells.high - cells.low) / 2)[:, None]
    else:
        cell, position = locate(cells, problem.initial_bin, problem.initial_belief)
        weights[cell] = 1 - position, position
    return weights
