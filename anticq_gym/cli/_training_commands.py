"""`train` and `compare`. Importing this module needs the `train` extra."""

import dataclasses
import itertools
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._text import printable
from anticq_gym.cli._output import print_json
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.training import Comparison, compare
from anticq_gym.training._plan import MAX_SEEDS, MAX_VARIANTS, name_tasks
from anticq_gym.training._report._documents import for_terminal
from anticq_gym.training._report._rows import grouped
from anticq_gym.training._report._tables import notes, task_table


def _variants(assignments: Sequence[tuple[str, Any]]) -> list[dict[str, Any]]:
    """Every combination of the values that `--param` or `--set` gave, whether between commas or one by one."""
    values: dict[str, list[Any]] = {}
    for key, value in assignments:
        values.setdefault(key, []).extend(value if isinstance(value, tuple) else [value])
    combinations = itertools.islice(itertools.product(*values.values()), MAX_VARIANTS + 1)
    return [dict(zip(values, combination, strict=True)) for combination in combinations]


def run_train(arguments: Namespace) -> int:
    for flag, assignments in (("--param", arguments.param), ("--set", arguments.set)):
        for key, given in grouped(assignments, lambda assignment: assignment[0]).items():
            if len(given) > 1:
                raise ValueError(f"{flag} gives {key} more than once. Give it once, or sweep it with anticq compare")
    setup = find_task(arguments.task)[1]
    learner = arguments.learner or ("gru_ppo" if setup.is_open else "stacked_ppo" if setup.memory else "ppo")
    settings = {learner: _variants(arguments.set)} if arguments.set else {}
    whole = compare([arguments.task], [learner], seeds=[arguments.seed], settings=settings, **_shared(arguments))
    tasks = name_tasks([arguments.task], _variants(arguments.param))
    rows = [row for row in whole.rows if row["task"] in tasks and row["seed"] == arguments.seed]
    published = [row for row in whole.published if row["task"] in tasks]
    models = [row["model"] for row in rows if row["method"].partition("(")[0] == learner and row["model"]]
    return _show(dataclasses.replace(whole, rows=rows, published=published, orders=[]), arguments.json, models)


def run_compare(arguments: Namespace) -> int:
    def seeds(flag: str, count: int) -> range:
        return range(arguments.first_seed, arguments.first_seed + _checks.integer(flag, count, 1, MAX_SEEDS))

    settings: dict[str, list[tuple[str, Any]]] = {}
    for name, value in arguments.set:
        learner, _, key = name.rpartition(".")
        if not learner:
            raise ValueError(f"--set takes LEARNER.KEY=VALUE, as in ppo.{key}={value}")
        settings.setdefault(learner, []).append((key, value))
    comparison = compare(
        arguments.tasks,
        arguments.learners,
        seeds=seeds("--seeds", arguments.seeds),
        memory_seeds=None if arguments.memory_seeds is None else seeds("--memory-seeds", arguments.memory_seeds),
        settings={learner: _variants(assignments) for learner, assignments in settings.items()},
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        **_shared(arguments),
    )
    return _show(comparison, arguments.json)


def _shared(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `compare` that both commands take alike."""
    plain = {name: getattr(arguments, name) for name in ("steps", "ceiling", "published")}
    return plain | {"out": arguments.out or f"runs/{arguments.command}", "params": _variants(arguments.param)}


def _show(comparison: Comparison, as_json: bool, models: Sequence[str] = ()) -> int:
    """Return the exit status."""
    if as_json:
        print_json(dataclasses.asdict(comparison))
    else:
        rows = [*comparison.rows, *comparison.published]
        for own in grouped(rows, lambda row: row["task"]).values():
            print(for_terminal(task_table(own)), end="\n\n")
        print("The classical detector sees the private signals.", *map(printable, notes(rows)), sep="\n")
        if comparison.failures:
            print(f"{len(comparison.failures)} failed and are left out; the report has their errors.")
        files = [("results:", "results.csv"), ("tables:", "table.md and table.tex"), ("report:", "report.html")]
        for what, name in (*files, *(("model:", model) for model in models)):
            print(f"{what:<9}{comparison.folder / name}")
    return 1 if comparison.failures else 0
