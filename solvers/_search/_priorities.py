"""What each cell adds to the error: its residual, times how often episodes meet it."""

from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import kernel
from anticq_gym.solvers._certificate._bounds import Lookahead
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW
from anticq_gym.solvers._pieces._cells import EPSILON
from anticq_gym.solvers._pieces._transitions import Chain, one_way_each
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
