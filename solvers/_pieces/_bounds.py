"""How far a piecewise-linear value can be from the true one. docs/solver.md gives the argument.

An error is an array of shape (cells, 2): how far the truth may lie below the value anywhere in the
cell, and how far above.
"""

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._pieces._cells import EPSILON, Cells, along
from anticq_gym.solvers._pieces._steps._transitions import Chain

BELOW, ABOVE = 0, 1


@inline
def largest_of(pairs: Floats) -> float:
    largest = 0.0
    for cell in range(len(pairs)):
        largest = max(largest, pairs[cell, 0], pairs[cell, 1])
    return largest


@inline
def slope_of(cells: Cells, values: Floats, cell: int) -> float:
    width = cells.high[cell] - cells.low[cell]
    return (values[cell, 1] - values[cell, 0]) / width if width > 1e-15 else 0.0


@inline
def image(cells: Cells, chain: Chain, link: int, end: int) -> float:
    target = chain.target[link, end]
    return cells.low[target] + chain.position[link, end] * (cells.high[target] - cells.low[target])


@inline
def peak_chance(chain: Chain, link: int) -> float:
    return max(chain.chance[link, 0], chain.chance[link, 1]) + chain.bend[link, 0] + chain.bend[link, 1]


@inline
def off_chord(
    cells: Cells, chain: Chain, values: Floats, link: int, at_low: float, at_high: float
) -> tuple[float, float, int]:
    """How far the value dips below and rises above its chord on a link's image, and at which cell's start most."""
    start = image(cells, chain, link, 0)
    slope = (at_high - at_low) / max(image(cells, chain, link, 1) - start, 1e-16)
    dip = rise = 0.0
    worst = -1
    for cell in range(chain.target[link, 0] + 1, chain.target[link, 1] + 1):
        left = values[cell - 1, 1] - at_low - slope * (cells.high[cell - 1] - start)
        right = values[cell, 0] - at_low - slope * (cells.low[cell] - start)
        if max(abs(left), abs(right)) > max(dip, rise):
            worst = cell
        dip, rise = max(dip, -left, -right), max(rise, left, right)
    return dip, rise, worst


@inline
def back_up(
    cells: Cells, chain: Chain, values: Floats, top: float, steepest: float, cell: int
) -> tuple[float, float, float, float]:
    """The mean next value from each end of a cell, and how far below and above their chord it goes between.

    `top` is at least the largest value, and `steepest` is the false-alarm cost.
    """
    mean_low = mean_high = below = above = 0.0
    slack = top * (chain.loose[cell] + EPSILON * (4 + chain.first[cell + 1] - chain.first[cell]))
    for link in range(chain.first[cell], chain.first[cell + 1]):
        one, two = chain.target[link, 0], chain.target[link, 1]
        at_low, at_high = (
            along(values, one, chain.position[link, 0]),
            along(values, two, chain.position[link, 1]),
        )
        mean_low += chain.chance[link, 0] * at_low
        mean_high += chain.chance[link, 1] * at_high
        # The next belief is rounded, and an error in it is multiplied by the cost that is due if nothing has changed.
        unchanged = (max(at_low, at_high) + EPSILON * steepest) / (1.0 - image(cells, chain, link, 1) + EPSILON)
        slack += 4 * EPSILON * peak_chance(chain, link) * (min(unchanged, steepest) + top)
        if one != two:
            dip, rise, _ = off_chord(cells, chain, values, link, at_low, at_high)
            below += peak_chance(chain, link) * dip
            above += peak_chance(chain, link) * rise
        if chain.bend[link, 0] + chain.bend[link, 1] > 0.0:
            # The chord's value in each hidden state weighs that state's bend. The bends of all links
            # cancel, so any one line may be subtracted first, and the cell's own is close.
            start = image(cells, chain, link, 0)
            if one == two:
                slope = slope_of(cells, values, one)
            else:
                slope = (at_high - at_low) / max(image(cells, chain, link, 1) - start, 1e-16)
            own = slope_of(cells, values, cell)
            before = (at_low - slope * start) - (values[cell, 0] - own * cells.low[cell])
            slack += chain.bend[link, 0] * abs(before) + chain.bend[link, 1] * abs(before + slope - own)
    return mean_low, mean_high, below + slack, above + slack


@inline
def inherited(chain: Chain, errors: Floats, largest: float, cell: int) -> tuple[float, float]:
    """The most that the errors one step on add up to, from anywhere in a cell. `largest` bounds them all."""
    low_below = low_above = high_below = high_above = 0.0
    for link in range(chain.first[cell], chain.first[cell + 1]):
        below, above = errors[chain.target[link, 0], BELOW], errors[chain.target[link, 0], ABOVE]
        for target in range(chain.target[link, 0] + 1, chain.target[link, 1] + 1):
            below, above = max(below, errors[target, BELOW]), max(above, errors[target, ABOVE])
        bend = chain.bend[link, 0] + chain.bend[link, 1]
        at_low, at_high = chain.chance[link, 0] + bend, chain.chance[link, 1] + bend
        low_below, low_above = low_below + at_low * below, low_above + at_low * above
        high_below, high_above = high_below + at_high * below, high_above + at_high * above
    stray = chain.loose[cell] * largest
    return max(low_below, high_below) + stray, max(low_above, high_above) + stray


