"""`train` and `compare`. Importing this module needs the `train` extra."""

import dataclasses
from argparse import Namespace
from typing import Any

from anticq_gym._support import _checks
from anticq_gym.cli._output import print_json, print_table
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.envs._finding._tier_of import is_open
from anticq_gym.training import Comparison, compare
from anticq_gym.training._plan import MAX_SEEDS
from anticq_gym.training._report._rows import Row, medians, used_other_envs

_COLUMNS = {
    "task": "",
    "method": "",
    "seeds": "d",
    "cost": ".4f",
    "error": ".0e",
    "regret": "z.4f",
    "relative_regret": "z.2%",
    "score": "z.3f",
    "delay": ".3f",
    "false_alarm_rate": ".1%",
}
_NUDGE_COLUMNS = {"nudge_cost": ".3f", "nudge_regret": "z.4f"}


def run_train(arguments: Namespace) -> int:
    name, setup = find_task(arguments.task, dict(arguments.param))
    learner = arguments.learner or ("gru_ppo" if is_open(setup) else "stacked_ppo" if setup.memory else "ppo")
    comparison = compare(
        {name: DetectionEnv(**setup.keywords())},
        [learner],
        out=arguments.out or "runs/train",
        seeds=[arguments.seed],
        steps=arguments.steps,
        settings={learner: dict(arguments.set)} if arguments.set else {},
    )
    rows = [row for row in comparison.rows if (row["task"], row["seed"]) == (name, arguments.seed)]
    _print_comparison(comparison, rows, arguments.json)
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
    )
    _print_comparison(comparison, comparison.rows, arguments.json)
    return 1 if comparison.failures else 0


def _print_comparison(comparison: Comparison, rows: list[Row], as_json: bool) -> None:
    if as_json:
        print_json({**dataclasses.asdict(comparison), "rows": rows, "folder": str(comparison.folder)})
        return
    tasks = list(dict.fromkeys(row["task"] for row in rows))
    # Within a task the learners come first, and those with hindsight after those without.
    summaries = sorted(
        medians(rows), key=lambda row: (tasks.index(row["task"]), not row["seeds"], bool(row["hindsight"]))
    )
    print_table(summaries, _COLUMNS | (_NUDGE_COLUMNS if any(row["nudge_cost"] for row in rows) else {}))
    print("\nLearners' figures are medians over seeds. The classical detector sees the private signals.")
    if any(row["hindsight"] for row in rows):
        print("A learner with hindsight was told in training when each change had come, and is ranked apart.")
    if any(row["over_budget"] for row in rows):
        print("A run that is over budget took over 5% more steps than it was given, and is not ranked.")
    if any(map(used_other_envs, rows)):
        print("A run that used envs not from make_env, or evaluate, may have seen the belief, and is not ranked.")
    if comparison.failures:
        print(f"{len(comparison.failures)} failed and are left out; the report has their errors.")
    print(f"results: {comparison.folder / 'results.csv'}\nreport:  {comparison.folder / 'report.html'}")
