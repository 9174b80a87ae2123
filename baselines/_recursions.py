"""The recursions of CUSUM, Shiryaev's rule and Shiryaev–Roberts, and tuning the threshold of such a statistic.

Each keeps one statistic on the log scale. The *evidence* of an event is its log-likelihood ratio, after the change
against before it, and every event updates the statistic in the same way:

    statistic = carried(statistic) + evidence

    CUSUM               carried(s) = max(s, 0)
    Shiryaev–Roberts    carried(s) = log(exp(s) + 1)
    Shiryaev            carried(s) = log((exp(s) + change_rate) / (1 - change_rate))

A higher threshold stops an episode no sooner than a lower one. So an episode is played once, and pays for each
threshold at the step where its statistic first reaches that threshold.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.baselines._tasks import EPISODES, training_setup, warn_unfinished, watch
from anticq_gym.envs._observe import Observations
from anticq_gym.model._events import Lanes
from anticq_gym.model._family import Family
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


Statistic = Callable[[Observations, Lanes], Floats]
"""It is shown every step in turn, and returns each episode's statistic on the log scale."""

THRESHOLDS = np.append(-1e6, np.arange(-10, 50, 0.02))
"""The first of them stops at once."""
TOO_RARE_TO_AWAIT = 5e-4
"""Below this change rate, simulated episodes would reach the limit on work before their change."""
SETTLING_STEPS = 1500
"""After so many steps, a statistic on independent signals has all but forgotten its start."""
MOST_UNFINISHED = 0.02
"""If more than this share of the episodes never reached the chosen threshold, a warning says so."""
STEPS_BETWEEN_CHECKS = 20
"""How often to ask whether the best threshold is already known. Asking costs about as much as a step."""


def can_hurry_the_change(problem: Problem) -> bool:
    """Whether the change is too rare to wait for, while its time makes no difference since nobody herds."""
    return problem._reveals_signal and problem.change_rate < TOO_RARE_TO_AWAIT


def tune(name: str, task: Problem | Family, statistic: Statistic) -> float:
    """Return the middle one of the best thresholds.

    Costs are weighed by the exact belief rather than the hidden state, which gives the same mean with less noise.

    A change that can be hurried is made to come as soon as the statistic has settled. Every alarm is then true. By
    Bayes' rule, each stands for as many false ones as the odds against the change at it.
    """
    hurried = isinstance(task, Problem) and can_hurry_the_change(task) and task.initial_belief == 0
    ledger, problems, waited = _Ledger(), training_setup(task).packed.problems, np.zeros(EPISODES)
    for step, (observations, lanes) in enumerate(watch(task, seed=1, hazard=0.0 if hurried else None)):
        statistics, beliefs = statistic(observations, lanes), lanes["belief"].copy()
        if hurried and step <= SETTLING_STEPS:
            lanes["changed"] = step == SETTLING_STEPS
            continue
        weights = 1 / np.maximum(beliefs, 1e-300) if hurried else np.ones(EPISODES)
        if_stopped = waited + problems["false_alarm_cost"][lanes["problem"]] * (1 - beliefs) * weights
        ledger.enter(statistics, if_stopped, weights)
        waited += problems["delay_cost"][lanes["problem"]] * beliefs * weights
        # A threshold that some episode has yet to reach may have lost already, by its delay so far alone.
        if step % STEPS_BETWEEN_CHECKS == 0 and ledger.costs(waited, np.ones(EPISODES)).argmin() < ledger.reached.min():
            break
    costs = ledger.costs(if_stopped, weights)
    ties = np.flatnonzero(costs <= costs.min() + 1e-9 * abs(costs.min()))
    best = ties[len(ties) // 2]
    if (unfinished := float((ledger.reached <= best).mean())) > MOST_UNFINISHED:
        warn_unfinished(name, unfinished)
    return float(THRESHOLDS[best])


class _Ledger:
    """For every threshold, the total cost and weight of the episodes that have reached it."""

    def __init__(self) -> None:
        self.reached = np.zeros(EPISODES, np.int64)
        """For each episode, how many of the thresholds it has reached."""
        self._next_threshold = np.append(THRESHOLDS, np.inf)
        self._differences = np.zeros((2, len(THRESHOLDS) + 1))
        """From each threshold's totals to the next one's."""

    def enter(self, statistics: Floats, costs: Floats, weights: Floats) -> None:
        """Charge each episode for the thresholds that its statistic has just reached for the first time."""
        episodes = np.flatnonzero(statistics >= self._next_threshold[self.reached])
        reached = np.searchsorted(THRESHOLDS, statistics[episodes], "right")
        for differences, values in zip(self._differences, (costs, weights), strict=True):
            np.add.at(differences, self.reached[episodes], values[episodes])
            np.subtract.at(differences, reached, values[episodes])
        self.reached[episodes] = reached

    def costs(self, costs: Floats, weights: Floats) -> Floats:
        """Each threshold's mean cost, if the episodes were charged so for all that they have yet to reach."""
        pending = [np.bincount(self.reached, values, len(THRESHOLDS) + 1) for values in (costs, weights)]
        total_costs, total_weights = np.cumsum(self._differences + pending, axis=1)[:, :-1]
        return total_costs / total_weights
