"""Turn the arguments of `compare` into jobs, and refuse a mistake before anything is written."""

import hashlib
import itertools
import json
import re
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._extras import missing_from
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.envs._finding._tier_of import GROUPS
from anticq_gym.envs._setup import Setup
from anticq_gym.training._learners._built_in import BUILT_IN
from anticq_gym.training._learners._by_name import make_learner, reference_names
from anticq_gym.training._runs._env_factory import MAX_SEED
from anticq_gym.training._runs._jobs import Job

MAX_SEEDS = 10_000
MAX_NAME_LENGTH = 1000
MAX_VARIANTS = 1000
LONGEST_SHOWN_VALUE, DIGEST_LENGTH = 40, 6
"""In a task's name, a parameter's value that is longer than the first of these gives way to a digest."""
_NEVER_SWEPT = (
    *("signal_matrix", "bin_matrices", "reward_matrix", "transitions"),
    *("switch_points", "actions", "members", "shares", "nudges"),
)
"""Parameters whose one value is a list."""


def _with_given_names(items: Any) -> list[tuple[str | None, Any]]:
    """`items` is a mapping, which names them, or a list, or just one."""
    if isinstance(items, Mapping):
        return [(str(name), item) for name, item in items.items()]
    if isinstance(items, Iterable) and not isinstance(items, str):
        return [(None, item) for item in items]
    return [(None, items)]


def _add(kind: str, named: dict[str, Any], name: str, item: Any) -> None:
    if len(name) > MAX_NAME_LENGTH:
        raise ValueError(
            f"the name of a {kind} has a limit of {MAX_NAME_LENGTH:,} characters, got {_checks.brief(name)}"
        )
    if named.setdefault(name, item) != item:
        raise ValueError(f"two different {kind}s are both called {name!r}; give them names of their own")


def name_tasks(tasks: Any, params: Any = None) -> dict[str, Setup]:
    """Each variant in `params` makes a task of its own from each of `tasks`, with a name such as Deadline(beta=0.1).

    `params` maps parameters to values, or is a list of such mappings. A list of values in place of a number or a
    word stands for a variant with each of them.
    """
    named: dict[str, Setup] = {}
    variants = _variants(params)
    for given_name, task in _with_given_names(tasks):
        members = GROUPS.get(task, [task]) if isinstance(task, str) else [task]
        for member, changes in itertools.product(members, variants):
            name, setup = _changed_task(member, changes, given_name)
            if setup.split == "test":  # A family is scored on its test split, so no learner may train there.
                setup = setup.replace(split="train", num_problems=None)
            _add("task", named, name, setup)
    if not named:
        raise ValueError("give at least one task")
    return named


def _variants(params: Any) -> list[dict[str, Any]]:
    variants: list[dict[str, Any]] = []
    for changes in (params if isinstance(params, list | tuple) else [params]) if params else [{}]:
        if not isinstance(changes, Mapping):
            raise ValueError(
                f"params must map parameters to values, or be a list of such mappings; got {_checks.brief(params)}"
            )
        swept = itertools.product(*(_swept_values(name, value) for name, value in changes.items()))
        variants += [dict(zip(changes, values, strict=True)) for values in itertools.islice(swept, MAX_VARIANTS + 1)]
    _checks.integer("the number of variants in params", len(variants), 1, MAX_VARIANTS)
    return variants


def _swept_values(name: str, value: Any) -> list[Any]:
    if name in _NEVER_SWEPT or not isinstance(value, list | tuple | range | np.ndarray):
        return [value]
    if not len(value):
        raise ValueError(f"params gives no value for {name}")
    return list(value)


def _changed_task(task: Any, changes: dict[str, Any], given_name: str | None) -> tuple[str, Setup]:
    name, setup = find_task(task)
    name = given_name or name
    if not changes:
        return name, setup
    try:
        setup = find_task(task, changes)[1]
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    return f"{name}({', '.join(f'{key}={_as_text(changes[key], setup)}' for key in sorted(changes))})", setup


