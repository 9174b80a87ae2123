"""What a user means by a task: a name, an ID, a problem file, a `Problem` or an env."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from anticq_gym._support import _checks
from anticq_gym._support._users_modules import import_users_module
from anticq_gym.envs._finding._read_env import read_env, take_apart
from anticq_gym.envs._setup import Setup
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import STEP_LIMIT, as_problem, as_task, fair_step_limit
from anticq_gym.tasks._tiers import SHORT_NAMES, env_id_of

_FILE_SUFFIXES = {"Memory": ("memory", "expected"), "Memory-v1": ("memory", "flat")}
"""What may follow a problem file's name and a colon, with the observation and the reward that it stands for."""


def find_task(task: Any, changes: Mapping[str, Any] | None = None) -> tuple[str, Setup]:
    """Return a name for the task, and its setup with any `changes` to the problem's parameters.

    The step limit is made long enough not to bias a score, and the infos tell nothing before an episode's end.
    """
    name, setup = _find(os.fspath(task) if isinstance(task, os.PathLike) else task)
    changes = dict(changes or {})
    if setup.family:  # These two choose among a family's problems, and are no parameters of those.
        given = {key: getattr(setup, key) for key in ("observation", "reward", "info", "split", "num_problems")}
        given |= {key: changes.pop(key) for key in ("split", "num_problems") if key in changes}
        setup = Setup.parse(setup.task, None, {}, **given)
    found = setup.task.replace(**changes) if changes else setup.task
    return name, setup.replace(task=found, step_limit=fair_step_limit(found), info="final")


def _find(task: Any) -> tuple[str, Setup]:
    if isinstance(task, Problem | Family):
        return type(task).__name__, Setup(task, split="train" if isinstance(task, Family) else None)
    if isinstance(task, gym.Env) and take_apart(task).setup:
        return _from_env(task)
    if not isinstance(task, str):
        raise ValueError(
            f"a task must be a name, an ID, a problem file, a Problem or an anticq env; got {_checks.brief(task)}"
        )
    if task.lower().endswith(".toml"):
        return Path(task).stem, Setup(as_problem(task))
    path, _, suffix = task.rpartition(":")
    if path.lower().endswith(".toml"):
        observation, reward = _FILE_SUFFIXES[_checks.choice("version of a problem file", suffix, _FILE_SUFFIXES)]
        return Path(path).stem + suffix, Setup(as_problem(path), observation, reward)
    if task in SHORT_NAMES or not ("/" in task or "-v" in task):
        keywords = gym.spec(env_id_of(_checks.choice("task", task, SHORT_NAMES))).kwargs
        setup = _find(as_task(keywords["problem"]))[1]
        return task, setup.replace(observation=keywords["observation"], reward=keywords.get("reward", "expected"))
    module, _, env_id = task.rpartition(":")
    if module:
        import_users_module(module)
    ours = [key for key, spec in gym.registry.items() if str(spec.entry_point).startswith("anticq_gym")]
    if f"anticq/{env_id}" in ours:
        env_id = f"anticq/{env_id}"
    # Given the ID and not its spec, Gymnasium would warn that a -v0 with a -v1 beside it is out of date.
    return _find(gym.make(gym.registry[_checks.choice("env ID", env_id, ours)]))


def _from_env(env: gym.Env[Any, Any]) -> tuple[str, Setup]:
    """A run folder stores a task as data, so whatever is not data must be refused."""
    (setup, wrappers, _), spec = read_env(env), env.unwrapped.spec
    if wrappers:
        raise ValueError(
            f"a task cannot have wrappers of its own, and this one has {', '.join(wrappers.names)}. "
            "Wrap the envs inside your learner, or score on this env with evaluate"
        )
    usual = gym.registry[spec.id].max_episode_steps if spec and spec.id in gym.registry else None
    if setup.step_limit < fair_step_limit(setup.task) and setup.step_limit != max(usual or 0, STEP_LIMIT):
        raise ValueError(
            f"a task cannot have a step limit of {setup.step_limit:,}, since the optimum that it is compared with has "
            "none. Leave max_episode_steps out, or score on this env with evaluate"
        )
    if spec is None:
        return type(setup.task).__name__, setup
    # An ID with flat rewards keeps its version, so that it can share a run folder with its -v0 twin.
    return (f"{spec.name}-v{spec.version}" if setup.reward == "flat" and spec.version else spec.name), setup
