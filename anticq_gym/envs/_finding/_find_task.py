"""What a user means by a task: a name, an ID, a problem file, a `Problem` or an env."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from anticq_gym._support import _checks
from anticq_gym.envs._finding._names import find_spec, is_ours
from anticq_gym.envs._finding._read_env import read_env, take_apart
from anticq_gym.envs._setup import Setup
from anticq_gym.envs._step_limit import limit_for_streams
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import STEP_LIMIT, as_task

_FILE_SUFFIXES = {"Memory": {"observation": "memory"}, "Memory-v1": {"observation": "memory", "reward": "flat"}}
"""What may follow a problem file's name and a colon, with the keywords that it stands for."""
_ENV_CHANGES = ("streams", "split", "num_problems")
"""The changes to a task that are no parameters of its problem."""


def find_setup(task: Any, **keywords: Any) -> tuple[str, Setup]:
    """Return a name for the task, and the setup of the env that `gym.make` makes of it with these keywords.

    `task` is a name, an ID, a problem file, a `Problem` or a `Family`. The last three are taken as if registered.
    """
    task = os.fspath(task) if isinstance(task, os.PathLike) else task
    spec = None
    if isinstance(task, Problem | Family | Mapping):
        name, registered = type(as_task(task)).__name__, {"problem": task}
    elif not isinstance(task, str):
        raise ValueError(
            f"a task must be a name, an ID, a problem file, a Problem or an anticq env; got {_checks.brief(task)}"
        )
    elif not (file := _problem_file(task)):
        spec = find_spec(task)
        if not is_ours(spec):
            raise ValueError(f"unknown env ID {spec.id!r}: a task needs an ID of anticq-gym or of anticq_gym.register")
        name, registered = _name(spec, spec.kwargs.get("reward")), spec.kwargs
    else:
        name, registered = file
    changes = {**registered, **keywords}
    problem, limit = changes.pop("problem"), changes.pop("max_episode_steps", None)
    own = {key: changes.pop(key) for key in ("observation", "reward", "info", *_ENV_CHANGES) if key in changes}
    if limit is None and spec:
        limit = limit_for_streams(spec, keywords.get("streams"))
    setup = Setup.parse(problem, limit, changes, **own)
    return name, setup.replace(step_limit=setup.fair_limit) if limit is None and not spec else setup


def find_task(task: Any, changes: Mapping[str, Any] | None = None) -> tuple[str, Setup]:
    """Return a name for a task to be scored, and its setup with any `changes` to its parameters or its `streams`.

    `task` is what `find_setup` takes, or an env. The step limit is made long enough not to bias a score, and the
    infos tell nothing before an episode's end.
    """
    if isinstance(task, gym.Env) and take_apart(task).setup:
        name, setup = _from_env(task)
    else:
        name, setup = find_setup(task)
        _check_limit(setup, registered=setup.step_limit)
    changes = dict(changes or {})
    own = {key: changes.pop(key, getattr(setup, key)) for key in _ENV_CHANGES}
    found = setup.task.replace(**changes) if changes else setup.task
    setup = Setup.parse(found, None, {}, observation=setup.observation, reward=setup.reward, **own)
    return name, setup.replace(step_limit=setup.fair_limit)


def _problem_file(task: str) -> tuple[str, dict[str, Any]] | None:
    """The name and the keywords that a problem file stands for, if `task` names one."""
    if task.lower().endswith(".toml"):
        return Path(task).stem, {"problem": task}
    path, _, suffix = task.rpartition(":")
    if not path.lower().endswith(".toml"):
        return None
    keywords = _FILE_SUFFIXES[_checks.choice("version of a problem file", suffix, _FILE_SUFFIXES)]
    return Path(path).stem + suffix, {"problem": path, **keywords}


def _name(spec: EnvSpec, reward: str | None) -> str:
    """An ID with flat rewards keeps its version, so that it can share a run folder with its -v0 twin."""
    return f"{spec.name}-v{spec.version}" if reward == "flat" and spec.version else spec.name


def _from_env(env: gym.Env[Any, Any]) -> tuple[str, Setup]:
    """A run folder stores a task as data, so whatever is not data must be refused."""
    (setup, wrappers, _), spec = read_env(env), env.unwrapped.spec
    if wrappers:
        raise ValueError(
            f"a task cannot have wrappers of its own, and this one has {', '.join(wrappers.names)}. "
            "Wrap the envs inside your learner, or score on this env with evaluate"
        )
    registered = gym.registry.get(spec.id) if spec else None
    _check_limit(setup, limit_for_streams(registered, setup.streams) if registered else None)
    return _name(spec, setup.reward) if spec else type(setup.task).__name__, setup


def _check_limit(setup: Setup, registered: int | None) -> None:
    """A limit that nobody chose may be too short after a change of the change rate. It is lengthened, not refused."""
    if setup.step_limit < setup.fair_limit and setup.step_limit != max(registered or 0, setup.streams * STEP_LIMIT):
        raise ValueError(
            f"a task cannot have a step limit of {setup.step_limit:,}, since the optimum that it is compared with has "
            "none. Leave max_episode_steps out, or score on this env with evaluate"
        )
