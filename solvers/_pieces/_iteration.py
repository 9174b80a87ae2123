"""Value iteration on the ends of the cells. Nothing here needs to be exact: `_bounds` checks the result."""

import math

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel, subroutine
from anticq_gym.solvers._pieces._cells import along
from anticq_gym.solvers._pieces._steps._transitions import Chain

HISTORY = 12
DIVERGED = 1e12
"""Once a sweep changes the value this many times more than the best one did, plain sweeps take over from that one."""


@inline
def _stays(chain: Chain, link: int, cell: int, end: int) -> float:
    """The chance that a link leads from one end of a cell back to that same end."""
    if chain.target[link, end] != cell:
        return 0.0
    return chain.chance[link, end] * (chain.position[link, end] if end else 1.0 - chain.position[link, end])


@subroutine
def _sweep(chain: Chain, order: Integers, running: Floats, floor: Floats, ceiling: Floats, values: Floats) -> None:
    for cell in order:
        for end in (1, 0):
            if floor[cell, end] >= ceiling[cell, end]:
                values[cell, end] = ceiling[cell, end]
                continue
            total, stays = running[cell, end], 0.0
            for link in range(chain.first[cell], chain.first[cell + 1]):
                total += chain.chance[link, end] * along(values, chain.target[link, end], chain.position[link, end])
                stays += _stays(chain, link, cell, end)
            value = values[cell, end] + (total - values[cell, end]) / max(1.0 - stays, 1e-12)
            values[cell, end] = min(max(value, floor[cell, end]), ceiling[cell, end])


@inline
def _dot(one: Floats, two: Floats) -> float:
    total = 0.0
    for index in range(len(one)):
        total += one[index] * two[index]
    return total


@inline
def _subtract(vector: Floats, weight: float, other: Floats) -> None:
    for index in range(len(vector)):
        vector[index] -= weight * other[index]


def converge(
    chain: Chain,
    order: Integers,
    running: Floats,
    floor: Floats,
    ceiling: Floats,
    values: Floats,
    tolerance: float,
    max_sweeps: int,
) -> int:
    """Solve values = clip(running + mean of the next values, floor, ceiling) in place; return the sweeps used.

    Plain sweeps shrink the error by only 1 - change_rate each. Anderson acceleration removes that
    slow mode: it mixes recent sweeps so that their changes cancel.
    """
    changes, results = np.empty((2, HISTORY + 1, values.size))
    orders, spare = np.append(order[::-1], order), np.empty((2, values.size))
    return _mix(
        chain,
        orders,
        running,
        floor,
        ceiling,
        values,
        values.reshape(-1),
        changes,
        results,
        spare,
        tolerance,
        max_sweeps,
    )


@kernel
def _mix(
    chain: Chain,
    orders: Integers,
    running: Floats,
    floor: Floats,
    ceiling: Floats,
    values: Floats,
    flat: Floats,
    changes: Floats,
    results: Floats,
    spare: Floats,
    tolerance: float,
    max_sweeps: int,
) -> int:
    size, change, best = len(flat), spare[0], spare[1]
    stored, least, setbacks, mixing = -1, math.inf, 0, True
    for index in range(size):
        best[index] = flat[index]
    for sweep in range(max_sweeps):
        for index in range(size):
            change[index] = flat[index]
        # Beliefs drift upwards in a herd, so going from the top down settles a whole herd in one sweep.
        # Going up first does the same for a long run of reassuring actions.
        _sweep(chain, orders, running, floor, ceiling, values)
        largest = total = 0.0
        for index in range(size):
            change[index] = flat[index] - change[index]
            largest = max(largest, abs(change[index]))
            total += abs(change[index])
        if not total < DIVERGED * size * least:  # Unlike the maximum, the sum shows a NaN.
            for index in range(size):
                flat[index] = best[index]
            mixing = False
            continue
        if largest <= tolerance:
            return sweep + 1
        setbacks += 1
        if largest < least:
            least, setbacks = largest, 0
            for index in range(size):
                best[index] = flat[index]
        if setbacks > 200:  # Rounding has the last word.
            break
        if not mixing or setbacks % 40 >= 25:  # The mixing is going in circles, so take plain sweeps for a while.
            stored = -1
            continue
        if stored >= 0:
            _subtract(changes[stored], 1.0, change)
            _subtract(results[stored], 1.0, flat)
            stored += _orthonormalise(changes, results, stored)
        kept = max(stored, 0)
        for index in range(size):
            changes[kept, index], results[kept, index] = change[index], flat[index]
        for row in range(kept):
            _subtract(flat, _dot(changes[row], change), results[row])
        stored = kept if kept < HISTORY else -1
    for index in range(size):
        flat[index] = best[index]
    return sweep + 1


@subroutine
def _orthonormalise(changes: Floats, results: Floats, row: int) -> int:
    """Make a row of `changes` orthonormal to those above it, with `results` in step. Return 0 if it adds nothing."""
    original = _dot(changes[row], changes[row])
    for other in range(row):
        weight = _dot(changes[other], changes[row])
        _subtract(changes[row], weight, changes[other])
        _subtract(results[row], weight, results[other])
    left = _dot(changes[row], changes[row])
    if not left > 1e-20 * original:
        return 0
    scale = 1.0 / math.sqrt(left)
    for index in range(changes.shape[1]):
        changes[row, index] *= scale
        results[row, index] *= scale
    return 1


@inline
def push(chain: Chain, link: int, end: int, mass: float, into: Floats) -> None:
    """Move `mass` along a link, sharing it between the two ends of the cell that it reaches."""
    mass *= chain.chance[link, end]
    target, position = chain.target[link, end], chain.position[link, end]
    into[target, 0] += mass * (1.0 - position)
    into[target, 1] += mass * position


@kernel
def count_visits(chain: Chain, order: Integers, goes_on: Floats, waiting: Floats, passes: int, visits: Floats) -> None:
    """Add roughly how often an episode visits each end of a cell, using up the starting mass `waiting`."""
    for _ in range(passes):
        for cell in order[::-1]:
            for end in range(2):
                mass = waiting[cell, end]
                if mass > 1e-30 and goes_on[cell, end]:
                    stays = 0.0
                    for link in range(chain.first[cell], chain.first[cell + 1]):
                        stays += _stays(chain, link, cell, end)
                    mass /= max(1.0 - stays, 1e-9)
                    for link in range(chain.first[cell], chain.first[cell + 1]):
                        push(chain, link, end, mass, waiting)
                visits[cell, end] += mass
                waiting[cell, end] = 0.0
