"""What baselines need of a task: simulated episodes to be tuned on, and a copy for each of its streams."""

from collections.abc import Iterator
from typing import Any, TypeVar, cast

import numpy as np

from anticq_gym._support._checks import warn
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.envs._observe import Observations
from anticq_gym.envs._setup import NO_LIMIT, Setup
from anticq_gym.model._events import Lanes
from anticq_gym.model._family import Family
from anticq_gym.model._packing import with_hazard
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import AccuracyWarning
from anticq_gym.solvers._each_stream import for_each_stream
from anticq_gym.tasks._table import as_task, fair_step_limit, streams_of

Policy = TypeVar("Policy")
EPISODES = 4000
MAX_STEPS = 30_000
FIRST_SEED = 2**62
"""Far above the seeds of training and scoring, so that no baseline is scored on episodes that it was tuned on."""


def training_setup(task: Problem | Family) -> Setup:
    """The Memory task without a step limit; for a family, on its training problems."""
    return Setup(task, "memory", step_limit=NO_LIMIT, split="train" if isinstance(task, Family) else None)


def typical(task: Problem | Family) -> Problem:
    """The problem itself, or a family's problem with the median change rate."""
    problems = sorted(training_setup(task).pool.problems, key=lambda problem: problem.change_rate)
    return problems[len(problems) // 2]


def watch(
    task: Problem | Family, seed: int, episodes: int = EPISODES, hazard: float | None = None
) -> Iterator[tuple[Observations, Lanes]]:
    """Yield the observations and the true states of episodes that nobody stops or nudges, from their reset on.

    With `hazard` the change really comes at that rate, whatever the agents believe.
    """
    env = DetectionVectorEnv(num_envs=episodes, **training_setup(task).keywords())
    if hazard is not None:
        env._packed = with_hazard(env._packed, hazard)
    yield env.reset(seed=FIRST_SEED + seed * EPISODES)[0], env._lanes
    for _ in range(min(fair_step_limit(task), MAX_STEPS)):
        yield env.step(np.zeros(episodes, np.int64))[0], env._lanes


def warn_unfinished(baseline: str, share: float) -> None:
    warn(
        f"the change is too rare for {baseline} to be tuned by simulation: {share:.0%} of the episodes had not ended "
        "when the limit on work was reached, so it may be far from its best",
        AccuracyWarning,
    )


def copies_for(source: Any, policy: Policy, observation: str) -> Policy:
    """A baseline is made for one stream. Where `source` names a task with several, a copy of it plays each."""
    if (streams := streams_of(source)) == 1:
        return policy
    return cast(Policy, for_each_stream(policy, Setup(as_task(source), observation, streams=streams)))
