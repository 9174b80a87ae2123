"""The work that is sent to a worker: one learner's run, or the optimum and baselines of one task."""

import contextlib
import functools
import importlib.metadata
import inspect
import json
import os
import platform
import random
import sys
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._version import __version__
from anticq_gym.envs._finding._find_task import rung_of, tier_of
from anticq_gym.envs._setup import Setup
from anticq_gym.training._learners import LEEWAY
from anticq_gym.training._policies._store import SavedPolicy, check_saved, save_policy
from anticq_gym.training._runs._env_factory import EnvFactory, Usage, as_played, learner_seed
from anticq_gym.training._runs._learner import Learner, loaded
from anticq_gym.training._runs._records import FORMAT, Record
from anticq_gym.training._runs._score import curve_point, final_score, reference_results, size_of

CHECKPOINTS = [int(1_000_000 * 2.0**power) for power in range(-12, 20)]
"""The steps at which learning curves may have their points. They are the same for everyone, so that curves compare."""
FIRST_CHECKPOINT = 1 / 64
"""As a share of the budget."""
MOST_LOSS_POINTS = 500
_LIBRARIES = [
    *("gymnasium", "numpy", "numba", "torch", "stable-baselines3", "sb3-contrib"),
    *("jax", "jaxlib", "flax", "optax", "gymnax"),
]


class Outcome(NamedTuple):
    """A job's record, or else why it failed. A run has its policy in both cases, if it got as far as saving one."""

    record: Record | None = None
    policy: SavedPolicy | None = None
    error: str = ""


@dataclass(frozen=True)
class Job:
    """Without a learner, the job is the task's reference: its optimum and baselines.

    A `ceiling` job is the twin of a run on a Memory task. It differs only in that its envs show the belief.
    """

    task: str
    setup: Setup
    learner: Learner | None = None
    seed: int = 0
    ceiling: bool = False

    @property
    def steps(self) -> int:
        """Its training budget."""
        return self.learner.settings["steps"] if self.learner else 0

    @property
    def method(self) -> str:
        return self.learner.name if self.learner else "the optimum and baselines"

    def identity(self) -> Record:
        """What a record starts with: all that decides the job's result, given the library versions."""
        setup = {**self.setup.keywords(), "problem": self.setup.task._to_dict()}
        task = {"format": FORMAT, "task": self.task, "setup": setup}
        if self.learner is None:
            return task | {"method": None, "seed": None, "settings": None}
        return task | {
            "method": self.learner.name,
            "seed": self.seed,
            "settings": self.learner.settings,
            "built_in": self.learner.built_in,
            "learner_version": self.learner.version,
            "ceiling": self.ceiling,
        }

    def run(self) -> Outcome:
        record = {**self.identity(), "versions": versions()}
        if self.learner is not None:
            return _train_and_score(self, self.learner, record)
        place = {"rung": rung_of(self.setup), "tier": tier_of(self.setup)}
        return Outcome(record | place | reference_results(self.setup))


@functools.cache
def versions() -> dict[str, str]:
    """Of Python, of this package, and of those libraries on which results depend that are installed."""
    found = {"python": platform.python_version(), "anticq-gym": __version__}
    for name in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found


def _cpu_seconds() -> float:
    """Of this process, and of those that it has started and that have ended."""
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


class _Curve:
    """The `report` that a learner is given. A policy counts at the first checkpoint whose steps it has kept within.

    The scores come from the exact model, so the learner is told none of them.
    """

    def __init__(self, job: Job, setup: Setup, usage: Usage) -> None:
        self._setup, self._seed, self._usage = setup, job.seed, usage
        self._due = [steps for steps in CHECKPOINTS if FIRST_CHECKPOINT * job.steps <= steps < job.steps]
        self._points: list[list[float]] = []
        self._seconds = 0.0

    def __call__(self, steps_so_far: int, policy: Any) -> None:
        if not self._due or steps_so_far < self._due[0]:
            return
        used, began = max(steps_so_far, self._usage.steps_counted), _cpu_seconds()
        self._due = [steps for steps in self._due if used <= LEEWAY * steps]
        if self._due:
            self._points.append([self._due.pop(0), curve_point(policy, self._setup, self._seed)])
        self._seconds += _cpu_seconds() - began

    def __reduce__(self) -> tuple[Any, ...]:
        """A policy may hold on to `report`. It is of no use after the run, and must not keep that from being saved."""
        return type(None), ()


class _Losses:
    """The `report_losses` that a learner is given. It keeps each loss as points of steps and value."""

    def __init__(self, budget: int) -> None:
        self._spacing = budget / MOST_LOSS_POINTS
        self.points: dict[str, list[list[float]]] = {}

    def __call__(self, steps_so_far: int, /, **losses: Any) -> None:
        for name, value in losses.items():
            points = self.points.setdefault(name, [])
            if not points or steps_so_far >= points[-1][0] + self._spacing:
                points.append([int(steps_so_far), float(value)])


def _train_and_score(job: Job, learner: Learner, record: Record) -> Outcome:
    setup, own_seed = as_played(job.setup, job.ceiling), learner_seed(job.seed)
    keywords = {name: value for name, value in learner.settings.items() if name not in ("steps", "code")}
    with loaded(learner.source) as function:
        _start_afresh(own_seed, learner)
        with Usage.watch() as usage:
            make_env, curve = EnvFactory(job.setup, own_seed, usage, job.ceiling), _Curve(job, setup, usage)
            offered = {"report": curve, "report_losses": (losses := _Losses(job.steps))}
            keywords |= {name: offered[name] for name in offered.keys() & inspect.signature(function).parameters}
            began = _cpu_seconds()
            policy = function(make_env, own_seed, job.steps, **keywords)
            record["seconds"] = _cpu_seconds() - began - curve._seconds
            record |= usage.facts(job.setup.is_open) | {"losses": losses.points}
        record["defaults"] = _defaults(function, given={"steps", *keywords})
        saved: SavedPolicy | None = None
        try:
            saved = save_policy(policy, setup, learner.files)
        except Exception as error:
            record["not_saved"] = f"{type(error).__name__}: {error}"
        else:
            record |= check_saved(policy, saved, setup, new_process=not learner.built_in)
        try:
            record["result"] = final_score(policy, setup, job.seed)
        except Exception:  # The training may have taken hours, so its policy is kept all the same.
            return Outcome(policy=saved, error=traceback.format_exc())
        record |= size_of(policy, setup)
    used = record["steps_used"]
    record["curve"] = [*curve._points, [job.steps if used <= LEEWAY * job.steps else used, record["result"]["cost"]]]
    return Outcome(record, saved)


def _defaults(function: Callable[..., Any], given: set[str]) -> Record:
    """Those that a call was not given, and that JSON can hold."""
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if name not in given:
            with contextlib.suppress(TypeError, ValueError):
                found[name] = json.loads(json.dumps(parameter.default, allow_nan=False))
    return found


def _start_afresh(seed: int, learner: Learner) -> None:
    """A worker runs many jobs, so each starts from the same state whichever came before it."""
    random.seed(seed)
    np.random.seed(seed)
    if learner.may_use("torch"):
        import torch

        torch.set_num_threads(1)
        torch.manual_seed(seed)
    if jax := sys.modules.get("jax"):
        jax.clear_caches()  # They would hold on to every earlier run's compiled code.
