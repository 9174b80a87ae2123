"""A learner as a job holds it: a built-in one or a user's function, with all its settings, checked."""

import contextlib
import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._checks import require
from anticq_gym._support._text import check_nesting, labelled, to_json
from anticq_gym._support._users_code import borrowed_object
from anticq_gym.baselines import BASELINES
from anticq_gym.envs._finding._find_task import rung_of
from anticq_gym.envs._setup import Setup
from anticq_gym.training._learners import BUILT_IN
from anticq_gym.training._runs._fingerprint import fingerprint

BASIC_BUDGET, RUNG_BUDGET = 1_000_000, 2_000_000
"""Steps. Every task that is no rung of a ladder counts as basic, a user's own too."""
MAX_STEPS = 10**12


@dataclass(frozen=True)
class Learner:
    """A learner as it is to run on one task.

    Attributes:
        name: What the results call it, with the settings that the user gave.
        settings: The keywords of its function, its budget as `steps`, and the digest of a user's `code`.
        source: Its function, or `module:function`.
        built_in: For a built-in learner, its own name, whatever the results call it.
        files: For a user's learner, the source files that it reaches.
    """

    name: str
    settings: dict[str, Any]
    source: Any
    built_in: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)

    @property
    def version(self) -> int | None:
        return BUILT_IN[self.built_in].version if self.built_in else None

    def may_use(self, library: str) -> bool:
        """A built-in learner uses either "jax" or "torch", and importing the other would only cost time."""
        return not self.built_in or BUILT_IN[self.built_in].uses_jax == (library == "jax")


def loaded(source: Any) -> contextlib.AbstractContextManager[Callable[..., Any]]:
    """A learner's function, which is imported if need be."""
    return borrowed_object(source) if isinstance(source, str) else contextlib.nullcontext(source)


def make_learner(name: str, source: Any, setup: Setup, given: Mapping[str, Any]) -> Learner:
    """`source` is a built-in learner's name, `module:function`, or a function. `given` are the user's settings."""
    if name in BASELINES:
        raise ValueError(f"the name {name!r} belongs to a baseline; give the learner another")
    check_nesting(f"the settings of {name}", given)
    try:
        changes = json.loads(to_json(given))  # They are compared with those in a folder, which JSON gives back.
    except TypeError as error:
        raise ValueError(f"the settings of {name} must be numbers, text, lists and tables: {error}") from None
    usual_budget = RUNG_BUDGET if rung_of(setup) else BASIC_BUDGET
    steps = _checks.integer("steps", changes.pop("steps", usual_budget), 1, MAX_STEPS)
    if isinstance(source, str) and ":" not in source:
        return _built_in_learner(labelled(name, changes), source, setup, steps, changes)
    return _users_learner(labelled(name, changes), source, steps, changes)


def _built_in_learner(name: str, built_in: str, setup: Setup, steps: int, changes: dict[str, Any]) -> Learner:
    entry = BUILT_IN[_checks.choice("learner", built_in, [*BUILT_IN, "reference"])]
    if reason := entry.refusal(setup):
        raise ValueError(f"{name} cannot learn this task: {reason}")
    if entry.uses_jax:
        require("jax")
    settings = {"steps": steps, **entry.settings_for(setup.memory), **changes}
    if changes:  # Otherwise this process can do without importing torch or JAX.
        try:
            entry.check(settings)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return Learner(name, settings, f"anticq_gym.training._learners.{entry.train}", built_in)


def _users_learner(name: str, source: Any, steps: int, changes: dict[str, Any]) -> Learner:
    if taken := changes.keys() & {"code", "report"}:
        raise ValueError(f"{name}: compare itself uses the setting {taken.pop()!r}; call yours something else")
    if isinstance(source, str):
        where, _, function_name = source.rpartition(":")
        if where.endswith(".py") and Path(where).is_file():
            source = f"{Path(where).resolve()}:{function_name}"
    with loaded(source) as function:
        try:
            signature = inspect.signature(function)
            report = {"report": None} if "report" in signature.parameters else {}
            signature.bind("make_env", "seed", "steps", **changes, **report)
        except TypeError as error:
            call = ", ".join(["make_env", "seed", "steps", *(f"{key}=..." for key in changes)])
            raise ValueError(f"the learner {name} must be a function that takes train({call}): {error}") from None
        code, files = fingerprint(function)
    return Learner(name, {"steps": steps, **changes, "code": code}, source, files=files)
