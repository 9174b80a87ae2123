"""Choose where to split cells. This decides only how fast the bounds close, never whether they hold.

The value's jumps and kinks, its *breaks*, are copies of one another, pulled back through the belief update. A cell
whose image holds one is split at the exact preimage, and the new break is pulled back in its turn. Under Gaussian
signals the update has no closed inverse, so there the preimage is interpolated, and later rounds close in on it.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import inline, kernel, subroutine
from anticq_gym.model._filter import posterior, predict, pull_back
from anticq_gym.solvers._certificate._bounds import ABOVE, BELOW, Lookahead, off_chord
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import EPSILON, Cells, split
from anticq_gym.solvers._pieces._transitions import Chain, image, one_way_each, peak_chance, value_after
from anticq_gym.solvers._search._goal import is_rare
from anticq_gym.solvers._search._iteration import Iteration

SHARED_WEIGHT, MOST_SHARED_STEPS = 0.2, 500
"""This share of an episode's steps, up to so many, is spread evenly over the cells. It buys a good value at beliefs
that episodes from the start seldom reach, at the price of cells."""
NOISE, NOISY_TERMS = 3 * EPSILON, 10
"""A residual of this share of the largest value, for each link and for so many more terms, is taken for rounding. Less
splits cells in vain, and more leaves errors that splitting would mend."""


class Priorities(NamedTuple):
    chain: Chain
    """For each cell, the links of the way to continue that it is split for."""
    weights: Floats
    """How often the cell's residual counts."""
    scores: Floats
    """That weight times the residual. Their sum is an estimate of the error."""


def priorities_of(iteration: Iteration, values: Floats, lookahead: Lookahead) -> Priorities:
    bellman, (costs, slack, gaps) = iteration.bellman, lookahead
    below, above = gaps[..., BELOW], gaps[..., ABOVE]
    most_below, least_above = np.maximum(below.max(axis=0), 0), np.maximum(above.min(axis=0), 0)
    # A cell is split for the way that is to blame for its larger gap. The last action stops, and has no links.
    ways = np.where(most_below > least_above, below[:-1].argmax(axis=0), above[:-1].argmin(axis=0))
    chain = one_way_each(bellman.chain, ways)
    rounding = NOISE * values.max() * (NOISY_TERMS + np.diff(chain.first))
    residuals = np.maximum(most_below + least_above - rounding, 0)
    might_beat_stopping = costs[:-1] - slack[:-1, :, BELOW, None] < costs[-1]
    may_go_on = (might_beat_stopping[..., 0] | might_beat_stopping[..., 1]).any(axis=0)
    visits, start = iteration.visits(costs), bellman.start
    weights = start[:, 0] + start[:, 1] + SHARED_WEIGHT * (1 + min(visits.sum(), MOST_SHARED_STEPS)) / len(visits)
    _add_reach(chain, visits, weights)
    weights *= may_go_on
    return Priorities(chain, weights, weights * residuals)


@kernel
def _add_reach(chain: Chain, visits: Floats, weights: Floats) -> None:
    """Add to each cell all the visits whose next step could land in it."""
    for cell in range(len(visits)):
        for link in range(chain.first[cell], chain.first[cell + 1]):
            mass = visits[cell, 0] * chain.chance[link, 0] + visits[cell, 1] * chain.chance[link, 1]
            for target in range(chain.target[link, 0], chain.target[link, 1] + 1):
                weights[target] += mass


LINKS_PER_PIECE, CONTESTS_PER_PIECE = 12, 300
"""For each piece that is allowed: the size of the chain, and the comparisons of second actions that build it. They
trade memory and time against the width on large problems."""
FEW_CELLS, MOST_GROWTH = 400, 2
"""A round adds at most this many cells, or this multiple of those there are. More would save rounds, but rest on
priorities that the new cells have made stale."""
CUT, CUT_ON_FEW_CELLS = 8, 64
"""A round aims to divide the estimate by at most this. The trade is the same."""
GOAL_SHARE = 0.3
"""A cell is left alone if its score is under this share of an even part of the goal. More may take another round."""
MAIN_LINK = 0.2
"""A link's break is copied if it makes this share of its cell's score. Less copies breaks that do not matter yet."""
RIM = 0.01
"""A break within this share of a cell's end only nibbles at the cell, so the cell is cut evenly as well."""
MOSTLY = 0.5
"""A cell is cut evenly if breaks leave this share of its score unexplained. Less cuts cells that a break would mend."""
MOST_PARTS = 6
"""It is then cut into at most so many parts. More save rounds on a smooth value, and waste cells at jumps."""
COPY_COST = 2.0
"""A copy of a copy is made if its score is this many times the least. Its size is a guess, so the bar is higher."""
SLOW_HERD = 20
"""A cell that a herd takes so many steps to cross takes no copies. Less leaves out steps that are worth a cell each."""
NARROW = 1e-15
"""A cell this narrow has no slope to speak of."""

