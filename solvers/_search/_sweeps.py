"""Value iteration on the ends of the cells, in Gauss–Seidel sweeps with Anderson acceleration."""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel, subroutine
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._steps._transitions import Chain, value_after

HISTORY = 12
"""How many sweeps are mixed. More cancel more slow modes, and cost memory and time in each sweep."""
STALLED, REST = 25, 15
"""After so many sweeps without a new best, mixing is going in circles, and rests for so many plain sweeps."""
DIVERGED = 1e12
"""Once a sweep changes the value this many times more than the best one did, mixing ends for good. It often recovers
from less."""
INDEPENDENT = 1e-20
"""A sweep is mixed in only if this share of its squared length is new. The rest would be rounding, magnified."""
LEAST_EXIT = 1e-12
"""A step is taken to leave its point with at least this chance, so that a point which is never left stays finite."""


class Sweep(NamedTuple):
    """The equation values = max(min(stopping, running + the mean next value), floor), and the order to solve it in."""

    chain: Chain
    order: Integers
    running: Floats
    stopping: Floats
    floor: float


def sweep_until(
    bellman: Bellman, running: Floats, stopping: Floats, floor: float, values: Floats, tolerance: float, limit: int
) -> int:
    """Sweep over `values` in place until none changes by more than `tolerance`, or `limit` times. Return how often.

    Plain sweeps shrink the error by only 1 - change_rate each. Anderson acceleration removes that slow mode: it mixes
    recent sweeps so that their changes cancel. Mixing can diverge, but plain sweeps cannot, so they are the fallback.
    """
    # Beliefs drift upwards in a herd, so going from the top down settles a whole herd in one sweep.
    # Going up first does the same for a long run of reassuring actions.
    sweep = Sweep(bellman.chain, np.concatenate([bellman.falling[::-1], bellman.falling]), running, stopping, floor)
    changes, results = np.empty((2, min(HISTORY, limit) + 1, values.size))
    return _mix(sweep, values, values.reshape(-1), changes, results, np.empty((2, values.size)), tolerance, limit)


@inline
def chance_of_staying(chain: Chain, link: int, cell: int, end: int) -> float:
    """The chance that a link leads from one end of a cell back to that same end."""
    if chain.target[link, end] != cell:
        return 0.0
    return chain.chance[link, end] * (chain.position[link, end] if end else 1.0 - chain.position[link, end])


@subroutine
def _sweep(sweep: Sweep, values: Floats) -> None:
    chain, running, count = sweep.chain, sweep.running, len(values)
    for cell in sweep.order:
        for end in (1, 0):
            best = sweep.stopping[cell, end]
            for way in range(len(running)):
                total, stays, row = running[way, cell, end], 0.0, way * count + cell
                if total < best:
                    for link in range(chain.first[row], chain.first[row + 1]):
                        total += chain.chance[link, end] * value_after(chain, values, link, end)
                        stays += chance_of_staying(chain, link, cell, end)
                    # The steps that come back to this point are all taken at once.
                    best = min(best, values[cell, end] + (total - values[cell, end]) / max(1.0 - stays, LEAST_EXIT))
            values[cell, end] = max(best, sweep.floor)


@kernel
def _mix(
    sweep: Sweep,
    values: Floats,
    flat: Floats,
    changes: Floats,
    results: Floats,
    spare: Floats,
    tolerance: float,
    limit: int,
) -> int:
    """`flat` is a view of `values`. The rows of `changes` and `results` hold differences between recent sweeps."""
    change, best = spare[0], spare[1]
    stored, least, setbacks, mixing = -1, math.inf, 0, True
    _copy(flat, best)
    for done in range(1, limit + 1):
        _copy(flat, change)
        _sweep(sweep, values)
        largest = 0.0
        for index in range(len(flat)):
            change[index] = flat[index] - change[index]
            largest = max(largest, abs(change[index]))
        # Unlike the maximum, a sum shows a NaN.
        if not math.sqrt(_dot(change, change) / len(flat)) < DIVERGED * least:
            _copy(best, flat)
            mixing = False
            continue
        if largest <= tolerance:
            return done
        setbacks += 1
        if largest < least:
            least, setbacks = largest, 0
            _copy(flat, best)
        if mixing and setbacks % (STALLED + REST) < STALLED:
            stored = _extrapolate(flat, change, changes, results, stored)
        else:
            stored = -1
    _copy(best, flat)
    return limit


@subroutine
def _extrapolate(flat: Floats, change: Floats, changes: Floats, results: Floats, stored: int) -> int:
    """Move `flat` to the mix of recent results whose change is least. Return the new `stored`.

    That many rows are orthonormal differences, and the next holds the last sweep. -1 stands for no history.
    """
    if stored >= 0:
        _subtract(changes[stored], 1.0, change)
        _subtract(results[stored], 1.0, flat)
        stored += _orthonormalise(changes, results, stored)
    kept = max(stored, 0)
    _copy(change, changes[kept])
    _copy(flat, results[kept])
    for row in range(kept):
        _subtract(flat, _dot(changes[row], change), results[row])
    return kept if kept < HISTORY else -1


@subroutine
def _orthonormalise(changes: Floats, results: Floats, row: int) -> int:
    """Make a row of `changes` orthonormal to those above it, with `results` in step. Return 0 if it adds nothing."""
    original = _dot(changes[row], changes[row])
    for other in range(row):
        weight = _dot(changes[other], changes[row])
        _subtract(changes[row], weight, changes[other])
        _subtract(results[row], weight, results[other])
    left = _dot(changes[row], changes[row])
    if not left > INDEPENDENT * original:
        return 0
    scale = 1.0 / math.sqrt(left)
    for index in range(changes.shape[1]):
        changes[row, index] *= scale
        results[row, index] *= scale
    return 1


@inline
def _dot(one: Floats, two: Floats) -> float:
    """With `np.dot` and slices in place of these loops, small solves take a third longer, and BLAS picks the bits."""
    total = 0.0
    for index in range(len(one)):
        total += one[index] * two[index]
    return total


@inline
def _subtract(vector: Floats, weight: float, other: Floats) -> None:
    for index in range(len(vector)):
        vector[index] -= weight * other[index]


@inline
def _copy(source: Floats, into: Floats) -> None:
    for index in range(len(source)):
        into[index] = source[index]
