"""A run folder's records as rows, summaries and CSV."""

import csv
import io
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym._lookup import TASK_NAMES
from anticq_gym.baselines._names import BASELINES
from anticq_gym.model._checks import Floats
from anticq_gym.solvers._scoring._evaluate import relative
from anticq_gym.training._report._statistics import interquartile_interval
from anticq_gym.training._runs._jobs import Record

Row = dict[str, Any]
MEASURES = ["cost", "regret", "relative_regret", "score", "error", "delay", "false_alarm_rate"]
COLUMNS = ["task", "method", "seed", *MEASURES, "observation", "steps", "seconds", "model"]


@dataclass(frozen=True)
class TaskResults:
    """A task's reference record, and its learners' records by method, in order of seed."""

    reference: Record
    runs: dict[str, list[Record]]

    @property
    def name(self) -> str:
        return str(self.reference["task"])

    @property
    def optimal(self) -> float:
        return float(self.reference["results"]["optimal"]["cost"])

    def rows(self) -> list[Row]:
        """A baseline has no seed of its own, so its one result stands beside each of the learners' seeds."""
        runs = [run for method in self.runs.values() for run in method]
        seeds = sorted({run["seed"] for run in runs}) or [0]
        rows = [self._row(name, seed, result) for name, result in self.reference["results"].items() for seed in seeds]
        for run in runs:
            details = {
                "steps": run["settings"]["steps"],
                "seconds": round(run["seconds"], 1),
                "model": run.get("model"),
            }
            rows.append({**self._row(run["method"], run["seed"], run["result"]), **details})
        return rows

    def _row(self, method: str, seed: int, result: Record) -> Row:
        results, regret = self.reference["results"], result["cost"] - self.optimal
        # Where the timer is itself optimal, there is no scale for a score.
        span = results["timer"]["cost"] - self.optimal
        scaled = span > results["optimal"]["error"] + 1e-9 * self.optimal
        return {
            **dict.fromkeys(COLUMNS),
            **{name: result[name] for name in ("cost", "error", "delay", "false_alarm_rate")},
            "task": self.name,
            "method": method,
            "seed": seed,
            "regret": regret,
            "relative_regret": relative(regret, self.optimal),
            "score": 1 - regret / span if scaled else math.nan,
            "observation": self.reference["setup"]["observation"],
        }


def by_task(records: Sequence[Record]) -> list[TaskResults]:
    tasks = {record["task"]: TaskResults(record, {}) for record in records if record["method"] is None}
    runs = [record for record in records if record["method"] is not None and record["task"] in tasks]
    for run in sorted(runs, key=lambda run: (run["method"], run["seed"])):
        tasks[run["task"]].runs.setdefault(run["method"], []).append(run)
    order = [*TASK_NAMES, *sorted(tasks)]
    return sorted(tasks.values(), key=lambda task: order.index(task.name))


def medians(rows: Sequence[Row]) -> list[Row]:
    """One row for each task and method, with the median of each measure over seeds."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["task"], row["method"]), []).append(row)
    return [
        {
            "task": task,
            "method": method,
            "seeds": None if method in BASELINES else len(group),
            "worst": max(row["relative_regret"] for row in group),
            **{name: statistics.median(row[name] for row in group) for name in MEASURES},
        }
        for (task, method), group in groups.items()
    ]


def scores(rows: Sequence[Row], observation: str) -> dict[str, list[Floats]]:
    """For each method that can play these tasks, its scores on each task."""
    found: dict[str, dict[str, list[float]]] = {}
    for row in rows:
        playing = row["method"] not in ("optimal", "classical")
        if playing and row["observation"] == observation and math.isfinite(row["score"]):
            found.setdefault(row["method"], {}).setdefault(row["task"], []).append(row["score"])
    return {method: [np.array(runs) for runs in tasks.values()] for method, tasks in found.items()}


def leaderboard(rows: Sequence[Row]) -> list[Row]:
    """Methods by the interquartile mean of their score, for belief tasks and then for Memory tasks."""
    board = []
    for observation in ("belief", "memory"):
        for method, tasks in scores(rows, observation).items():
            iqm, low, high = interquartile_interval(tasks)
            board.append(
                {
                    "observation": observation,
                    "method": method,
                    "tasks": len(tasks),
                    "iqm": iqm,
                    "low": low,
                    "high": high,
                }
            )
    return sorted(board, key=lambda row: (row["observation"], -row["iqm"]))


def to_csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    writer.writerows({name: _inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode("utf-8", "replace")


def _inert(value: Any) -> Any:
    """An apostrophe stops a spreadsheet from running a name as a formula."""
    if isinstance(value, str) and (value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))):
        return f"'{value}"
    return value
