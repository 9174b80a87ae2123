"""What each cell adds to the error: its residual, times how often episodes meet it."""

from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.solvers._certificate._bounds import Lookahead
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import EPSILON
from anticq_gym.solvers._pieces._transitions import Chain, one_way_each

SHARED_WEIGHT, MOST_SHARED_STEPS = 0.2, 500
"""This share of an episode's steps, up to so many, is spread evenly over the cells. It buys a good value at beliefs
that episodes from the start seldom reach, at the price of cells."""
NOISE, NOISY_TERMS = 3 * EPSILON, 10
"""A residual of this share of the largest value, for each link and for so many more terms, is taken for rounding. Less
splits cells in vain, and more leaves errors that splitting would mend."""


class Blame(NamedTuple):
    """What a lookahead says of each cell."""

    best: Integers
    """The best action at each end: a way to continue, or the number of ways for stopping."""
    ways: Integers
    """The way that is to blame for the cell's larger gap."""
    may_go_on: Flags
    residuals: Floats
    """The cell's gaps below and above together, less what is rounding."""
    largest: float
    """The largest of those, with its rounding."""


class Priorities(NamedTuple):
    ways: Integers
    """For each cell, the way to continue whose links it is split for."""
    chain: Chain
    """The links of those ways."""
    weights: Floats
    """How often the cell's residual counts."""
    scores: Floats
    """That weight times the residual. Their sum is an estimate of the error."""


def blame(bellman: Bellman, values: Floats, lookahead: Lookahead) -> Blame:
    count, (costs, slack, gaps) = len(values), lookahead
    best, ways = np.empty((count, 2), np.int64), np.empty(count, np.int64)
    may_go_on, residuals, noise = np.empty(count, bool), np.empty(count), NOISE * float(values.max())
    largest = _blame(bellman.chain.first, noise, costs, slack, gaps, best, ways, may_go_on, residuals)
    return Blame(best, ways, may_go_on, residuals, largest)


@kernel
def _blame(
    first: Integers,
    noise: float,
    costs: Floats,
    slack: Floats,
    gaps: Floats,
    best: Integers,
    ways: Integers,
    may_go_on: Flags,
    residuals: Floats,
) -> float:
    stop, largest = len(costs) - 1, 0.0
    for cell in range(len(ways)):
        lowest = highest = 0
        may_go_on[cell], best[cell, 0], best[cell, 1] = False, stop, stop
        for way in range(stop):
            lowest = way if gaps[way, cell, BELOW] > gaps[lowest, cell, BELOW] else lowest
            highest = way if gaps[way, cell, ABOVE] < gaps[highest, cell, ABOVE] else highest
            for end in range(2):
                may_go_on[cell] |= costs[way, cell, end] - slack[way, cell, BELOW] < costs[stop, cell, end]
                best[cell, end] = way if costs[way, cell, end] < costs[best[cell, end], cell, end] else best[cell, end]
        below = max(gaps[lowest, cell, BELOW], gaps[stop, cell, BELOW], 0.0)
        above = max(min(gaps[highest, cell, ABOVE], gaps[stop, cell, ABOVE]), 0.0)
        ways[cell] = lowest if below > above else highest
        row = ways[cell] * len(ways) + cell
        residuals[cell] = max(below + above - noise * (NOISY_TERMS + first[row + 1] - first[row]), 0.0)
        largest = max(largest, below + above)
    return largest


def priorities_of(bellman: Bellman, found: Blame, visits: Floats) -> Priorities:
    chain = one_way_each(bellman.chain, found.ways)
    weights = weights_of(chain, visits, bellman.start) * found.may_go_on
    return Priorities(found.ways, chain, weights, weights * found.residuals)


def weights_of(chain: Chain, visits: Floats, start: Floats) -> Floats:
    """How much each cell's residual counts: by how often episodes meet it, and a share for every cell."""
    weights = start[:, 0] + start[:, 1] + SHARED_WEIGHT * (1 + min(visits.sum(), MOST_SHARED_STEPS)) / len(visits)
    _add_reach(chain, visits, weights)
    return weights


@kernel
def _add_reach(chain: Chain, visits: Floats, weights: Floats) -> None:
    """Add to each cell all the visits whose next step could land in it."""
    for cell in range(len(visits)):
        for link in range(chain.first[cell], chain.first[cell + 1]):
            mass = visits[cell, 0] * chain.chance[link, 0] + visits[cell, 1] * chain.chance[link, 1]
            for target in range(chain.target[link, 0], chain.target[link, 1] + 1):
                weights[target] += mass
