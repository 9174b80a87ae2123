"""Shiryaev, CUSUM and Shiryaev–Roberts on the stream of public events.

They take the events as independent given the hidden state, which herding makes false. Each keeps a
statistic on the log scale, `statistic = carry(statistic) + evidence`, and stops at its threshold.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from anticq_gym._tasks import as_problem
from anticq_gym.baselines._likelihoods import EPISODES, Evidence, watch
from anticq_gym.model import _checks
from anticq_gym.model._checks import Floats, Integers
from anticq_gym.model._filter import log_odds
from anticq_gym.model._problem import Problem

_THRESHOLDS = np.append(-1e6, np.arange(-10, 30, 0.02))


@dataclass(frozen=True)
class StreamDetector:
    """A policy for Memory tasks. `threshold` is on the log scale of the statistic."""

    name: str
    threshold: float
    _evidence: Evidence

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, tuple[Floats, Integers]]:
        observation = np.asarray(observation, float)
        problem, fresh = self._evidence.problem, ~observation.any(axis=-1)  # Only a reset shows all zeros.
        statistic, bin = state or (
            np.full(fresh.shape, self._start()),
            np.full(fresh.shape, problem.initial_bin),
        )
        evidence, bin = self._evidence(observation, bin)
        statistic = np.where(fresh, self._start(), self._carry(statistic) + evidence)
        return (statistic >= self.threshold).astype(np.int64), (
            statistic,
            np.where(fresh, problem.initial_bin, bin),
        )

    def _start(self) -> float:
        if self.name == "shiryaev":
            belief = self._evidence.problem.initial_belief
            return 0.0 if isinstance(belief, str) else log_odds(belief)
        return 0.0 if self.name == "cusum" else -700.0

    def _carry(self, statistic: Floats) -> Floats:
        if self.name == "cusum":
            return np.maximum(statistic, 0.0)
        if self.name == "shiryaev_roberts":
            return np.logaddexp(statistic, 0.0)
        rate = self._evidence.problem.change_rate
        return np.logaddexp(statistic, math.log(rate)) - math.log(max(1 - rate, 1e-300))


def shiryaev(problem: Problem | str, threshold: float | None = None) -> StreamDetector:
    """Stops when the log-odds of a change reach `threshold`, which by default is tuned."""
    return _detector("shiryaev", as_problem(problem), threshold)


def cusum(problem: Problem | str, threshold: float | None = None) -> StreamDetector:
    """Page's rule: stops when the largest recent sum of log-likelihood ratios reaches `threshold`."""
    return _detector("cusum", as_problem(problem), threshold)


def shiryaev_roberts(problem: Problem | str, threshold: float | None = None) -> StreamDetector:
    """Stops when log R reaches `threshold`, where R starts at 0 and becomes (1 + R) times each ratio."""
    return _detector("shiryaev_roberts", as_problem(problem), threshold)


_evidence_of = functools.lru_cache(maxsize=8)(Evidence.of)


def _detector(name: str, problem: Problem, threshold: float | None) -> StreamDetector:
    detector = StreamDetector(name, math.inf, _evidence_of(problem))
    return replace(
        detector,
        threshold=_tune(detector, problem) if threshold is None else _checks.number("threshold", threshold),
    )


def _tune(detector: StreamDetector, problem: Problem) -> float:
    """Cost every threshold on the same simulated episodes, and return the middle of the best ones."""
    count = len(_THRESHOLDS)
    passed, waited, state = np.zeros(EPISODES, np.int64), np.zeros(EPISODES), None
    steps = np.zeros(count + 1)  # The total cost of each threshold, less that of the one below it.

    def settle(upto: Integers, costs: Floats) -> None:
        steps[:] += np.bincount(passed, costs, count + 1) - np.bincount(upto, costs, count + 1)
        passed[:] = upto

    for observations, lanes in watch(problem, seed=1):
        _, state = detector.predict(observations, state)
        costs = waited + problem.false_alarm_cost * (1 - lanes["belief"])
        reached = np.maximum(passed, np.searchsorted(_THRESHOLDS, state[0], "right"))
        settle(reached, np.where(reached > passed, costs, 0.0))
        waited += problem.delay_cost * lanes["belief"]
        if passed.min() == count:
            break
    settle(np.full(EPISODES, count), costs)
    totals = np.cumsum(steps)[:-1]
    best = np.flatnonzero(totals <= totals.min() + 1e-9 * abs(totals.min()))
    return float(_THRESHOLDS[best[len(best) // 2]])
