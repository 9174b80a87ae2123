"""Turn the arguments of `compare` into jobs, and refuse a mistake before anything is written."""

import itertools
import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import missing_from
from anticq_gym._support._text import labelled
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.envs._setup import DEFAULT_REWARDS, Setup
from anticq_gym.tasks._registry import CORE_BUDGET, GROUPS
from anticq_gym.training._learners import BUILT_IN
from anticq_gym.training._runs._env_factory import MAX_SEED
from anticq_gym.training._runs._jobs import Job
from anticq_gym.training._runs._learner import Learner, make_learner

MAX_SEEDS = 10_000
MAX_NAME_LENGTH = 1000
MAX_VARIANTS = 1000
_LISTS = (list, tuple, range, np.ndarray)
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
    _checks.integer(f"the length of a {kind}'s name", len(name), 0, MAX_NAME_LENGTH)
    if named.setdefault(name, item) != item:
        raise ValueError(f"two different {kind}s are both called {name!r}; give them names of their own")


def _variants(what: str, given: Any, sweep: bool = False) -> list[dict[str, Any]]:
    """`given` is a mapping or a list of them. With `sweep`, each stands for every combination of its listed values."""
    variants: list[dict[str, Any]] = []
    for changes in (given if isinstance(given, list | tuple) else [given]) if given else [{}]:
        if not isinstance(changes, Mapping):
            raise ValueError(f"{what} must map names to values, or be a list of such mappings: {_checks.brief(given)}")
        swept = [name for name in changes if sweep and name not in _NEVER_SWEPT and isinstance(changes[name], _LISTS)]
        choices = {name: value if name in swept else [value] for name, value in changes.items()}
        if empty := [name for name, values in choices.items() if not len(values)]:
            raise ValueError(f"there is no value for {empty[0]} in {what}")
        combinations = itertools.islice(itertools.product(*choices.values()), MAX_VARIANTS + 1)
        variants += [dict(zip(changes, values, strict=True)) for values in combinations]
    _checks.integer(f"the number of variants in {what}", len(variants), 1, MAX_VARIANTS)
    return variants


def name_tasks(tasks: Any, params: Any = None) -> dict[str, Setup]:
    """Each variant in `params` makes a task of its own from each of `tasks`, with a name such as Deadline(beta=0.1)."""
    named: dict[str, Setup] = {}
    variants = _variants("params", params, sweep=True)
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


def core_budgets(tasks: Any, params: Any = None) -> dict[str, int]:
    """The tier "core" has a budget of its own, which its tasks get where the tier is named."""
    is_named = any(isinstance(task, str) and task == "core" for _, task in _with_given_names(tasks))
    return dict.fromkeys(name_tasks("core", params), CORE_BUDGET) if is_named else {}


def _changed_task(task: Any, changes: dict[str, Any], given_name: str | None) -> tuple[str, Setup]:
    """Unusual rewards come last in the name, in a given one too."""
    name, setup = find_task(task)
    name = given_name or name.removesuffix(f"(reward={setup.reward})")
    if changes:
        try:
            setup = find_task(task, changes)[1]
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        name = labelled(name, {key: changes[key] for key in changes.keys() - {"reward"}}, setup.task._to_dict())
    if setup.reward != DEFAULT_REWARDS[setup.observation] and f"reward={setup.reward}" not in name:
        name = labelled(name, {"reward": setup.reward})
    return name, setup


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


def _suited(setup: Setup) -> list[str]:
    """The built-in learners that "reference" stands for."""
    kinds = {"memory" if setup.memory else "belief", *["open"] * setup.is_open}
    return [name for name, entry in BUILT_IN.items() if entry.reference_on in kinds and not entry.refusal(setup)]


def _lacks_jax(built_in: str) -> bool:
    return BUILT_IN[built_in].uses_jax and bool(missing_from("jax"))


def _learners_on(setup: Setup, learners: dict[str, Any]) -> dict[str, Any]:
    """`learners`, with the built-in ones that suit the task and can run here in place of "reference"."""
    chosen = {name: source for name, source in learners.items() if source != "reference"}
    if "reference" in learners.values():
        for built_in in itertools.filterfalse(_lacks_jax, _suited(setup)):
            _add("learner", chosen, built_in, built_in)
    return chosen


def plan_jobs(
    tasks: dict[str, Setup],
    learners: dict[str, Any],
    seeds: Any = 1,
    memory_seeds: Any = None,
    steps: int | None = None,
    settings: Mapping[str, Any] | None = None,
    ceiling: bool = False,
    budgets: Mapping[str, int] | None = None,
) -> list[Job]:
    """Each task's optimum and baselines come first. The runs follow seed by seed, so that a comparison that is cut
    short has something for every task. With `ceiling`, each run on a Memory task is followed by its twin.
    `budgets` are by task, for those that do not have the usual one."""
    if _checks.flag("ceiling", ceiling) and not any(setup.memory for setup in tasks.values()):
        raise ValueError("a ceiling shows a learner the belief, and all of these tasks already do; name a Memory task")
    seeds, settings = _seed_list("seeds", seeds), settings or {}
    memory_seeds = seeds if memory_seeds is None else _seed_list("memory_seeds", memory_seeds)
    budget = {} if steps is None else {"steps": _checks.integer("steps", steps, 1)}
    sources = {task: _learners_on(setup, learners) for task, setup in tasks.items()}
    for name in settings:
        _checks.choice("learner in the settings", name, sorted({each for names in sources.values() for each in names}))
    runs = []
    for task, setup in tasks.items():
        usual = {"steps": budgets[task]} if budgets and task in budgets else {}
        by_budget: dict[int, dict[str, Learner]] = {}
        for name, source in sources[task].items():
            for changes in _variants(f"the settings of {name}", settings.get(name)):
                learner = make_learner(name, source, setup, usual | budget | changes)
                _add("learner", by_budget.setdefault(learner.settings["steps"], {}), learner.name, learner)
        twins = [False, True] if ceiling and setup.memory else [False]
        for named in by_budget.values():
            each_run = itertools.product(named.values(), memory_seeds if setup.memory else seeds, twins)
            runs += [Job(task, setup, *run) for run in each_run]
    suited = dict.fromkeys(name for setup in tasks.values() for name in _suited(setup))
    if "reference" in learners.values() and (left_out := ", ".join(filter(_lacks_jax, suited))):
        print(f"Note: reference goes on without {left_out}, which need the extra anticq-gym[jax].", file=sys.stderr)
    return [Job(task, setup) for task, setup in tasks.items()] + sorted(runs, key=lambda run: run.seed)
