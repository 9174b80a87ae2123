"""Step 2: the mean of the value one step on, at a cell's two ends, and how far it can stray from a line in between."""

import math
from typing import NamedTuple

from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import inline
from anticq_gym.model._filter import predict
from anticq_gym.solvers._pieces._bellman import Bellman, longest_wait
from anticq_gym.solvers._pieces._cells import EPSILON, ROUNDING, Cells
from anticq_gym.solvers._pieces._transitions import Chain, image, peak_chance, value_after

BELOW, ABOVE = 0, 1


class Scales(NamedTuple):
    """The sizes by which rounding errors are multiplied."""

    change_rate: float
    false_alarm_cost: float
    dearest: float
    """No cost still to come exceeds this."""
    spread: float
    """The distance between the least and the largest of the values and 0."""


def scales_of(bellman: Bellman, least: float, largest: float) -> Scales:
    """The scales for values from `least` to `largest`."""
    rate, (delay, false_alarm, _) = bellman.problem.change_rate, bellman.prices
    timer = delay * longest_wait(rate, delay, false_alarm) if delay else false_alarm
    return Scales(rate, false_alarm, max(timer, largest), max(largest, 0.0) - min(least, 0.0))


@inline
def back_up(
    cells: Cells, chain: Chain, values: Floats, scales: Scales, row: int, cell: int
) -> tuple[float, float, float, float]:
    """Return the mean next value from the low end and from the high end, and the slack below and above their line."""
    mean_low = mean_high = below = above = 0.0
    either_side = doubtful_share(chain, row) * scales.spread
    for link in range(chain.first[row], chain.first[row + 1]):
        at_low, at_high = value_after(chain, values, link, 0), value_after(chain, values, link, 1)
        mean_low += chain.chance[link, 0] * at_low
        mean_high += chain.chance[link, 1] * at_high
        start, end, chance = image(cells, chain, link, 0), image(cells, chain, link, 1), peak_chance(chain, link)
        dip, rise, _ = off_chord(cells, chain, values, link, at_low, at_high)
        below += chance * dip
        above += chance * rise
        either_side += chance * (_blur(at_high - at_low, start, end) + _cost_of_rounded_belief(scales, end))
        if chain.bend[link, 0] + chain.bend[link, 1] > 0.0:
            either_side += _cost_of_bends(cells, chain, values, link, cell, _line(at_low, at_high, start, end))
    start, end = predict(cells.low[cell], scales.change_rate), predict(cells.high[cell], scales.change_rate)
    either_side += _blur(mean_high - mean_low, start, end)
    return mean_low, mean_high, below + either_side, above + either_side


@inline
def off_chord(
    cells: Cells, chain: Chain, values: Floats, link: int, at_low: float, at_high: float
) -> tuple[float, float, int]:
    """How far the value dips below and rises above its chord on a link's image, and at which cell's start most.

    Both are linear inside a cell, so they are furthest apart at the end of one.
    """
    dip = rise = 0.0
    furthest = -1
    if chain.target[link, 0] < chain.target[link, 1]:
        start = image(cells, chain, link, 0)
        width = max(image(cells, chain, link, 1), cells.low[chain.target[link, 1]]) - start
        slope = (at_high - at_low) / width if width > 0.0 else 0.0
        for cell in range(chain.target[link, 0] + 1, chain.target[link, 1] + 1):
            left = values[cell - 1, 1] - at_low - slope * (cells.high[cell - 1] - start)
            right = values[cell, 0] - at_low - slope * (cells.low[cell] - start)
            if max(abs(left), abs(right)) > max(dip, rise):
                furthest = cell
            dip, rise = max(dip, -left, -right), max(rise, left, right)
        if not abs(slope) < math.inf:  # It has overflowed, and `max` would hide the NaN that follows.
            dip = rise = math.inf
    return dip, rise, furthest


@inline
def _line(at_start: float, at_end: float, start: float, end: float) -> tuple[float, float]:
    """The line through two points, as its heights at belief 0 and at belief 1."""
    slope = (at_end - at_start) / (end - start) if end > start else 0.0
    return at_start - slope * start, at_start + slope * (1.0 - start)


@inline
def _cost_of_bends(
    cells: Cells, chain: Chain, values: Floats, link: int, cell: int, chord: tuple[float, float]
) -> float:
    """A link adds chord(0) × its joint chance with no change, and chord(1) × its joint chance with the change.

    So those two heights weigh the two bends. In each hidden state the chances of all links add up to a linear function,
    so their bends cancel, and any one line may be taken off all chords first. The value on the cell itself is close.
    """
    own = _line(values[cell, 0], values[cell, 1], cells.low[cell], cells.high[cell])
    return chain.bend[link, 0] * abs(chord[0] - own[0]) + chain.bend[link, 1] * abs(chord[1] - own[1])


@inline
def doubtful_share(chain: Chain, row: int) -> float:
    """The share of a mean that may be anything: what the links do not describe, and the rounding of their sum."""
    return chain.loose[row] + ROUNDING + EPSILON * (chain.first[row + 1] - chain.first[row])


@inline
def _blur(climb: float, start: float, end: float) -> float:
    """How far a line that climbs so much from `start` to `end` moves, if its ends and its argument are rounded."""
    shift = 2 * ROUNDING * end
    return abs(climb) if end - start <= shift else abs(climb) * shift / (end - start)


@inline
def _cost_of_rounded_belief(scales: Scales, belief: float) -> float:
    """A rounded belief is not quite the chance of the change. The difference is multiplied by the false alarms due.

    Without a change, they cost at most one false alarm. And that cost times 1 - belief is a part of the whole cost.
    """
    return ROUNDING * belief * min(scales.false_alarm_cost, scales.dearest / (1.0 - belief + EPSILON))
