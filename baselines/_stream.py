"""Shiryaev's rule, CUSUM and Shiryaev–Roberts on the stream of public events.

They take the events to be independent given the hidden state, which herding makes false. Each keeps a statistic on the
log scale, as `_recursions.py` sets out, and stops once that reaches its threshold. They never nudge.
"""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym.baselines._likelihoods import Evidence, evidence_of
from anticq_gym.baselines._recursions import Recursion, can_hurry_the_change, recursion_of, tune
from anticq_gym.baselines._tasks import copies_for
from anticq_gym.model._family import Family
from anticq_gym.model._filter import log_odds
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._solve import optimum, vouched
from anticq_gym.tasks._table import as_task


@dataclasses.dataclass(frozen=True)
class StreamDetector:
    """A policy for Memory tasks. `threshold` is on the log scale of the statistic."""

    name: str
    threshold: float
    _evidence: Evidence
    _one_stream = True

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, tuple[Floats, Integers]]:
        """Act on one observation or a batch. The state holds the statistic and the physical state's bin."""
        events = np.asarray(observation, float)
        events = events[..., : events.shape[-1] - self._evidence.context]
        at_reset = ~events.any(axis=-1)  # Only a reset shows all zeros.
        start, first_bin = self._recursion.start, self._evidence.problem.initial_bin
        statistic, bin = state or (np.full(at_reset.shape, start), np.full(at_reset.shape, first_bin))

        evidence, bin = self._evidence.of_observations(events, bin)
        statistic = self._recursion.run(statistic.flatten(), np.arange(at_reset.size), np.ravel(evidence))
        statistic = np.where(at_reset, start, statistic.reshape(at_reset.shape))
        return (statistic >= self.threshold).astype(np.int64), (statistic, np.where(at_reset, first_bin, bin))

    @functools.cached_property
    def _recursion(self) -> Recursion:
        return recursion_of(self.name, self._evidence.problem)


def shiryaev(problem: Problem | Family | str, threshold: float | None = None) -> StreamDetector:
    """Stops when the log-odds of a change reach `threshold`, which by default is tuned."""
    return copies_for(problem, _detector("shiryaev", as_task(problem), threshold), "memory")


def cusum(problem: Problem | Family | str, threshold: float | None = None) -> StreamDetector:
    """Page's rule: stops when the largest recent sum of log-likelihood ratios reaches `threshold`."""
    return copies_for(problem, _detector("cusum", as_task(problem), threshold), "memory")


def shiryaev_roberts(problem: Problem | Family | str, threshold: float | None = None) -> StreamDetector:
    """Stops when log R reaches `threshold`, where R starts at 0 and becomes (1 + R) times each ratio."""
    return copies_for(problem, _detector("shiryaev_roberts", as_task(problem), threshold), "memory")


def _detector(name: str, task: Problem | Family, threshold: float | None) -> StreamDetector:
    if threshold is not None:
        return StreamDetector(name, _checks.number("threshold", threshold), evidence_of(task))
    if name == "shiryaev" and isinstance(task, Problem) and can_hurry_the_change(task) and task.bins == 1:
        # Here the statistic is the log-odds of the belief itself, whose best threshold the solver knows.
        best_belief, _ = vouched(optimum(task._ways[0])).stopping_set()[-1]
        return StreamDetector(name, log_odds(best_belief), evidence_of(task))

    never_stopping, state = StreamDetector(name, math.inf, evidence_of(task)), None

    def statistic(observations: Any, lanes: Any) -> Floats:
        nonlocal state
        _, state = never_stopping.predict(observations, state)
        return state[0]

    return dataclasses.replace(never_stopping, threshold=tune(name, task, statistic))
