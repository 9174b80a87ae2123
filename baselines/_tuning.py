"""Tune the threshold of a statistic, by costing every threshold on the same simulated episodes."""

import warnings
from collections.abc import Callable

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.baselines._likelihoods import EPISODES, training_setup, typical, watch
from anticq_gym.envs._observe import Observations
from anticq_gym.model._events import Lanes
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import AccuracyWarning

_THRESHOLDS = np.append(-1e6, np.arange(-10, 50, 0.02))
_SETTLING = 1500
"""Steps after which a statistic on independent signals has all but forgotten its start."""


def warn_unconverged(what: str, unfinished: float) -> None:
    warnings.warn(
        f"the change is too rare for {what} to be tuned by simulation: {unfinished:.0%} of the episodes had not ended "
        "when the limit on work was reached, so it may be far from its best",
        AccuracyWarning,
        stacklevel=4,
    )


def tune(name: str, task: Problem | Family, statistic: Callable[[Observations, Lanes], Floats]) -> float:
    """Return the middle of the best thresholds. `statistic` is shown every step in turn."""
    sample = typical(task)
    hurried = sample is task and sample._reveals_signal and sample.change_rate < 5e-4 and sample.initial_belief == 0
    numbers, count = training_setup(task).packed.problems, len(_THRESHOLDS)
    passed, waited = np.zeros(EPISODES, np.int64), np.zeros(EPISODES)
    steps = np.zeros((3, count + 1))  # For each threshold, its totals less those of the one below it.

    def settle(rows: Integers, upto: Integers, lanes: Lanes) -> None:
        doubt, counts = 1 - lanes["belief"][rows], np.ones(len(rows))
        if hurried:  # Only true alarms count, each with the odds that it might have been false.
            counts = lanes["changed"][rows] * 1.0
            doubt = counts * doubt / np.maximum(lanes["belief"][rows], 1e-300)
        alarms = numbers["false_alarm_cost"][lanes["problem"][rows]] * doubt
        for totals, values in zip(steps, (waited[rows] * counts + alarms, counts, doubt), strict=True):
            totals += np.bincount(passed[rows], values, count + 1) - np.bincount(upto, values, count + 1)
        passed[rows] = upto

    # Where signals are independent, when a rare change comes makes no difference, so it can be brought forward.
    for time, (observations, lanes) in enumerate(watch(task, seed=1, hazard=0.0 if hurried else None)):
        if hurried and time == _SETTLING:
            lanes["changed"] = 1
        values = statistic(observations, lanes)
        rows = np.flatnonzero(values >= np.append(_THRESHOLDS, np.inf)[passed])
        if not hurried or time > _SETTLING:
            settle(rows, np.searchsorted(_THRESHOLDS, values[rows], "right"), lanes)
        waited += numbers["delay_cost"][lanes["problem"]] * (time > _SETTLING if hurried else lanes["belief"])
        if passed.min() == count:
            break
    unfinished = passed.copy()
    settle(np.arange(EPISODES), np.full(EPISODES, count), lanes)
    costs, alarms, doubts = np.cumsum(steps, axis=1)[:, :-1]
    costs = costs / (alarms + doubts) if hurried else costs
    best = np.flatnonzero(costs <= costs.min() + 1e-9 * abs(costs.min()))
    if (share := float((unfinished <= best[len(best) // 2]).mean())) > 0.02:
        warn_unconverged(name, share)
    return float(_THRESHOLDS[best[len(best) // 2]])
