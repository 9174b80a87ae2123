"""Fixed likelihoods of the public events, as a practitioner would get them: by counting."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.envs._observe import Observations
from anticq_gym.envs._setup import NO_LIMIT, Setup
from anticq_gym.model._events import Lanes
from anticq_gym.model._family import Family
from anticq_gym.model._packing import SIGNAL_MARGIN, with_hazard
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.tasks._table import fair_step_limit

EPISODES = 4000
MAX_STEPS = 30_000
AFTER_CHANGE = 10
"""How many steps after the change are counted. Later ones come too late to matter to a detector."""
CERTAIN = 50.0
"""The log-likelihood ratio of an event that only one state allows."""


def training_setup(task: Problem | Family) -> Setup:
    return Setup(task, "memory", step_limit=NO_LIMIT, split="train" if isinstance(task, Family) else None)


def typical(task: Problem | Family) -> Problem:
    """For a family, the problem with the median change rate."""
    problems = sorted(training_setup(task).pool.problems, key=lambda problem: problem.change_rate)
    return problems[len(problems) // 2]


def watch(
    task: Problem | Family, seed: int, episodes: int = EPISODES, hazard: float | None = None
) -> Iterator[tuple[Observations, Lanes]]:
    """Episodes that nobody stops, from their start, on seeds apart from those of training and scoring.

    With `hazard` the change really comes at that rate, whatever the agents believe.
    """
    env = DetectionVectorEnv(num_envs=episodes, **training_setup(task).keywords())
    if hazard is not None:
        env._packed = with_hazard(env._packed, hazard)
    yield env.reset(seed=2**62 + seed * EPISODES)[0], env._lanes
    for _ in range(min(fair_step_limit(task), MAX_STEPS)):
        yield env.step(np.zeros(episodes, np.int64))[0], env._lanes


@dataclasses.dataclass(frozen=True)
class Evidence:
    """Reads the log-likelihood ratio, after against before, off a Memory observation."""

    problem: Problem
    by_event: Floats
    """By bin, first action and second action."""
    context: int = 0
    """How many numbers follow the event in an observation."""

    @classmethod
    def of(cls, task: Problem | Family) -> "Evidence":
        """A family's problems are counted together."""
        problem, setup = typical(task), training_setup(task)
        tables = tables_of(problem)
        chances = np.ones((2, problem.bins, setup.layout.actions, max(setup.layout.second_actions, 1)))
        if not tables.reveals_signal or (setup.family and not tables.shift):
            for _, lanes in watch(task, seed=0):
                if lanes["delay"].min() >= AFTER_CHANGE:
                    break
                counted = (lanes["steps"] > 0) & (lanes["delay"] < AFTER_CHANGE)
                seen = [lanes[name][counted] for name in ("changed", "bin", "first_action", "second_action")]
                chances += np.bincount(np.ravel_multi_index(seen, chances.shape), minlength=chances.size).reshape(
                    chances.shape
                )
        elif not tables.shift:
            chances *= tables.signal_matrix[:, None, :, None]
        return cls(problem, _log_ratio(chances / chances.sum(axis=(2, 3), keepdims=True)), setup.pool.contexts.shape[1])

    def __call__(self, observations: Any, last_bin: Integers) -> tuple[Floats, Integers]:
        """Return the log-likelihood ratio and the new bin."""
        tables, (bins, firsts, seconds) = tables_of(self.problem), self.by_event.shape
        if tables.public_gaussian:
            shift, signal = (
                self.problem.signal_shift or 0.0,
                observations[..., 1] * (tables.shift + SIGNAL_MARGIN),
            )
            return shift * (signal - shift / 2), last_bin
        first = observations[..., :firsts].argmax(axis=-1)
        second = observations[..., firsts : firsts + seconds].argmax(axis=-1) if seconds > 1 else 0
        bin = observations[..., -bins:].argmax(axis=-1)
        return self._of_actions(first, second, last_bin, bin), bin

    def of_events(self, events: Any, last_bin: Integers) -> Floats:
        """The same for the rows of a log."""
        if (tables := tables_of(self.problem)).public_gaussian:
            return tables.shift * (events["reading"] - tables.shift / 2)
        return self._of_actions(events["first_action"], events["second_action"], last_bin, events["bin"])

    def _of_actions(self, first: Integers, second: Any, last_bin: Integers, bin: Integers) -> Floats:
        return self.by_event[bin, first, second] + _log_ratio(tables_of(self.problem).moves)[last_bin, bin]


evidence_of = functools.lru_cache(maxsize=8)(Evidence.of)


def _log_ratio(chances: Floats) -> Floats:
    logs = np.log(np.maximum(chances, 1e-300))
    return np.clip(logs[1] - logs[0], -CERTAIN, CERTAIN)
