"""The recursions of CUSUM, Shiryaev's rule and Shiryaev–Roberts, which the baselines and the log tools share.

Each keeps one statistic on the log scale. The *evidence* of an event is its log-likelihood ratio, after the change
against before it, and every event updates the statistic in the same way:

    statistic = carried(statistic) + evidence

    CUSUM               carried(s) = max(s, 0)
    Shiryaev–Roberts    carried(s) = log(exp(s) + 1)
    Shiryaev            carried(s) = log((exp(s) + change_rate) / (1 - change_rate))
"""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.model._filter import log_odds
from anticq_gym.model._problem import Problem

NAMES = ("cusum", "shiryaev", "shiryaev_roberts")
LOG_OF_ZERO = log_odds(0.0)
"""Stands for minus infinity, so that every statistic is finite."""


class Recursion(NamedTuple):
    """One of the three recursions, as the numbers that tell them apart."""

    start: float
    """The statistic before the first event."""
    sums: bool
    """Whether the statistic sums over the possible times of the change. CUSUM takes the likeliest one instead."""
    log_newcomer: float = 0.0
    """The log of the weight that each step gives to a change just then."""
    log_growth: float = 0.0
    """What each step adds before any evidence, since no change so far becomes ever less likely."""

    def run(self, statistics: Floats, episodes: Integers, evidence: Floats) -> Floats:
        """Take in events in order, and return the statistic after each.

        Args:
            statistics: The statistic of each episode, at first `start`. It is updated in place.
            episodes: For each event, its episode's place in `statistics`. Episodes may interleave.
            evidence: For each event, its log-likelihood ratio.
        """
        after_each = np.empty(len(evidence))
        _run(self, statistics, episodes, evidence, after_each)
        return after_each


def recursion_of(name: str, problem: Problem) -> Recursion:
    """The recursion with one of the `NAMES`. Only Shiryaev's reads the problem: its change rate and initial belief."""
    if _checks.choice("recursion", name, NAMES) == "cusum":
        return Recursion(start=0.0, sums=False)
    if name == "shiryaev_roberts":
        return Recursion(start=LOG_OF_ZERO, sums=True)
    rate = problem.change_rate
    belief = 0.5 if isinstance(problem.initial_belief, str) else problem.initial_belief
    return Recursion(log_odds(belief), True, math.log(rate), -math.log1p(-rate) if rate < 1 else -LOG_OF_ZERO)


@inline
def carried(recursion: Recursion, statistic: float) -> float:
    larger, smaller = max(statistic, recursion.log_newcomer), min(statistic, recursion.log_newcomer)
    if not recursion.sums:
        return larger
    # This is the log of the sum of the two exponentials, in a form that cannot overflow.
    return larger + math.log1p(math.exp(smaller - larger)) + recursion.log_growth


@kernel
def _run(recursion: Recursion, statistics: Floats, episodes: Integers, evidence: Floats, after_each: Floats) -> None:
    for event in range(len(evidence)):
        episode = episodes[event]
        statistics[episode] = after_each[event] = carried(recursion, statistics[episode]) + evidence[event]
