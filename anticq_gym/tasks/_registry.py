"""Gymnasium IDs for the built-in tasks and for users' own."""

from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import get_env_id, parse_env_id

from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import BASIC, HARD, as_task, fair_step_limit, registered_step_limit


def register(env_id: str, problem: Problem | Family | str, **changes: Any) -> None:
    """Register `problem`, with any `changes`, as `env_id`, and its Memory twin beside it.

    `problem` may be a `Family`, the name of a task or the path of a problem file:
    `register("lab/Cautious-v0", "Betting", agent=FunctionAgent(decide))` also makes
    `lab/CautiousMemory-v0`.
    """
    task = as_task(problem)
    task = task.replace(**changes) if changes else task
    _register(env_id, task if isinstance(task, Family) else task._to_dict(), fair_step_limit(task))


def register_tasks() -> None:
    for name in (*BASIC, *HARD):
        _register(f"anticq/{name}-v0", name, registered_step_limit(name))


def _register(env_id: str, problem: Any, step_limit: int) -> None:
    namespace, name, version = parse_env_id(env_id)
    for suffix, observation in (("", "belief"), ("Memory", "memory")):
        gym.register(
            get_env_id(namespace, name + suffix, version),
            entry_point="anticq_gym.envs:DetectionEnv",
            vector_entry_point="anticq_gym.envs:DetectionVectorEnv",
            max_episode_steps=step_limit,
            # The env makes these checks itself, and each wrapper would cost a tenth of a step.
            order_enforce=False,
            disable_env_checker=True,
            kwargs={"problem": problem, "observation": observation},
        )
