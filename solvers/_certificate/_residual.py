"""Step 4: pass a candidate for the errors through one step, and see by how much it falls short."""

from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW, doubtful_share
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import ROUNDING
from anticq_gym.solvers._pieces._steps._transitions import Chain


class Residual(NamedTuple):
    """On one side, no cell's error falls short by more than `fixed` + `by_belief` × the belief."""

    fixed: float
    by_belief: float


def residuals_of(bellman: Bellman, gaps: Floats, errors: Floats) -> list[list[Residual]]:
    """For each side, two bounds on how far `errors` fall short of what one step makes them.

    One is the same at every belief. The other grows with the belief, and is far better when the change is rare, since
    an episode then spends most of its steps at beliefs near the change rate.
    """
    needed, rate = np.empty_like(errors), bellman.problem.change_rate
    pass_errors(bellman.chain, bellman.falling, gaps, errors, needed)
    residuals = []
    for side in (BELOW, ABOVE):
        shortfalls = np.maximum(needed[:, side] * (1 + ROUNDING) - errors[:, side], 0.0)
        most = float(shortfalls.max()) * (1 + ROUNDING)
        share = float((shortfalls / (bellman.cells.low + rate)).max()) * (1 + ROUNDING)
        residuals.append([Residual(most, 0.0), Residual(rate * share, share)])
    return residuals


@kernel
def pass_errors(chain: Chain, order: Integers, gaps: Floats, errors: Floats, needed: Floats) -> None:
    """Fill `needed` with the error that each cell has if the cells one step on have `errors`, which are not negative.

    The truth is the cost of the best action. So it can lie as far below the value as any action does, and no further
    above it than the one action that stays lowest.
    """
    ways, count, largest = len(gaps) - 1, len(errors), largest_of(errors)
    for cell in order:
        below, above = gaps[ways, cell, BELOW], gaps[ways, cell, ABOVE]  # Stopping inherits no error.
        for way in range(ways):
            from_below, from_above = inherited(chain, errors, largest, way * count + cell)
            below = max(below, gaps[way, cell, BELOW] + from_below)
            above = min(above, gaps[way, cell, ABOVE] + from_above)
        needed[cell, BELOW], needed[cell, ABOVE] = max(below, 0.0), max(above, 0.0)


@inline
def inherited(chain: Chain, errors: Floats, largest: float, row: int) -> tuple[float, float]:
    """The most that the mean error one step on can be, below and above, from anywhere in a cell.

    Each link is charged the worst cell in its image. Its chance is linear across the cell, but for its bends, so the
    sum is largest at one of the cell's ends. `largest` is at least every error.
    """
    low_below = low_above = high_below = high_above = 0.0
    for link in range(chain.first[row], chain.first[row + 1]):
        below, above = errors[chain.target[link, 0], BELOW], errors[chain.target[link, 0], ABOVE]
        for target in range(chain.target[link, 0] + 1, chain.target[link, 1] + 1):
            below, above = max(below, errors[target, BELOW]), max(above, errors[target, ABOVE])
        bend = chain.bend[link, 0] + chain.bend[link, 1]
        at_low, at_high = chain.chance[link, 0] + bend, chain.chance[link, 1] + bend
        low_below, low_above = low_below + at_low * below, low_above + at_low * above
        high_below, high_above = high_below + at_high * below, high_above + at_high * above
    doubtful = doubtful_share(chain, row) * largest
    return max(low_below, high_below) + doubtful, max(low_above, high_above) + doubtful


@inline
def largest_of(pairs: Floats) -> float:
    """The largest entry, or 0 if that is more."""
    largest = 0.0
    for cell in range(len(pairs)):
        largest = max(largest, pairs[cell, 0], pairs[cell, 1])
    return largest
