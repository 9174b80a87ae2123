"""Gymnasium IDs for the built-in tasks and for users' own."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import get_env_id, parse_env_id

from anticq_gym._support import _checks
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import REWARDS, as_task, check_streams, streams_of
from anticq_gym.tasks._tiers import SHORT_NAMES, env_id_of


def register(
    env_id: str,
    problem: Problem | Family | str,
    *,
    reward: str | None = None,
    streams: int | None = None,
    **changes: Any,
) -> None:
    """Register `problem`, with any `changes`, as `env_id`, and its Memory twin beside it.

    `problem` may be a `Family`, the name of a task or the path of a problem file:
    `register("lab/Cautious-v0", "Betting", agent=FunctionAgent(decide))` also makes `lab/CautiousMemory-v0`.

    The first pays expected rewards. The twin pays flat ones, which do not show the belief. A `reward` holds for both.
    With `streams`, that many copies of the problem take turns, as in the Streams tasks.
    """
    if reward is not None:
        _checks.choice("reward", reward, REWARDS)
    task = as_task(problem)
    task = task.replace(**changes) if changes else task
    streams = check_streams(problem, streams)
    data = task if isinstance(task, Family) else task._to_dict()
    namespace, name, version = parse_env_id(env_id)
    for suffix, observation in (("", "belief"), ("Memory", "memory")):
        _register(get_env_id(namespace, name + suffix, version), data, observation, reward, streams)


def register_tasks() -> None:
    for short_name in SHORT_NAMES:
        name = short_name.removesuffix("Memory")
        _register(env_id_of(short_name), name, "belief" if name == short_name else "memory", None, streams_of(name))


def _register(env_id: str, problem: Any, observation: str, reward: str | None, streams: int) -> None:
    keywords = {"problem": problem, "observation": observation}
    if reward or observation == "memory":
        keywords["reward"] = reward or "flat"
    if streams > 1:
        keywords["streams"] = streams
    gym.register(
        env_id,
        entry_point="anticq_gym.envs:DetectionEnv",
        vector_entry_point="anticq_gym.envs:DetectionVectorEnv",
        # The env makes these checks itself, and each wrapper would cost a tenth of a step.
        order_enforce=False,
        disable_env_checker=True,
        kwargs=keywords,
    )
