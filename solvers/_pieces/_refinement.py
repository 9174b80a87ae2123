"""Choose where to split cells. This decides only how fast the bounds close, never whether they hold.

The value's jumps and kinks are copies of one another, pulled back through the belief update. A cell
whose image holds one is split at the exact preimage, and the new break is pulled back in its turn.
"""

import math
from typing import Any

import numpy as np

from anticq_gym.model._checks import Floats, Integers
from anticq_gym.model._filter import gaussian_likelihoods, likelihood_ratio, posterior, predict, pull_back
from anticq_gym.model._jit import allocating, inline, kernel, subroutine
from anticq_gym.model._tables import Tables
from anticq_gym.solvers._pieces._bounds import image, off_chord, peak_chance, slope_of
from anticq_gym.solvers._pieces._cells import Cells, along, split
from anticq_gym.solvers._pieces._transitions import Chain

_BREAK = np.dtype([("belief", "f8"), ("cell", "i8"), ("jump", "f8"), ("kink", "f8")])
MOST_PARTS = 6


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
    chosen = np.flatnonzero(scores > threshold)
    chosen = chosen[np.argsort(-scores[chosen], kind="stable")]
    breaks = np.zeros(room, _BREAK)
    scratch = np.zeros((tables.actions, 2))
    found = _seed(tables, cells, chain, values, gains, weights, scores, chosen, threshold, scratch, breaks)
    if not tables.public_gaussian:  # A continuous signal smooths every break away.
        found = _spread(tables, cells, chain, weights, threshold, scratch, breaks, found)
    return split(cells, breaks["belief"][:found], cells.bin[breaks["cell"][:found]])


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


@inline
def _new_belief(tables: Tables, cause: float, belief: float, scratch: Floats) -> float:
    predicted = predict(belief, tables.change_rate)
    if tables.shift > 0.0:
        gaussian_likelihoods(tables.starts, tables.choices, tables.shares, tables.shift, predicted, scratch)
        cause = likelihood_ratio(scratch[int(cause), 0], scratch[int(cause), 1])
    return posterior(predicted, cause)


@subroutine
def _preimage(tables: Tables, cause: float, target: float, low: float, high: float, scratch: Floats) -> float:
    """The first belief in (low, high] that a link takes to `target` or beyond; `low` if there is none."""
    if not _new_belief(tables, cause, low, scratch) < target <= _new_belief(tables, cause, high, scratch):
        return low
    if tables.shift == 0.0:
        return pull_back(target, tables.change_rate, cause, low, high)
    while low < 0.5 * (low + high) < high:
        middle = 0.5 * (low + high)
        if _new_belief(tables, cause, middle, scratch) < target:
            low = middle
        else:
            high = middle
    return high


@inline
def _copy_break(
    tables: Tables,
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
    belief = _preimage(tables, chain.cause[link], original[0], low, high, scratch)
    if belief == low:
        return found
    chance = 0.5 * (chain.chance[link, 0] + chain.chance[link, 1])
    stretch = (image(cells, chain, link, 1) - image(cells, chain, link, 0)) / (high - low)
    return _record(breaks, found, belief, cell, chance * original[1], chance * stretch * original[2])


@kernel
def _seed(
    tables: Tables,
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
        if width == 0.0:
            continue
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
                found = _copy_break(tables, cells, chain, cell, link, original, scratch, breaks, found)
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


@allocating
def _sources(chain: Chain, wanted: Floats) -> tuple[Integers, Any, Any]:
    """Turn the chain around: for each cell, the links whose image touches it, and their cells."""
    count = len(wanted)
    first = np.zeros(count + 2, np.int64)
    for cell in range(count):
        if wanted[cell] > 0.0:
            for link in range(chain.first[cell], chain.first[cell + 1]):
                for target in range(chain.target[link, 0], chain.target[link, 1] + 1):
                    first[target + 2] += 1
    for cell in range(count):
        first[cell + 2] += first[cell + 1]
    links, owners = np.empty(first[-1], np.int32), np.empty(first[-1], np.int32)
    for cell in range(count):
        if wanted[cell] > 0.0:
            for link in range(chain.first[cell], chain.first[cell + 1]):
                for target in range(chain.target[link, 0], chain.target[link, 1] + 1):
                    links[first[target + 1]], owners[first[target + 1]] = link, cell
                    first[target + 1] += 1
    return first, links, owners


@allocating
def _spread(
    tables: Tables,
    cells: Cells,
    chain: Chain,
    weights: Floats,
    threshold: float,
    scratch: Floats,
    breaks: Any,
    found: int,
) -> int:
    first, links, owners = _sources(chain, weights)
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
                    found = _copy_break(tables, cells, chain, cell, link, (belief, jump, kink), scratch, breaks, found)
    return found
