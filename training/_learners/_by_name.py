"""Learners by name: the reference ones with their tuned settings, and users' own functions."""

import contextlib
import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anticq_gym._lookup import borrowed_object, tier_of
from anticq_gym._support import _checks
from anticq_gym._support._text import check_nesting
from anticq_gym.baselines._names import BASELINES
from anticq_gym.envs._setup import Setup
from anticq_gym.tasks._table import BASIC, as_problem
from anticq_gym.training._learners._fingerprint import Sources, first_fingerprint
from anticq_gym.training._learners._settings import BUDGETS, DEFAULTS, FIRST_DEFAULTS, FIRST_TUNED, TUNED

PLUG_INS = {"learned_filter": f"{__package__}._learned_filter:train"}
"""Reference learners that are written as a user's would be. They play every task, with their default settings."""


@dataclass(frozen=True)
class Learner:
    """`settings` and `sources` hold all that decides its results."""

    name: str
    settings: dict[str, Any]
    source: Any = None
    """A function, or where to find one; None for Stable-Baselines3's learners."""
    sources: Sources | None = None

    @contextlib.contextmanager
    def loaded(self) -> Iterator[Callable[..., Any] | None]:
        with (
            borrowed_object(self.source)
            if isinstance(self.source, str)
            else contextlib.nullcontext(self.source) as found
        ):
            yield found


def _is_first_protocol(setup: Setup, protocol: int) -> bool:
    return protocol == 1 and tier_of(setup) == "basic" and not setup.family


def reference_names(setup: Setup, protocol: int) -> list[str]:
    names = [name for name, table in TUNED.items() if table["observation"] == setup.observation]
    return names if _is_first_protocol(setup, protocol) else [*names, *PLUG_INS]


def make_learner(name: str, source: Any, setup: Setup, overrides: Mapping[str, Any], protocol: int) -> Learner:
    """`source` is a reference learner's name, `module:function`, or a function."""
    if name in BASELINES:
        raise ValueError(f"the name {name!r} belongs to a baseline; give the learner another")
    check_nesting(f"the settings of {name}", overrides)
    first = _is_first_protocol(setup, protocol)
    budget = FIRST_DEFAULTS["steps"] if first else BUDGETS[tier_of(setup)]
    if isinstance(source, str) and ":" not in source and source not in PLUG_INS:
        known = _checks.choice("learner", source, [*TUNED, *PLUG_INS, "reference"])
        learner = Learner(name, _reference_settings(known, setup, overrides, first, budget))
    else:
        learner = _plug_in(name, source, {"steps": budget, **overrides})
    _checks.integer("steps", learner.settings["steps"], 1, 10**12)
    try:
        return Learner(name, json.loads(json.dumps(learner.settings)), learner.source, learner.sources)
    except TypeError as error:
        raise ValueError(f"the settings of {name} must be numbers, text, lists and tables: {error}") from None


def _plug_in(name: str, source: Any, settings: dict[str, Any]) -> Learner:
    if isinstance(source, str):
        where, _, function_name = PLUG_INS.get(source, source).rpartition(":")
        source = (
            f"{Path(where).resolve() if where.endswith('.py') and Path(where).is_file() else where}:{function_name}"
        )
    with Learner(name, {}, source).loaded() as function:
        _check_signature(name, function, {key: value for key, value in settings.items() if key != "steps"})
        return Learner(name, {**settings, "code": first_fingerprint(function)}, source, Sources.of(function))


def _reference_settings(
    name: str, setup: Setup, overrides: Mapping[str, Any], first: bool, budget: int
) -> dict[str, Any]:
    if first:
        by_task = (table := dict(FIRST_TUNED[name])).pop("tasks", {})
        tuned: dict[str, Any] = next((by_task.get(task, {}) for task in BASIC if as_problem(task) == setup.task), {})
        settings = {**FIRST_DEFAULTS, **table, **tuned}
    else:
        settings = {"steps": budget, **DEFAULTS, **TUNED[name]}
    del settings["observation"]
    if setup.memory:  # Both of these work on the belief.
        settings.update(frequencies=[], exploring_starts=False)
    if overrides.keys() - {"steps"}:
        from anticq_gym.training._learners._sb3 import check_settings

        check_settings(name, {**settings, **overrides})
    return {**settings, **overrides}


def _check_signature(name: str, function: Any, extras: Mapping[str, Any]) -> None:
    try:
        inspect.signature(function).bind("make_env", "seed", "steps", **extras)
    except TypeError as error:
        call = ", ".join(["make_env", "seed", "steps", *(f"{key}=..." for key in extras)])
        raise ValueError(
            f"the learner {name} must be a function that can be called as train({call}): {error}"
        ) from None