_BREAK = np.dtype([("belief", "f8"), ("cell", "i8"), ("jump", "f8"), ("kink", "f8")])


class _Splitting(NamedTuple):
    """What the kernels of one refinement share. They fill `breaks`, with those that are worth `threshold` or more."""

    cells: Cells
    chain: Chain
    change_rate: float
    finite: bool
    weights: Floats
    threshold: float
    breaks: Any


def room_for_cells(bellman: Bellman, max_pieces: int) -> int:
    """How many cells may be added."""
    count, contests = len(bellman.beliefs), 0
    growth = LINKS_PER_PIECE * max_pieces / bellman.size
    if bellman.ways[0].public_gaussian:  # Every cell links to every other.
        growth **= 0.5
    for tables in bellman.ways:
        _, segments, seconds, *_ = tables.rewards.shape
        contests += segments * seconds**2 * tables.signal_matrix.shape[1]
    return int(min(max_pieces, count * growth, CONTESTS_PER_PIECE * max_pieces / (contests + 1))) - count


def refine(bellman: Bellman, values: Floats, costs: Floats, priorities: Priorities, goal: float, room: int) -> Cells:
    """Add up to `room` cells, so that the sum of the scores falls towards `goal`.

    `costs` is a lookahead's. A cell is split where its best action changes.
    """
    cells, (chain, weights, scores) = bellman.cells, priorities
    count = len(scores)
    threshold = max(GOAL_SHARE * goal, scores.sum() / (CUT if count > FEW_CELLS else CUT_ON_FEW_CELLS)) / count
    chosen = np.flatnonzero((scores > threshold) & (cells.high > cells.low))
    chosen = chosen[np.argsort(-scores[chosen], kind="stable")]
    breaks = np.zeros(min(room, max(MOST_GROWTH * count, FEW_CELLS)), _BREAK)
    rate = bellman.problem.change_rate
    if is_rare(bellman.problem):
        weights = weights * ~_slow_herds(cells, chain, rate)
    splitting = _Splitting(cells, chain, rate, not bellman.ways[0].shift, weights, threshold, breaks)
    found = _seed(splitting, values, costs, scores, chosen)
    if not bellman.ways[0].public_gaussian:  # A continuous signal smooths every break away.
        found = _spread(splitting, *_sources(chain, weights), found)
    return split(cells, breaks["belief"][:found], cells.bin[breaks["cell"][:found]])


def _slow_herds(cells: Cells, chain: Chain, change_rate: float) -> Flags:
    """The cells that a herd takes many steps to creep through.

    The value there is a staircase with a tread for every step. Following it would use up all the cells.
    """
    links, owners = chain.first[-1], np.repeat(np.arange(len(cells.low)), np.diff(chain.first))
    staying = np.bincount(owners, (chain.target[:links, 0] == owners) * chain.chance[:links, 0], len(cells.low))
    return (staying > MOSTLY) & (cells.high - cells.low > SLOW_HERD * change_rate * (1 - cells.low))


@inline
def _record(breaks: Any, found: int, belief: float, cell: int, jump: float, kink: float) -> int:
    """Add a break after the `found` that there are, if there is room. Return their new number."""
    if found == len(breaks):
        return found
    entry = breaks[found]
    entry["belief"], entry["cell"], entry["jump"], entry["kink"] = belief, cell, jump, kink
    return found + 1


@subroutine
def _copy_break(splitting: _Splitting, cell: int, link: int, at: float, jump: float, kink: float, found: int) -> int:
    """Record the copy that `link` makes in `cell` of a break `at` a belief."""
    cells, chain, change_rate, finite, _, _, breaks = splitting
    low, high = cells.low[cell], cells.high[cell]
    ratio, start, end = chain.cause[link], image(cells, chain, link, 0), image(cells, chain, link, 1)
    if finite and posterior(predict(low, change_rate), ratio) < at <= posterior(predict(high, change_rate), ratio):
        belief = pull_back(at, change_rate, ratio, low, high)
    elif not finite and start < at <= end:
        belief = min(low + (high - low) * (at - start) / (end - start), high)
    else:
        return found
    chance = 0.5 * (chain.chance[link, 0] + chain.chance[link, 1])
    stretch = (end - start) / (high - low)
    return _record(breaks, found, belief, cell, chance * jump, chance * stretch * kink)


