"""Choose where to split cells. This decides only how fast the bounds close, never whether they hold.

The value's jumps and kinks are copies of one another, pulled back through the belief update. A cell
whose image holds one is split at the exact preimage, and the new break is pulled back in its turn.
"""

import math
from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import by_class, inline, kernel, subroutine
from anticq_gym.model._filter import gaussian_likelihoods, likelihood_ratio, posterior, predict, pull_back
from anticq_gym.model._tables import Tables
from anticq_gym.solvers._pieces._bounds import image, off_chord, peak_chance, slope_of
from anticq_gym.solvers._pieces._cells import RARE, Cells, along, split
from anticq_gym.solvers._pieces._steps._kinds import Gaussian, Kind, OneStage, TwoStage, kind_of
from anticq_gym.solvers._pieces._steps._transitions import Chain

_BREAK = np.dtype([("belief", "f8"), ("cell", "i8"), ("jump", "f8"), ("kink", "f8")])
MOST_PARTS = 6

WIDE = 20
"""Steps."""


def refine(
    tables: Tables,
    cells: Cells,
    chain: Chain,
    values: Floats,
    gains: Floats,
    weights: Floats,
    scores: Floats,
    goal: float,
    room: int,
) -> Cells:
    """Add up to `room` cells, so that the sum of `scores` falls towards `goal`.

    A score is a cell's residual times its weight. `gains` is the cost of stopping less that of
    continuing; a cell is split where that changes sign.
    """
    count = len(scores)
    room = min(room, max(2 * count, 400))
    threshold = max(0.3 * goal, scores.sum() / (8 if count > 400 else 64)) / count
    chosen = np.flatnonzero((scores > threshold) & (cells.high > cells.low))
    chosen = chosen[np.argsort(-scores[chosen], kind="stable")]
    breaks, scratch, kind = np.zeros(room, _BREAK), np.zeros((tables.actions, 2)), kind_of(tables)
    copying, rate = weights * ~_slow_herds(tables, cells, chain), tables.change_rate
    found = _seed(kind, rate, cells, chain, values, gains, copying, scores, chosen, threshold, scratch, breaks)
    if not tables.public_gaussian:  # A continuous signal smooths every break away.
        found = _spread(kind, rate, cells, chain, *_sources(chain, copying), copying, threshold, scratch, breaks, found)
    return split(cells, breaks["belief"][:found], cells.bin[breaks["cell"][:found]])


def _slow_herds(tables: Tables, cells: Cells, chain: Chain) -> Flags:
    """The cells that a herd takes many steps to creep through.

    The value there is a staircase with a tread for every step. Following it would use up all the cells, so such a
    cell takes no copies.
    """
    if tables.change_rate > RARE:
        return np.zeros(len(cells.low), bool)
    links, owners = chain.first[-1], np.repeat(np.arange(len(cells.low)), np.diff(chain.first))
    staying = np.bincount(owners, (chain.target[:links, 0] == owners) * chain.chance[:links, 0], len(cells.low))
    return (staying > 0.5) & (cells.high - cells.low > WIDE * tables.change_rate * (1 - cells.low))


@kernel
def reach(chain: Chain, visits: Floats, out: Floats) -> None:
    """Add to each cell all the visits whose next step could land in it."""
    for cell in range(len(visits)):
        for link in range(chain.first[cell], chain.first[cell + 1]):
            mass = visits[cell, 0] * chain.chance[link, 0] + visits[cell, 1] * chain.chance[link, 1]
            for target in range(chain.target[link, 0], chain.target[link, 1] + 1):
                out[target] += mass


def weights_of(chain: Chain, visits: Floats, start: Floats) -> Floats:
    """How much each cell's residual counts: by how often episodes meet it, and a share for every cell."""
    weights = start.sum(axis=1) + 0.2 * (1 + min(visits.sum(), 500)) / len(visits)
    reach(chain, visits, weights)
    return weights


@inline
def _record(breaks: Any, found: int, belief: float, cell: int, jump: float, kink: float) -> int:
    if found == len(breaks):
        return found
    entry = breaks[found]
    entry["belief"], entry["cell"], entry["jump"], entry["kink"] = belief, cell, jump, kink
    return found + 1


def _finite_preimage(
    kind: Kind, rate: float, ratio: float, target: float, low: float, high: float, scratch: Floats
) -> float:
    if not posterior(predict(low, rate), ratio) < target <= posterior(predict(high, rate), ratio):
        return low
    return pull_back(target, rate, ratio, low, high)


@subroutine
def _after_action(kind: Gaussian, predicted: float, action: int, scratch: Floats) -> float:
    gaussian_likelihoods(kind.switches, kind.choices, kind.shares, kind.shift, predicted, scratch)
    return posterior(predicted, likelihood_ratio(scratch[action, 0], scratch[action, 1]))


def _gaussian_preimage(
    kind: Gaussian, rate: float, cause: float, target: float, low: float, high: float, scratch: Floats
) -> float:
    action = int(cause)
    if (
        not _after_action(kind, predict(low, rate), action, scratch)
        < target
        <= _after_action(kind, predict(high, rate), action, scratch)
    ):
        return low
    while low < 0.5 * (low + high) < high:
        middle = 0.5 * (low + high)
        if _after_action(kind, predict(middle, rate), action, scratch) < target:
            low = middle
        else:
            high = middle
    return high


