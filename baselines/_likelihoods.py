"""Fixed likelihoods of the public events, as a practitioner would get them: by counting."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from anticq_gym._tasks import fair_step_limit
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.envs._dynamics import Lanes
from anticq_gym.envs._observe import SIGNAL_MARGIN, Observations
from anticq_gym.model._checks import Floats, Integers
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of

EPISODES = 4000
MAX_STEPS = 50_000
AFTER_CHANGE = 10
"""How many steps after the change are counted. Later ones come too late to matter to a detector."""
CERTAIN = 50.0
"""The log-likelihood ratio of an event that only one state allows."""


def watch(problem: Problem, seed: int) -> Iterator[tuple[Observations, Lanes]]:
    """Episodes that nobody stops, from their start, on seeds apart from those of training and scoring."""
    env = DetectionVectorEnv(problem, num_envs=EPISODES, observation="memory", max_episode_steps=None)
    yield env.reset(seed=2**62 + seed * EPISODES)[0], env._lanes
    for _ in range(min(fair_step_limit(problem), MAX_STEPS)):
        yield env.step(np.zeros(EPISODES, np.int64))[0], env._lanes


@dataclasses.dataclass(frozen=True)
class Evidence:
    """Reads the log-likelihood ratio, after against before, off a Memory observation."""

    problem: Problem
    by_event: Floats
    """By bin, first action and second action."""

    @classmethod
    def of(cls, problem: Problem) -> "Evidence":
        tables = tables_of(problem)
        chances = np.ones((2, problem.bins, tables.actions, max(tables.rewards.shape[2], 1)))
        if not tables.reveals_signal:
            for _, lanes in watch(problem, seed=0):
                if lanes["delay"].min() >= AFTER_CHANGE:
                    break
                seen = lanes[(lanes["steps"] > 0) & (lanes["delay"] < AFTER_CHANGE)]
                np.add.at(chances, (seen["changed"], seen["bin"], seen["first_action"], seen["second_action"]), 1)
        elif not tables.shift:
            chances *= tables.signal_matrix[:, None, :, None]
        return cls(problem, _log_ratio(chances / chances.sum(axis=(2, 3), keepdims=True)))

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
        return self.by_event[bin, first, second] + _log_ratio(tables.moves)[last_bin, bin], bin


def _log_ratio(chances: Floats) -> Floats:
    logs = np.log(np.maximum(chances, 1e-300))
    return np.clip(logs[1] - logs[0], -CERTAIN, CERTAIN)
