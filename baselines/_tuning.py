"""Tune the threshold of a statistic, by costing every threshold on the same simulated episodes.

A higher threshold stops an episode no sooner than a lower one. So an episode is played once, and pays for each
threshold at the step where its statistic first reaches that threshold.
"""

from collections.abc import Callable

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.baselines._tasks import EPISODES, training_setup, warn_unfinished, watch
from anticq_gym.envs._observe import Observations
from anticq_gym.model._events import Lanes
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem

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


class _Ledger:
    """Totals over the episodes, for every threshold, of figures that are fixed when an episode reaches it."""

    def __init__(self, figures: int) -> None:
        self.reached = np.zeros(EPISODES, np.int64)
        """For each episode, how many of the thresholds it has reached."""
        self._next_threshold = np.append(THRESHOLDS, np.inf)
        self._differences = np.zeros((figures, len(THRESHOLDS) + 1))

    def newly_reached(self, statistics: Floats) -> tuple[Integers, Integers]:
        """The episodes that have just reached a further threshold, and how many each has reached in all."""
        episodes = np.flatnonzero(statistics >= self._next_threshold[self.reached])
        return episodes, np.searchsorted(THRESHOLDS, statistics[episodes], "right")

    def enter(self, episodes: Integers, reached: Integers, *figures: Floats) -> None:
        for differences, values in zip(self._differences, figures, strict=True):
            np.add.at(differences, self.reached[episodes], values)
            np.subtract.at(differences, reached, values)
        self.reached[episodes] = reached

    def totals(self) -> Floats:
        """By figure and threshold."""
        return np.cumsum(self._differences, axis=1)[:, :-1]


def tune(name: str, task: Problem | Family, statistic: Statistic) -> float:
    """Return the middle one of the best thresholds."""
    if isinstance(task, Problem) and can_hurry_the_change(task) and task.initial_belief == 0:
        costs, reached = _costs_with_a_hurried_change(task, statistic)
    else:
        costs, reached = _costs(task, statistic)
    ties = np.flatnonzero(costs <= costs.min() + 1e-9 * abs(costs.min()))
    best = ties[len(ties) // 2]
    if (unfinished := float((reached <= best).mean())) > MOST_UNFINISHED:
        warn_unfinished(name, unfinished)
    return float(THRESHOLDS[best])


def can_hurry_the_change(problem: Problem) -> bool:
    """Whether the change is too rare to wait for, while its time makes no difference since nobody herds."""
    return problem._reveals_signal and problem.change_rate < TOO_RARE_TO_AWAIT


def _costs(task: Problem | Family, statistic: Statistic) -> tuple[Floats, Integers]:
    """Each threshold's total cost, and how many thresholds each episode reached.

    Costs are weighed by the exact belief rather than the hidden state, which gives the same mean with less noise.
    """
    ledger, problems, waited = _Ledger(figures=2), training_setup(task).packed.problems, np.zeros(EPISODES)

    def stop(episodes: Integers, reached: Integers, lanes: Lanes) -> None:
        prices = problems["false_alarm_cost"][lanes["problem"][episodes]]
        ledger.enter(episodes, reached, waited[episodes], prices * (1 - lanes["belief"][episodes]))

    for step, (observations, lanes) in enumerate(watch(task, seed=1)):
        stop(*ledger.newly_reached(statistic(observations, lanes)), lanes)
        waited += problems["delay_cost"][lanes["problem"]] * lanes["belief"]
        if step % STEPS_BETWEEN_CHECKS == 0 and _best_is_known(ledger, waited):
            break
    reached = ledger.reached.copy()
    stop(np.arange(EPISODES), np.full(EPISODES, len(THRESHOLDS)), lanes)
    return ledger.totals().sum(axis=0), reached


def _best_is_known(ledger: _Ledger, waited: Floats) -> bool:
    """Whether every threshold that some episode has yet to reach has lost already, by its delay so far alone."""
    first_open = int(ledger.reached.min())
    if first_open in (0, len(THRESHOLDS)):
        return first_open > 0
    delays, false_alarms = ledger.totals()
    delay_so_far = delays[first_open] + waited[ledger.reached == first_open].sum()
    return bool(delay_so_far > (delays + false_alarms)[:first_open].min())


def _costs_with_a_hurried_change(problem: Problem, statistic: Statistic) -> tuple[Floats, Integers]:
    """As `_costs`, where the change is made to come as soon as the statistic has settled.

    Every alarm is then true. By Bayes' rule, each stands for as many false ones as the odds against the change at it.
    """
    ledger, waited = _Ledger(figures=2), 0.0

    def stop(episodes: Integers, reached: Integers, lanes: Lanes) -> None:
        beliefs = lanes["belief"][episodes]
        odds_against = (1 - beliefs) / np.maximum(beliefs, 1e-300)
        ledger.enter(episodes, reached, waited + problem.false_alarm_cost * odds_against, 1 + odds_against)

    for step, (observations, lanes) in enumerate(watch(problem, seed=1, hazard=0.0)):
        statistics = statistic(observations, lanes)
        if step == SETTLING_STEPS:
            lanes["changed"] = 1
        elif step > SETTLING_STEPS:
            stop(*ledger.newly_reached(statistics), lanes)
            waited += problem.delay_cost
            if ledger.reached.min() == len(THRESHOLDS):
                break
    reached = ledger.reached.copy()
    stop(np.arange(EPISODES), np.full(EPISODES, len(THRESHOLDS)), lanes)
    costs, alarms = ledger.totals()
    return costs / alarms, reached