_preimage = by_class({OneStage: _finite_preimage, TwoStage: _finite_preimage, Gaussian: _gaussian_preimage})
"""The first belief in (low, high] that a link takes to `target` or beyond; `low` if there is none."""


@subroutine
def _copy_break(
    kind: Kind,
    rate: float,
    cells: Cells,
    chain: Chain,
    cell: int,
    link: int,
    original: tuple[float, float, float],
    scratch: Floats,
    breaks: Any,
    found: int,
) -> int:
    """Record the copy that `link` makes in `cell` of a break, given as its belief, jump and kink."""
    low, high = cells.low[cell], cells.high[cell]
    belief = _preimage(kind, rate, chain.cause[link], original[0], low, high, scratch)
    if belief == low:
        return found
    chance = 0.5 * (chain.chance[link, 0] + chain.chance[link, 1])
    stretch = (image(cells, chain, link, 1) - image(cells, chain, link, 0)) / (high - low)
    return _record(breaks, found, belief, cell, chance * original[1], chance * stretch * original[2])


@kernel
def _seed(
    kind: Kind,
    rate: float,
    cells: Cells,
    chain: Chain,
    values: Floats,
    gains: Floats,
    weights: Floats,
    scores: Floats,
    chosen: Integers,
    threshold: float,
    scratch: Floats,
    breaks: Any,
) -> int:
    found = 0
    for cell in chosen:
        low, width = cells.low[cell], cells.high[cell] - cells.low[cell]
        unexplained, seeded = scores[cell], found
        if (gains[cell, 0] > 0.0) != (gains[cell, 1] > 0.0):
            drop = gains[cell, 0] - gains[cell, 1]
            found = _record(breaks, found, low + width * gains[cell, 0] / drop, cell, 0.0, abs(drop) / width)
            unexplained -= weights[cell] * abs(gains[cell, 0] * gains[cell, 1] / drop)
        for link in range(chain.first[cell], chain.first[cell + 1]):
            at_low = along(values, chain.target[link, 0], chain.position[link, 0])
            at_high = along(values, chain.target[link, 1], chain.position[link, 1])
            dip, rise, worst = off_chord(cells, chain, values, link, at_low, at_high)
            score = weights[cell] * peak_chance(chain, link) * (dip + rise)
            if worst >= 0 and score > 0.2 * scores[cell]:
                jump = abs(values[worst, 0] - values[worst - 1, 1])
                kink = abs(slope_of(cells, values, worst) - slope_of(cells, values, worst - 1))
                before, original = found, (cells.low[worst], jump, kink)
                found = _copy_break(kind, rate, cells, chain, cell, link, original, scratch, breaks, found)
                unexplained -= score * (found - before)
        if (
            found > seeded
            and min(breaks[seeded]["belief"] - low, low + width - breaks[seeded]["belief"]) < 0.01 * width
        ):
            unexplained = scores[cell]  # In a slow herd, breaks at the rim would only nibble at the cell.
        if unexplained > 0.5 * scores[cell]:  # Curvature, whose error falls with the square of the width.
            parts = int(min(math.sqrt(unexplained / threshold) + 1.5, MOST_PARTS))
            for part in range(1, parts):
                found = _record(breaks, found, low + width * part / parts, cell, 0.0, 0.0)
    return found


def _sources(chain: Chain, wanted: Floats) -> tuple[Integers, Integers, Integers]:
    """Turn the chain around: for each cell, the links whose image touches it, and their cells."""
    first, nothing = np.zeros(len(wanted) + 2, np.int64), np.zeros(0, np.int64)
    _list_sources(chain, wanted, first[1:], nothing, nothing)
    first = first.cumsum()
    links, owners = np.empty((2, first[-1]), np.int64)
    _list_sources(chain, wanted, first, links, owners)
    return first, links, owners


@kernel
def _list_sources(chain: Chain, wanted: Floats, places: Integers, links: Integers, owners: Integers) -> None:
    """Without room for `links`, only count them."""
    for cell in range(len(wanted)):
        if wanted[cell] > 0.0:
            for link in range(chain.first[cell], chain.first[cell + 1]):
                for target in range(chain.target[link, 0], chain.target[link, 1] + 1):
                    if len(links) > 0:
                        links[places[target + 1]], owners[places[target + 1]] = link, cell
                    places[target + 1] += 1


@kernel
def _spread(
    kind: Kind,
    rate: float,
    cells: Cells,
    chain: Chain,
    first: Integers,
    links: Integers,
    owners: Integers,
    weights: Floats,
    threshold: float,
    scratch: Floats,
    breaks: Any,
    found: int,
) -> int:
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
                if weights[cell] * effect > 2.0 * threshold:
                    found = _copy_break(
                        kind, rate, cells, chain, cell, link, (belief, jump, kink), scratch, breaks, found
                    )
    return found