def _as_text(value: Any, setup: Setup) -> str:
    """Equal values read the same, so that a folder knows the task again however they were written."""
    if isinstance(value, str) and len(value) <= LONGEST_SHOWN_VALUE:
        return value
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    try:
        text = json.dumps(np.asarray(value, float).tolist(), separators=(",", ":"))
        if value is not None and len(text := re.sub(r"\.0\b", "", text)) <= LONGEST_SHOWN_VALUE:
            return text
    except (TypeError, ValueError):
        pass
    return "#" + hashlib.sha256(json.dumps(setup.task._to_dict()).encode()).hexdigest()[:DIGEST_LENGTH]


def name_learners(learners: Any) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for given_name, learner in _with_given_names(learners):
        name = learner if isinstance(learner, str) else getattr(learner, "__name__", type(learner).__name__)
        _add("learner", named, given_name or name, learner)
    return named


def _seed_list(name: str, seeds: Any) -> list[int]:
    """`seeds` is how many there are, or the seeds themselves."""
    if isinstance(seeds, Iterable) and (listed := list(itertools.islice(seeds, MAX_SEEDS + 1))):
        _checks.integer(f"the number of {name}", len(listed), 1, MAX_SEEDS)
        return sorted({_checks.integer(f"each of {name}", seed, 0, MAX_SEED) for seed in listed})
    return list(range(_checks.integer(name, seeds, 1, MAX_SEEDS)))


def _learners_on(setup: Setup, learners: dict[str, Any], protocol: int) -> dict[str, Any]:
    """`learners`, with the built-in ones that suit the task and can run here in place of "reference"."""
    chosen: dict[str, Any] = {}
    for name, source in learners.items():
        if source == "reference":
            for built_in in reference_names(setup, protocol):
                if not _lacks_jax(built_in):
                    _add("learner", chosen, built_in, built_in)
        else:
            _add("learner", chosen, name, source)
    return chosen


def _lacks_jax(built_in: str) -> bool:
    return BUILT_IN[built_in].uses_jax and bool(missing_from("jax"))


def _say_who_is_left_out(tasks: dict[str, Setup], protocol: int) -> None:
    suited = dict.fromkeys(name for setup in tasks.values() for name in reference_names(setup, protocol))
    if left_out := list(filter(_lacks_jax, suited)):
        print(
            f"Note: reference goes on without {', '.join(left_out)}, which need the extra anticq-gym[jax].",
            file=sys.stderr,
        )


def plan_jobs(
    tasks: dict[str, Setup],
    learners: dict[str, Any],
    seeds: Any,
    memory_seeds: Any,
    steps: int | None,
    settings: Mapping[str, Mapping[str, Any]],
    protocol: int,
    ceiling: bool = False,
) -> list[Job]:
    """Each task's optimum and baselines come first. The runs follow seed by seed, so that a comparison that is cut
    short has something for every task. With `ceiling`, each run on a Memory task is followed by its twin."""
    if not isinstance(ceiling, bool | np.bool_):
        raise ValueError(f"ceiling must be True or False, got {_checks.brief(ceiling)}")
    if ceiling and not any(setup.memory for setup in tasks.values()):
        raise ValueError("a ceiling shows a learner the belief, and all of these tasks already do; name a Memory task")
    seeds = _seed_list("seeds", seeds)
    memory_seeds = seeds if memory_seeds is None else _seed_list("memory_seeds", memory_seeds)
    budget = {} if steps is None else {"steps": _checks.integer("steps", steps, 1)}
    runs = []
    for task, setup in tasks.items():
        for name, source in _learners_on(setup, learners, protocol).items():
            learner = make_learner(name, source, setup, {**budget, **settings.get(name, {})}, protocol)
            for seed in memory_seeds if setup.memory else seeds:
                runs.append(Job(task, setup, learner, seed))
                if ceiling and setup.memory:
                    runs.append(Job(task, setup, learner, seed, ceiling=True))
    for name in settings:
        _checks.choice("learner in the settings", name, sorted({run.learner.name for run in runs if run.learner}))
    if "reference" in learners.values():
        _say_who_is_left_out(tasks, protocol)
    return [Job(task, setup) for task, setup in tasks.items()] + sorted(runs, key=lambda run: run.seed)
