"""Learners by name: the reference ones with their tuned settings, and users' own functions."""

import inspect
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from anticq_gym._lookup import find_object
from anticq_gym._tasks import TASKS, as_problem
from anticq_gym.baselines._names import BASELINES
from anticq_gym.envs._setup import Setup
from anticq_gym.model import _checks
from anticq_gym.training._learners._fingerprint import fingerprint
from anticq_gym.training._learners._settings import DEFAULTS, TUNED


@dataclass(frozen=True)
class Learner:
    """`function` is None for a reference learner. `settings` holds all that decides its results."""

    name: str
    settings: dict[str, Any]
    function: Callable[..., Any] | None = None


def reference_names(setup: Setup) -> list[str]:
    return [name for name, table in TUNED.items() if table["observation"] == setup.observation]


def make_learner(name: str, source: Any, setup: Setup, overrides: Mapping[str, Any]) -> Learner:
    """`source` is a reference learner's name, `module:function`, or a function."""
    if name in BASELINES:
        raise ValueError(f"the name {name!r} belongs to a baseline; give the learner another")
    if isinstance(source, str) and ":" not in source:
        learner = Learner(
            name,
            _reference_settings(_checks.choice("learner", source, [*TUNED, "reference"]), setup, overrides),
        )
    else:
        function = find_object(source) if isinstance(source, str) else source
        extras = {key: value for key, value in overrides.items() if key != "steps"}
        _check_signature(name, function, extras)
        learner = Learner(name, {"steps": DEFAULTS["steps"], **overrides, "code": fingerprint(function)}, function)
    _checks.integer("steps", learner.settings["steps"], 1)
    try:
        return Learner(name, json.loads(json.dumps(learner.settings)), learner.function)
    except TypeError as error:
        raise ValueError(f"the settings of {name} must be numbers, text, lists and tables: {error}") from None


def _reference_settings(name: str, setup: Setup, overrides: Mapping[str, Any]) -> dict[str, Any]:
    table = dict(TUNED[name])
    by_task = table.pop("tasks", {})
    tuned: dict[str, Any] = next((by_task.get(task, {}) for task in TASKS if as_problem(task) == setup.problem), {})
    settings = {**DEFAULTS, **table, **tuned}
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
