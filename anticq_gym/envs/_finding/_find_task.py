"""What a user means by a task (a name, an ID, a problem file, a `Problem` or an env), and its name, rung and tier."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym

from anticq_gym._support import _checks
from anticq_gym.envs._finding._read_env import take_apart
from anticq_gym.envs._setup import DEFAULT_REWARDS, Setup, time_limit
from anticq_gym.model._family import Family
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._registry import RUNGS, find_spec, is_ours
from anticq_gym.tasks._table import NUDGE_LADDER, STRANGERS, STREAM_LADDER, as_task, streams_of

_ENV_CHANGES = ("reward", "streams", "split", "num_problems")
"""The changes to a task that are no parameters of its problem."""


def find_keywords(task: Any) -> tuple[str, dict[str, Any]]:
    """Return a name for the task, and the keywords that `gym.make_vec` would give its env.

    `task` is a name, an ID, a problem file, a `Problem` or a `Family`. The last three are taken as if registered,
    and a `Mixture` as its Memory task.
    """
    task = os.fspath(task) if isinstance(task, os.PathLike) else task
    if isinstance(task, Problem | Family | Mapping):
        return type(as_task(task)).__name__, _as_registered(task)
    if not isinstance(task, str):
        raise ValueError(
            f"a task must be a name, an ID, a problem file, a Problem or an anticq env; got {_checks.brief(task)}"
        )
    if task.lower().endswith(".toml"):
        return Path(task).stem, _as_registered(task)
    path, _, suffix = task.rpartition(":")
    if path.lower().endswith(".toml"):
        _checks.choice("version of a problem file", suffix, ["Memory", "Memory-v1"])
        return Path(path).stem, {"problem": path, "observation": "memory"}
    spec = find_spec(task)
    if not is_ours(spec):
        raise ValueError(f"unknown env ID {spec.id!r}: a task needs an ID of anticq-gym or of anticq_gym.register")
    return spec.name, {"max_episode_steps": spec.max_episode_steps, **spec.kwargs}


def _as_registered(task: Any) -> dict[str, Any]:
    return {"problem": task} | ({"observation": "memory"} if isinstance(as_task(task), Mixture) else {})


def find_task(task: Any, changes: Mapping[str, Any] | None = None) -> tuple[str, Setup]:
    """Return a name for a task to be scored, and its setup with any `changes` to its parameters, reward or streams.

    `task` is what `find_keywords` takes, or an env. The step limit is the default one, and the infos tell nothing
    before an episode's end. The name is "Whisper1", "Whisper1Memory", or with unusual rewards "Whisper1(reward=flat)".
    """
    name, setup = _as_given(task)
    if setup.step_limit < setup.fair_limit:
        raise ValueError(
            f"a task cannot have a step limit of {setup.step_limit:,}, since the optimum that it is compared with has "
            "none. Leave step_limit and max_episode_steps out, or score on this env with evaluate"
        )
    changes = dict(changes or {})
    own = {key: changes.pop(key, getattr(setup, key)) for key in _ENV_CHANGES}
    setup = Setup.parse(setup.task.replace(**changes) if changes else setup.task, observation=setup.observation, **own)
    name = name.removesuffix("Memory") + "Memory" * setup.memory
    return name if setup.reward == DEFAULT_REWARDS[setup.observation] else f"{name}(reward={setup.reward})", setup


def _as_given(task: Any) -> tuple[str, Setup]:
    """A run folder stores a task as data, so whatever is not data must be refused."""
    setup, wrappers, _ = take_apart(task) if isinstance(task, gym.Env) else (None, None, ())
    if wrappers:
        raise ValueError(
            f"a task cannot have wrappers of its own, and this one has {', '.join(wrappers.names)}. "
            "Wrap the envs inside your learner, or score on this env with evaluate"
        )
    if setup:
        return task.unwrapped.spec.name if task.unwrapped.spec else type(setup.task).__name__, setup
    name, keywords = find_keywords(task)
    keywords.pop("render_mode", None)
    limit = time_limit(keywords.pop("max_episode_steps", None))
    return name, Setup.parse(**keywords).ending_by(limit)


@functools.cache
def _rungs() -> dict[tuple[Problem | Family, int], str]:
    return {(as_task(name), streams_of(name)): name for name in RUNGS}


def rung_of(setup: Setup) -> str | None:
    """Which rung of a ladder this is, whatever it has been named."""
    return None if setup.num_problems else _rungs().get((setup.task, setup.streams))


def tier_of(setup: Setup) -> str:
    """The tier sets the budget, and what a result is ranked with. A user's own task counts as basic."""
    rung = rung_of(setup)
    if rung is None:
        return "basic"
    if setup.is_open:
        return "streams" if rung in STREAM_LADDER else "strangers" if rung in STRANGERS else "open"
    return "nudge" if rung in NUDGE_LADDER else "hard"
