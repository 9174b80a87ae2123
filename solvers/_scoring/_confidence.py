"""How many episodes to play, how many of them side by side, and the 95% confidence intervals that hold for them."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.solvers._scoring._audit import Audit

CONFIDENCE = 0.95
UNSEEN = 1.96**2
"""An event that is due this many times in a sample is missing from it with a chance of 2%. A rarer one may well be."""

SHARE_OF_THE_OPTIMUM, SHARE_OF_THE_REGRET = 0.01, 0.1
"""A score is sharp once its error is within either of these. The first is a third of the 3% that counts as solved."""
SPARE = 1.1
"""A sample grows to this multiple of what seems to be needed, or not at all if it may not grow by so much."""
MOST_EPISODES = 1_000_000
"""However short they are, a sample grows no further than this, since each one is kept."""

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

    `unseen` is what `UNSEEN` more of the largest possible value would add to the mean. The spread of a sample is too
    small just when it has too few of those. So, as in Wilson's interval for a rare event, the mean at the interval's
    edge is tested with the variance that it would have: half_width² = Student's half_width² + half_width × unseen.
    """
    deviations = np.bincount(groups, values - values.mean())[np.bincount(groups) > 0]
    freedom = max(len(deviations) - 1, 1)
    standard_error = math.sqrt(deviations @ deviations * len(deviations) / freedom) / len(values)
    return unseen / 2 + math.hypot(scipy.special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * standard_error, unseen / 2)


def growth_until_sharp(optimal: float, regret: float, error: float, unseen: float) -> float:
    """By what factor a sample must grow for a sharp score. Both terms of its `half_width` fall by that factor."""
    wanted = max(SHARE_OF_THE_OPTIMUM * optimal, SHARE_OF_THE_REGRET * regret)
    return (error * (error - unseen) + wanted * unseen) / wanted**2 if wanted > 0 else 0.0


class Budget(NamedTuple):
    """The size of a sample. No clock has a say in it, so a score repeats on any machine.

    Attributes:
        first_episodes: So many are always played.
        usual_episodes: The lanes are chosen to suit so many.
        fewest_steps: The sample then grows to about so many steps.
        most_steps: It grows on until its score is sharp, up to about so many.
    """

    first_episodes: int
    usual_episodes: int
    fewest_steps: int = 0
    most_steps: int = 0

    def next_size(self, episodes: int, steps: float, growth: float) -> int:
        """How many episodes a sample should have that needs this `growth`. If it is enough, as many as it has."""
        wanted = SPARE * max(growth, self.fewest_steps / steps)
        allowed = min(self.most_steps / steps, MOST_EPISODES / episodes)
        return math.ceil(episodes * min(wanted, allowed)) if min(wanted, allowed) > SPARE else episodes

    def lanes(self, parts: EnvParts) -> int:
        """The batch in which a deterministic policy plays the usual episodes soonest."""
        per_root, most = (
            (WRAPPED_LANES_PER_ROOT, MOST_WRAPPED_LANES) if parts.wrappers else (LANES_PER_ROOT, MOST_LANES)
        )
        return min(max(round(per_root * math.sqrt(self.usual_episodes)), FEWEST_LANES), most)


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
    def of(cls, audit: Audit, episodes: int, may_add: bool = True) -> "Design":
        """For at least this many episodes, and the same number for each problem of a family."""
        lanes, problems = audit.lanes, len(audit.parts.setup.pool.problems)
        if audit.by_chance:
            few = min(max(int(math.sqrt(episodes) / UNSEEN), 1), lanes)
            if audit.takes_other_batches():
                lanes = few
            elif may_add:  # Each of its many lanes must still play as many episodes in turn.
                episodes = math.ceil(episodes * lanes / few)
        return cls(problems * math.ceil(episodes / problems), lanes, audit.by_chance, audit.parts.wrappers is not None)

    def unseen(self, values: Floats, in_a_step: float, in_an_episode: float) -> float:
        """The allowance for rare mistakes in the mean of `values`, given what one adds in a step or an episode."""
        if self.by_chance:  # A shared toss may hit all lanes, and may be all that sets the worst block of time apart.
            sums = np.bincount(self.blocks(), values)
            in_a_step = max(self.lanes * in_a_step, float(sums.max() - np.median(sums)))
        return UNSEEN * max(in_a_step, in_an_episode) / self.episodes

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
