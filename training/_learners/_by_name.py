"""Learners by name: the built-in ones with their tuned settings, and users' own functions."""

import contextlib
import dataclasses
import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._extras import require
from anticq_gym._support._text import check_nesting
from anticq_gym._support._users_modules import borrowed_object
from anticq_gym.baselines._names import BASELINES
from anticq_gym.envs._finding._tier_of import rung_of, tier_of
from anticq_gym.envs._setup import Setup
from anticq_gym.tasks._table import BASIC, as_problem
from anticq_gym.training._learners._built_in import BUILT_IN
from anticq_gym.training._learners._fingerprint import Sources, first_fingerprint
from anticq_gym.training._learners._settings import BUDGETS, DEFAULTS, FIRST_DEFAULTS, FIRST_TUNED, TUNED

MAX_STEPS = 10**12


@dataclass(frozen=True)
class Learner:
    """A learner as it is to run on one task.

    Attributes:
        name: What the results call it.
        settings: Its step budget, and all other values that decide its results.
        source: Its function, or where to find that; None for Stable-Baselines3's learners.
        sources: For a user's learner, the code that it reaches.
        built_in: For a built-in learner, its own name, whatever the results call it.
        keeps_to_budget: False only under protocol 1, which let Stable-Baselines3 round its steps up to whole batches.
    """

    name: str
    settings: dict[str, Any]
    source: Any = None
    sources: Sources | None = None
    built_in: str | None = None
    keeps_to_budget: bool = True

    def version_on(self, setup: Setup) -> int | None:
        return BUILT_IN[self.built_in].version_on(setup) if self.built_in else None

    @property
    def may_use_torch(self) -> bool:
        return not (self.built_in and BUILT_IN[self.built_in].uses_jax)

    @contextlib.contextmanager
    def loaded(self) -> Iterator[Callable[..., Any] | None]:
        """Its function, which is imported if need be."""
        if isinstance(self.source, str):
            with borrowed_object(self.source) as function:
                yield function
        else:
            yield self.source


def _is_first_protocol(setup: Setup, protocol: int) -> bool:
    """A folder that was begun under protocol 1 keeps its budget and settings, on the tasks that existed then."""
    existed = tier_of(setup) == "basic" and not setup.family and setup.reward != "flat" and setup.streams == 1
    return protocol == 1 and existed


def reference_names(setup: Setup, protocol: int) -> list[str]:
    """The built-in learners that suit a task."""
    known = FIRST_TUNED if _is_first_protocol(setup, protocol) else BUILT_IN
    return [name for name in known if BUILT_IN[name].suits(setup) and not BUILT_IN[name].refusal(setup)]


def make_learner(name: str, source: Any, setup: Setup, overrides: Mapping[str, Any], protocol: int) -> Learner:
    """`source` is a built-in learner's name, `module:function`, or a function."""
    if name in BASELINES:
        raise ValueError(f"the name {name!r} belongs to a baseline; give the learner another")
    check_nesting(f"the settings of {name}", overrides)
    first = _is_first_protocol(setup, protocol)
    budget = FIRST_DEFAULTS["steps"] if first else BUDGETS["hard" if rung_of(setup) else "basic"]
    if not isinstance(source, str) or ":" in source:
        learner = _users_learner(name, source, {"steps": budget, **overrides})
    elif BUILT_IN[_checks.choice("learner", source, [*BUILT_IN, "reference"])].train:
        if reason := BUILT_IN[source].refusal(setup):
            raise ValueError(f"{name} cannot learn this task: {reason}")
        learner = _built_in_function(name, source, budget, overrides)
    else:
        settings = _sb3_settings(source, setup, overrides, first, budget)
        learner = Learner(name, settings, built_in=source, keeps_to_budget=not first)
    _checks.integer("steps", learner.settings["steps"], 1, MAX_STEPS)
    try:
        # The settings are compared with those in a folder, so they must be as JSON would give them back.
        return dataclasses.replace(learner, settings=json.loads(json.dumps(learner.settings)))
    except TypeError as error:
        raise ValueError(f"the settings of {name} must be numbers, text, lists and tables: {error}") from None


def _built_in_function(name: str, built_in: str, budget: int, overrides: Mapping[str, Any]) -> Learner:
    entry = BUILT_IN[built_in]
    if entry.uses_jax:
        require("jax")
    settings = {"steps": budget, **entry.settings, **overrides}
    learner = Learner(name, settings, f"{__package__}.{entry.train}", built_in=built_in)
    if overrides.keys() - {"steps"}:  # Otherwise this process can do without importing torch or JAX.
        with learner.loaded() as function:
            _check_signature(name, function, settings)
    return learner


def _users_learner(name: str, source: Any, settings: dict[str, Any]) -> Learner:
    if isinstance(source, str):
        where, _, function_name = source.rpartition(":")
        if where.endswith(".py") and Path(where).is_file():
            source = f"{Path(where).resolve()}:{function_name}"
    with Learner(name, {}, source).loaded() as function:
        _check_signature(name, function, settings)
        return Learner(name, {**settings, "code": first_fingerprint(function)}, source, Sources.of(function))


def _sb3_settings(name: str, setup: Setup, overrides: Mapping[str, Any], first: bool, budget: int) -> dict[str, Any]:
    """The tuned settings of a Stable-Baselines3 learner, under the user's `overrides`."""
    if first:
        table = dict(FIRST_TUNED[name])
        by_task = table.pop("tasks", {})
        tuned: dict[str, Any] = next((by_task.get(task, {}) for task in BASIC if as_problem(task) == setup.task), {})
        settings = {**FIRST_DEFAULTS, **table, **tuned}
    else:
        settings = {"steps": budget, **DEFAULTS, **TUNED[name]}
    if setup.memory:  # Both of these work on the belief.
        settings.update(frequencies=[], exploring_starts=False)
    if overrides.keys() - {"steps"}:
        from anticq_gym.training._learners._sb3 import check_settings

        check_settings(name, {**settings, **overrides})
    return {**settings, **overrides}


def _check_signature(name: str, function: Any, settings: Mapping[str, Any]) -> None:
    extras = {key: value for key, value in settings.items() if key != "steps"}
    try:
        signature = inspect.signature(function)
        report = {"report": None} if "report" in signature.parameters else {}
        signature.bind("make_env", "seed", "steps", **extras | report)
    except TypeError as error:
        call = ", ".join(["make_env", "seed", "steps", *(f"{key}=..." for key in extras)])
        raise ValueError(
            f"the learner {name} must be a function that can be called as train({call}): {error}"
        ) from None
