"""What a user means by a task: a name, an ID, a problem file, a `Problem` or an env."""

import dataclasses
import importlib
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym

from anticq_gym._tasks import TASKS, as_problem, fair_step_limit
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._setup import Setup
from anticq_gym.model import _checks
from anticq_gym.model._problem import Problem

TASK_NAMES = [name + suffix for suffix in ("", "Memory") for name in TASKS]


def find_task(task: Any, changes: Mapping[str, Any] | None = None) -> tuple[str, Setup]:
    """Return a name and a setup whose step limit is long enough not to bias a score."""
    name, setup = _find(os.fspath(task) if isinstance(task, os.PathLike) else task)
    problem = setup.problem.replace(**changes) if changes else setup.problem
    return name, dataclasses.replace(setup, problem=problem, step_limit=fair_step_limit(problem))


def _find(task: Any) -> tuple[str, Setup]:
    if isinstance(task, Problem):
        return "Problem", Setup(task)
    if isinstance(env := getattr(task, "unwrapped", None), DetectionEnv):
        return (env.spec.name if env.spec else "Problem"), env._setup
    if not isinstance(task, str):
        raise ValueError(f"a task must be a name, an ID, a problem file, a Problem or an anticq env; got {task!r}")
    if (path := task.removesuffix(":Memory")).lower().endswith(".toml"):
        suffix = "Memory" if path != task else ""
        return Path(path).stem + suffix, Setup(as_problem(path), "memory" if suffix else "belief")
    if "/" in task or "-v" in task:
        module, _, env_id = task.rpartition(":")
        if module:
            import_users_module(module)
        ours = [key for key, spec in gym.registry.items() if str(spec.entry_point).startswith("anticq_gym")]
        return _find(gym.make(_checks.choice("env ID", env_id, ours)))
    return _find(gym.make(f"anticq/{_checks.choice('task', task, TASK_NAMES)}-v0"))


def import_users_module(name: str) -> ModuleType:
    """Import a module by its name, also from the current folder, or by the path of its file."""
    folder = Path.cwd()
    if name.endswith(".py"):
        if not Path(name).is_file():
            raise ValueError(f"there is no file {name}")
        folder, name = Path(name).resolve().parent, Path(name).stem
    if str(folder) not in sys.path:
        sys.path.append(str(folder))  # Last, so that a user's file cannot hide a library.
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except Exception as error:
        raise ValueError(f"cannot import {name!r}: {type(error).__name__}: {error}") from error


def find_object(reference: str) -> Any:
    """Return what `module:name` or `file.py:name` refers to."""
    module_name, _, name = reference.rpartition(":")
    module = import_users_module(module_name)
    names = [item for item in vars(module) if item == name or not item.startswith("_")]
    return getattr(module, _checks.choice(f"name in {module.__file__}:", name, names))
