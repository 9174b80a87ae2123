"""What a user means by a task (a name, an ID, a problem file, a `Problem` or an env), or by `module:name`."""

import contextlib
import functools
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import gymnasium as gym

from anticq_gym._support import _checks
from anticq_gym.envs._setup import Setup
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._scoring._read_env import read_env, take_apart
from anticq_gym.tasks._table import NUDGE_LADDER, STEP_LIMIT, as_problem, as_task, fair_step_limit
from anticq_gym.tasks._tiers import RUNGS, SHORT_NAMES, TIERS, env_id_of

GROUPS = {**TIERS, "nudge": list(NUDGE_LADDER), "all": TIERS["basic"]}
"""The words that stand for several tasks."""
RENAMED_MODULE = "_anticq_file_"
"""Starts the name of a user's file that cannot be imported under its own."""
_FILE_SUFFIXES = {"Memory": ("memory", "expected"), "Memory-v1": ("memory", "flat")}
"""What may follow a problem file's name and a colon, with the observation and the reward that it stands for."""


@functools.cache
def _rungs() -> dict[Problem | Family, str]:
    return {as_task(name): name for name in RUNGS}


def rung_of(setup: Setup) -> str | None:
    """Which rung of a ladder this is, whatever it has been named."""
    return None if setup.num_problems else _rungs().get(setup.task)


def tier_of(setup: Setup) -> str:
    """The tier sets the budget, and what a result is ranked with. A user's own task counts as basic."""
    rung = rung_of(setup)
    if rung is None:
        return "basic"
    if is_open(setup):
        return "open"
    return "nudge" if rung in NUDGE_LADDER else "hard"


def is_open(setup: Setup) -> bool:
    """Whether neither the observations nor the rewards show the belief, so that the open tier's rules apply."""
    return setup.memory and setup.reward == "flat"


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


def import_users_module(name: str) -> ModuleType:
    """Import a module by its name, also from the current folder, or by the path of its file."""
    file = Path(name).resolve() if name.endswith(".py") else None
    if file and not file.is_file():
        raise ValueError(f"there is no file {name}")
    if (folder := str(file.parent if file else Path.cwd())) not in sys.path:
        sys.path.append(folder)  # Last, so that a user's file cannot hide a library.
    importlib.invalidate_caches()
    try:
        return _import_file(file) if file else importlib.import_module(name)
    except Exception as error:
        raise ValueError(f"cannot import {file.stem if file else name!r}: {type(error).__name__}: {error}") from error


def _import_file(file: Path) -> ModuleType:
    """Under its own name where that leads to it, and otherwise under one that hides no other module."""
    with contextlib.suppress(ImportError, ValueError):
        if (known := importlib.util.find_spec(file.stem)) and known.origin and file.samefile(known.origin):
            return importlib.import_module(file.stem)
    spec: Any = importlib.util.spec_from_file_location(f"{RENAMED_MODULE}{file.stem.replace('.', '_')}", file)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def find_object(reference: str) -> Any:
    """Return what `module:name` or `file.py:name` refers to."""
    module_name, _, name = reference.rpartition(":")
    module = import_users_module(module_name)
    names = [item for item in vars(module) if item == name or not item.startswith("_")]
    return getattr(module, _checks.choice(f"name in {module.__file__}:", name, names))


@contextlib.contextmanager
def borrowed_object(reference: str) -> Iterator[Any]:
    """As `find_object`, for the length of a `with` block.

    Afterwards the modules from a file's folder are forgotten, so that another folder may have some of the same names.
    """
    where = reference.rpartition(":")[0]
    folder, loaded = Path(where).resolve().parent, set(sys.modules)
    borrowed = where.endswith(".py") and str(folder) not in sys.path
    try:
        yield find_object(reference)
    finally:
        if borrowed and str(folder) in sys.path:
            sys.path.remove(str(folder))
            for name in sys.modules.keys() - loaded:
                top = name.partition(".")[0]
                file = Path(getattr(sys.modules[name], "__dict__", {}).get("__file__") or ".")
                if file.parent == folder or file.is_relative_to(folder / top):
                    del sys.modules[name]
