"""Turn the arguments of `compare` into jobs, and refuse a mistake before anything is written."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

from anticq_gym._support import _checks
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.envs._finding._tier_of import GROUPS
from anticq_gym.envs._setup import Setup
from anticq_gym.training._learners._by_name import make_learner, reference_names
from anticq_gym.training._runs._env_factory import MAX_SEED
from anticq_gym.training._runs._jobs import Job

MAX_SEEDS = 10_000
MAX_NAME_LENGTH = 1000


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


def name_tasks(tasks: Any) -> dict[str, Setup]:
    named: dict[str, Setup] = {}
    for given_name, task in _with_given_names(tasks):
        for member in GROUPS.get(task, [task]) if isinstance(task, str) else [task]:
            name, setup = find_task(member)
            if setup.split == "test":  # A family is scored on its test split, so no learner may train there.
                setup = setup.replace(split="train", num_problems=None)
            _add("task", named, given_name or name, setup)
    if not named:
        raise ValueError("give at least one task")
    return named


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
    """`learners`, with the built-in ones that suit the task in place of "reference"."""
    chosen: dict[str, Any] = {}
    for name, source in learners.items():
        if source == "reference":
            for built_in in reference_names(setup, protocol):
                _add("learner", chosen, built_in, built_in)
        else:
            _add("learner", chosen, name, source)
    return chosen


def plan_jobs(
    tasks: dict[str, Setup],
    learners: dict[str, Any],
    seeds: Any,
    memory_seeds: Any,
    steps: int | None,
    settings: Mapping[str, Mapping[str, Any]],
    protocol: int,
) -> list[Job]:
    """Each task's optimum and baselines come first. The runs follow seed by seed, so that a comparison that is cut
    short has something for every task."""
    seeds = _seed_list("seeds", seeds)
    memory_seeds = seeds if memory_seeds is None else _seed_list("memory_seeds", memory_seeds)
    budget = {} if steps is None else {"steps": _checks.integer("steps", steps, 1)}
    runs = []
    for task, setup in tasks.items():
        for name, source in _learners_on(setup, learners, protocol).items():
            learner = make_learner(name, source, setup, {**budget, **settings.get(name, {})}, protocol)
            runs += [Job(task, setup, learner, seed) for seed in (memory_seeds if setup.memory else seeds)]
    for name in settings:
        _checks.choice("learner in the settings", name, sorted({run.learner.name for run in runs if run.learner}))
    return [Job(task, setup) for task, setup in tasks.items()] + sorted(runs, key=lambda run: run.seed)
