"""Shiryaev, CUSUM and Shiryaev–Roberts on the stream of public events.

They take the events as independent given the hidden state, which herding makes false. Each keeps a
statistic on the log scale, `statistic = carry(statistic) + evidence`, and stops at its threshold.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym.baselines._likelihoods import Evidence, evidence_of
from anticq_gym.baselines._recursions import Recursion, recursion_of
from anticq_gym.baselines._tuning import tune
from anticq_gym.model._family import Family
from anticq_gym.model._filter import log_odds
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._solve import optimum, vouched
from anticq_gym.tasks._table import as_task


@dataclass(frozen=True)
class StreamDetector:
    """A policy for Memory tasks. `threshold` is on the log scale of the statistic."""

    name: str
    threshold: float
    _evidence: Evidence

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, tuple[Floats, Integers]]:
        observation = np.asarray(observation, float)[..., : -self._evidence.context or None]
        problem, fresh = self._evidence.problem, ~observation.any(axis=-1)  # Only a reset shows all zeros.
        start = self._recursion.start
        statistic, bin = state or (np.full(fresh.shape, start), np.full(fresh.shape, problem.initial_bin))
        evidence, bin = self._evidence(observation, bin)
        updated = self._recursion.run(statistic.flatten(), np.arange(fresh.size), np.ravel(evidence))
        statistic = np.where(fresh, start, updated.reshape(fresh.shape))
        return (statistic >= self.threshold).astype(np.int64), (statistic, np.where(fresh, problem.initial_bin, bin))

    @functools.cached_property
    def _recursion(self) -> Recursion:
        return recursion_of(self.name, self._evidence.problem)

    def _start(self) -> float:
        return self._recursion.start


def shiryaev(problem: Problem | Family | str, threshold: float | None = None) -> StreamDetector:
    """Stops when the log-odds of a change reach `threshold`, which by default is tuned."""
    return _detector("shiryaev", as_task(problem), threshold)


def cusum(problem: Problem | Family | str, threshold: float | None = None) -> StreamDetector:
    """Page's rule: stops when the largest recent sum of log-likelihood ratios reaches `threshold`."""
    return _detector("cusum", as_task(problem), threshold)


def shiryaev_roberts(problem: Problem | Family | str, threshold: float | None = None) -> StreamDetector:
    """Stops when log R reaches `threshold`, where R starts at 0 and becomes (1 + R) times each ratio."""
    return _detector("shiryaev_roberts", as_task(problem), threshold)


def _detector(name: str, task: Problem | Family, threshold: float | None) -> StreamDetector:
    detector, state = StreamDetector(name, math.inf, evidence_of(task)), None
    if threshold is not None:
        return replace(detector, threshold=_checks.number("threshold", threshold))
    if (
        name == "shiryaev"
        and isinstance(task, Problem)
        and task._reveals_signal
        and task.bins == 1
        and task.change_rate < 5e-4
    ):
        # Here the statistic is the belief itself, whose best threshold the solver knows.
        return replace(detector, threshold=log_odds(vouched(optimum(task)).stopping_set()[-1][0]))

    def statistic(observations: Any, lanes: Any) -> Floats:
        nonlocal state
        state = detector.predict(observations, state)[1]
        return state[0]

    return replace(detector, threshold=tune(name, task, statistic))
