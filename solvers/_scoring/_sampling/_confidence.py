"""How many episodes to play side by side, and the 95% confidence intervals that hold for them."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.solvers._scoring._audit._audit import Audit

CONFIDENCE = 0.95
UNSEEN = 3.5
"""An event that is due this many times in a sample is missing from it with a chance of 3%. A rarer one may well be."""

LANES_PER_ROOT, FEWEST_LANES, MOST_LANES = 4.0, 64, 4096
"""The lanes grow with the square root of the episodes.

More lanes mean fewer calls of the policy. But at the end the whole batch plays on until its longest episode is over.
"""
WRAPPED_LANES_PER_ROOT, MOST_WRAPPED_LANES = 1.5, 256
"""Under single-env wrappers each lane is stepped in Python, so a lane costs more against a call."""

BLOCKS, TURNS_PER_BLOCK = 32, 5
"""Episodes that may share a coin fall into at most so many blocks of time, each at least so many episodes long."""
FEWEST_GROUPS = 8
"""With fewer lanes than this, their spread says too little."""


def half_width(values: Floats, groups: Integers, unseen: float = 0.0) -> float:
    """Of the interval for the mean of `values`. Values in different groups must be independent.

    `unseen` allows for what was too rare to be drawn.
    """
    deviations = np.bincount(groups, values - values.mean())[np.bincount(groups) > 0]
    freedom = max(len(deviations) - 1, 1)
    standard_error = math.sqrt(deviations @ deviations * len(deviations) / freedom) / len(values)
    return math.hypot(scipy.special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * standard_error, unseen)


def lanes_for(parts: EnvParts, episodes: int) -> int:
    """The batch in which a deterministic policy plays this many episodes soonest."""
    per_root, most = (WRAPPED_LANES_PER_ROOT, MOST_WRAPPED_LANES) if parts.wrappers else (LANES_PER_ROOT, MOST_LANES)
    return min(max(round(per_root * math.sqrt(episodes)), FEWEST_LANES), most)


class Design(NamedTuple):
    """How a simulation is laid out, and so which of its episodes are independent.

    A policy that acts by chance may toss one coin for its whole batch, as DQN's ε-greedy does. A toss that is too rare
    to be seen then spoils all lanes at once, and only the number of episodes that each lane plays in turn guards
    against it. So such a policy plays in few lanes: so few that this allowance falls as fast as the sampling error,
    with the square root of the episodes.
    """

    episodes: int
    lanes: int
    by_chance: bool
    wrapped: bool

    @classmethod
    def of(cls, audit: Audit, episodes: int) -> "Design":
        """For at least this many episodes."""
        lanes = audit.lanes
        if audit.by_chance:
            few = min(max(int(math.sqrt(episodes) / UNSEEN), 1), lanes)
            if audit.takes_other_batches():
                lanes = few
            else:  # Each of its many lanes must still play as many episodes in turn.
                episodes = math.ceil(episodes * lanes / few)
        return cls(episodes, lanes, audit.by_chance, audit.parts.wrappers is not None)

    @property
    def unseen_chance(self) -> float:
        """How likely a mishap can be in one episode, and yet be missing from all of them."""
        return UNSEEN / self.episodes * (self.lanes if self.by_chance else 1)

    def blocks(self) -> Integers:
        """The block of time in which each episode starts."""
        count = min(max(self.episodes // (self.lanes * TURNS_PER_BLOCK), 2), BLOCKS)
        return np.arange(self.episodes) * count // self.episodes

    def error(self, values: Floats, lanes: Integers, unseen: float = 0.0) -> float:
        """The half-width for the mean of one value for each episode, given the lane that played it.

        It is the widest under any dependence that this design allows.
        """
        groupings = [np.arange(self.episodes)]
        if self.by_chance and self.lanes > 1:  # Episodes that overlap in time may have shared a coin.
            groupings.append(self.blocks())
        # A wrapper may carry something from one episode of a lane to the next, and a lane may have a seed of its own.
        if (self.wrapped or self.by_chance) and min(self.lanes, self.episodes) >= FEWEST_GROUPS:
            groupings.append(lanes)
        return max(half_width(values, groups, unseen) for groups in groupings)
