"""`train` and `compare`. Importing this module needs the `train` extra."""

import dataclasses
import itertools
from argparse import Namespace
from collections.abc import Iterable
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._text import printable
from anticq_gym.cli._output import print_json, print_table
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.envs._finding._tier_of import is_open
from anticq_gym.training import Comparison, compare
from anticq_gym.training._plan import MAX_SEEDS, MAX_VARIANTS, name_tasks
from anticq_gym.training._report._ranking import Order, medians
from anticq_gym.training._report._rows import Row, explanations
from anticq_gym.training._report._sheets import estimate_text, order_sentences, reading_notes

_COLUMNS = {
    "task": "",
    "method": "",
    "steps": ",d",
    "seeds": "d",
    "cost": ".4f",
    "error": ".0e",
    "regret": "z.4f",
    "relative_regret": "z.2%",
    "interval": ">",
    "ceiling": ">",
    "score": "z.3f",
    "delay": ".3f",
    "false_alarm_rate": ".1%",
}
_NUDGE_COLUMNS = {"nudge_cost": ".3f", "nudge_regret": "z.4f"}


def _variants(assignments: Iterable[tuple[str, Any]]) -> list[dict[str, Any]]:
    """Every combination of the values that `--param` gave, whether between commas or one by one."""
    values: dict[str, list[Any]] = {}
    for key, value in assignments:
        values.setdefault(key, []).extend(value if isinstance(value, tuple) else [value])
    combinations = itertools.islice(itertools.product(*values.values()), MAX_VARIANTS + 1)
    return [dict(zip(values, combination, strict=True)) for combination in combinations]


def run_train(arguments: Namespace) -> int:
    changes = dict(arguments.param)
    setups = name_tasks([arguments.task], _variants(changes.items()))
    name, setup = find_task(arguments.task)
    if len(setups) == 1:  # Outside a sweep, the task keeps its plain name.
        setups = {name: next(iter(setups.values()))}
    learner = arguments.learner or ("gru_ppo" if is_open(setup) else "stacked_ppo" if setup.memory else "ppo")
    comparison = compare(
        {name: DetectionEnv(**setup.keywords()) for name, setup in setups.items()},
        [learner],
        out=arguments.out or "runs/train",
        seeds=[arguments.seed],
        steps=arguments.steps,
        settings={learner: dict(arguments.set)} if arguments.set else {},
        ceiling=arguments.ceiling,
        published=arguments.published,
    )
    rows = [row for row in comparison.rows if row["task"] in setups and row["seed"] == arguments.seed]
    published = [row for row in comparison.published if row["task"] in setups]
    _print_comparison(dataclasses.replace(comparison, rows=rows, published=published, orders=[]), arguments.json)
    for row in rows:
        if row["method"] == learner and row["model"] and not arguments.json:
            print(f"model:   {comparison.folder / row['model']}")
    return 1 if comparison.failures else 0


def run_compare(arguments: Namespace) -> int:
    def seeds(flag: str, count: int) -> range:
        return range(arguments.first_seed, arguments.first_seed + _checks.integer(flag, count, 1, MAX_SEEDS))

    settings: dict[str, dict[str, Any]] = {}
    for name, value in arguments.set:
        learner, _, key = name.rpartition(".")
        if not learner:
            raise ValueError(f"--set takes LEARNER.KEY=VALUE, as in ppo.{key}={value}")
        settings.setdefault(learner, {})[key] = value
    comparison = compare(
        arguments.tasks,
        arguments.learners,
        out=arguments.out or "runs/compare",
        seeds=seeds("--seeds", arguments.seeds),
        memory_seeds=None if arguments.memory_seeds is None else seeds("--memory-seeds", arguments.memory_seeds),
        steps=arguments.steps,
        settings=settings,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
        params=_variants(arguments.param),
        ceiling=arguments.ceiling,
        published=arguments.published,
    )
    _print_comparison(comparison, arguments.json)
    return 1 if comparison.failures else 0


def _as_printed(summary: Row) -> Row:
    estimate, ceiling = summary["estimate"], summary["ceiling"]
    interval = f"{100 * estimate.low:z.2f} to {estimate.high:z.2%}" if estimate.seeds > 1 else None
    return summary | {"interval": interval, "ceiling": ceiling and estimate_text(ceiling)}


def _print_comparison(comparison: Comparison, as_json: bool) -> None:
    if as_json:
        return print_json({**dataclasses.asdict(comparison), "folder": str(comparison.folder)})
    rows, orders = [*comparison.rows, *comparison.published], [Order(**order) for order in comparison.orders]
    tasks = list(dict.fromkeys(row["task"] for row in rows))

    def place(summary: Row) -> tuple[int, int, bool]:
        """Within a task the learners come first, by budget, and those with hindsight after those without."""
        return tasks.index(summary["task"]), -(summary["steps"] or 0), bool(summary["hindsight"])

    summaries = sorted(medians(rows), key=place)
    lines = list(map(_as_printed, summaries))
    formats = _COLUMNS | (_NUDGE_COLUMNS if any(row["nudge_cost"] for row in rows) else {})
    print_table(lines, {name: form for name, form in formats.items() if any(line[name] is not None for line in lines)})
    print("\nLearners' figures are medians over seeds. The classical detector sees the private signals.")
    for sentence in (*order_sentences(orders), *reading_notes(summaries, orders), *explanations(rows)):
        print(printable(sentence))
    if comparison.failures:
        print(f"{len(comparison.failures)} failed and are left out; the report has their errors.")
    for what, name in (("results:", "results.csv"), ("tables:", "table.md and table.tex"), ("report:", "report.html")):
        print(f"{what:<9}{comparison.folder / name}")