@inline
def _slope(cells: Cells, values: Floats, cell: int) -> float:
    width = cells.high[cell] - cells.low[cell]
    return (values[cell, 1] - values[cell, 0]) / width if width > NARROW else 0.0


@inline
def _leads(costs: Floats, cell: int) -> tuple[float, float]:
    """How much the best action at the low end of a cell beats that of the high end there, and the other way round."""
    at_low = at_high = 0
    for action in range(1, len(costs)):
        if costs[action, cell, 0] < costs[at_low, cell, 0]:
            at_low = action
        if costs[action, cell, 1] < costs[at_high, cell, 1]:
            at_high = action
    return costs[at_high, cell, 0] - costs[at_low, cell, 0], costs[at_low, cell, 1] - costs[at_high, cell, 1]


@kernel
def _seed(splitting: _Splitting, values: Floats, costs: Floats, scores: Floats, chosen: Integers) -> int:
    """Record the breaks that explain the scores of the `chosen` cells. Return how many there are."""
    cells, chain, _, _, weights, threshold, breaks = splitting
    found = 0
    for cell in chosen:
        low, width = cells.low[cell], cells.high[cell] - cells.low[cell]
        unexplained, first = scores[cell], found
        left, right = _leads(costs, cell)
        if left + right > 0.0:
            found = _record(breaks, found, low + width * left / (left + right), cell, 0.0, (left + right) / width)
            unexplained -= weights[cell] * min(left, right)
        for link in range(chain.first[cell], chain.first[cell + 1]):
            at_low, at_high = value_after(chain, values, link, 0), value_after(chain, values, link, 1)
            dip, rise, at = off_chord(cells, chain, values, link, at_low, at_high)
            score = weights[cell] * peak_chance(chain, link) * (dip + rise)
            if at >= 0 and score > MAIN_LINK * scores[cell]:
                jump = abs(values[at, 0] - values[at - 1, 1])
                kink = abs(_slope(cells, values, at) - _slope(cells, values, at - 1))
                before = found
                found = _copy_break(splitting, cell, link, cells.low[at], jump, kink, found)
                unexplained -= score * (found - before)
        if found > first and min(breaks[first]["belief"] - low, low + width - breaks[first]["belief"]) < RIM * width:
            unexplained = scores[cell]
        if unexplained > MOSTLY * scores[cell]:  # Curvature, whose error falls with the square of the width.
            parts = min(round(math.sqrt(min(unexplained / threshold, MOST_PARTS**2))) + 1, MOST_PARTS)
            for part in range(1, parts):
                found = _record(breaks, found, low + width * part / parts, cell, 0.0, 0.0)
    return found


def _sources(chain: Chain, wanted: Floats) -> tuple[Integers, Integers, Integers]:
    """Turn the chain around: for each cell, the links whose image touches it, and their cells."""
    owners = np.repeat(np.arange(len(wanted)), np.diff(chain.first))
    lows, highs = chain.target[: len(owners)].T
    counts = np.maximum(highs - lows + 1, 0) * (wanted > 0)[owners]
    links = np.repeat(np.arange(len(owners)), counts)  # Each link, once for every cell in its image.
    targets = np.arange(len(links)) + (lows + counts - counts.cumsum())[links]
    links = links[targets.argsort(kind="stable")]
    return np.append(0, np.bincount(targets, minlength=len(wanted)).cumsum()), links, owners[links]


@kernel
def _spread(splitting: _Splitting, first: Integers, links: Integers, owners: Integers, found: int) -> int:
    """Copy each break into the cells whose images hold it, and those copies in their turn. Return the new number."""
    cells, chain, _, _, weights, threshold, breaks = splitting
    done = 0
    while done < found < len(breaks):
        entry = breaks[done]
        belief, jump, kink = entry["belief"], entry["jump"], entry["kink"]
        done += 1
        if jump + kink == 0.0:
            continue
        for index in range(first[entry["cell"]], first[entry["cell"] + 1]):
            link, cell = links[index], owners[index]
            left, right = belief - image(cells, chain, link, 0), image(cells, chain, link, 1) - belief
            if left > 0.0 and right >= 0.0:
                effect = peak_chance(chain, link) * (jump + kink * left * right / (left + right))
                if weights[cell] * effect > COPY_COST * threshold:
                    found = _copy_break(splitting, cell, link, belief, jump, kink, found)
    return found