@kernel
def back_up_all(
    cells: Cells,
    chain: Chain,
    running: Floats,
    values: Floats,
    top: float,
    steepest: float,
    going: Floats,
    slack: Floats,
) -> None:
    """Fill `going`, the cost of continuing from each end, and `slack`, the error of its chord."""
    for cell in range(len(values)):
        low, high, slack[cell, BELOW], slack[cell, ABOVE] = back_up(cells, chain, values, top, steepest, cell)
        going[cell, 0], going[cell, 1] = running[cell, 0] + low, running[cell, 1] + high


@inline
def _error_of_minimum(
    values: Floats, running: Floats, stopping: Floats, going: Floats, cell: int, below: float, above: float
) -> tuple[float, float]:
    """The error of a cell's value against min(stop, continue), given the error of the latter's chord."""
    low, high = 0.0, 0.0
    for end in range(2):
        # The minimum of lines is concave, so it is furthest below a line at an end.
        low = max(low, values[cell, end] - min(stopping[cell, end], going[cell, end] - below))
        high = max(high, min(stopping[cell, end], going[cell, end] + above) - values[cell, end])
    if running[cell, 0] >= stopping[cell, 0]:  # One more step alone costs more than stopping.
        low = max(0.0, values[cell, 0] - stopping[cell, 0], values[cell, 1] - stopping[cell, 1])
    left, right = going[cell, 0] + above - stopping[cell, 0], going[cell, 1] + above - stopping[cell, 1]
    if (left > 0.0) != (right > 0.0):
        crossing = left / (left - right)
        high = max(high, along(stopping, cell, crossing) - along(values, cell, crossing))
    return low, high


def residual_rates(problem: Problem, cells: Cells, order: Integers, values: Floats, residual: Floats) -> Floats:
    """By side, a and b such that no residual exceeds a (1 - belief) + b belief, with the bound that follows least.

    When the change is rare, a residual at a high belief is met far less often than 1/change_rate times.
    """
    ranked, nothing = residual[order], np.zeros((1, 2))
    high = np.vstack([nothing, np.maximum.accumulate(ranked / np.maximum(cells.low[order, None], 1e-100))])
    low = np.vstack(
        [np.maximum.accumulate((ranked / np.maximum(1 - cells.high[order, None], 1e-100))[::-1])[::-1], nothing]
    )
    high, low = np.vstack([high, ranked.max(axis=0)]), np.vstack([low, ranked.max(axis=0)])
    totals = low / problem.change_rate + high * (1 + values[0, 0] / problem.delay_cost)
    best = np.where(high < 0.5 * problem.delay_cost, totals, np.inf)[::-1].argmin(axis=0)
    return np.array([low[::-1][best, [0, 1]], high[::-1][best, [0, 1]]])


def uniform_errors(problem: Problem, values: Floats, residual: Floats, most: float, rates: Floats | None) -> Floats:
    """An episode has one stop, at most 1/change_rate steps before the change, and cost/delay_cost after it.

    Without `rates`, each step is charged the largest residual. No value, and so no error, exceeds `most`.
    """
    largest = residual.max(axis=0)
    before, after = (largest, largest) if rates is None else rates
    fixed, share, value = largest + before / problem.change_rate, after / problem.delay_cost, values.max(axis=1)
    errors = np.full_like(values, most)
    if share[ABOVE] < 1:
        errors[:, ABOVE] = np.minimum((fixed[ABOVE] + share[ABOVE] * value) / (1 - share[ABOVE]), most)
    errors[:, BELOW] = np.minimum(fixed[BELOW] + share[BELOW] * (value + errors[:, ABOVE]), most)
    return errors


@kernel
def propagate(
    chain: Chain,
    order: Integers,
    values: Floats,
    running: Floats,
    stopping: Floats,
    going: Floats,
    slack: Floats,
    errors: Floats,
    out: Floats,
) -> None:
    """Push `errors` through the Bellman equation into `out`, which may be the same array.

    Valid errors stay valid. With zeros, this bounds the residual over each whole cell.
    """
    largest = largest_of(errors)
    for cell in order:
        below = above = 0.0
        if largest > 0.0:
            below, above = inherited(chain, errors, largest, cell)
        out[cell, BELOW], out[cell, ABOVE] = _error_of_minimum(
            values, running, stopping, going, cell, below + slack[cell, BELOW], above + slack[cell, ABOVE]
        )
        if largest > 0.0:
            largest = max(largest, out[cell, BELOW], out[cell, ABOVE])
