"""A run folder's records as rows, summaries and CSV."""

import csv
import io
import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym._lookup import TASK_NAMES
from anticq_gym._support._checks import Floats
from anticq_gym._support._text import inert
from anticq_gym.baselines._names import BASELINES
from anticq_gym.solvers._scoring._evaluation import relative
from anticq_gym.training._learners._settings import LEEWAY
from anticq_gym.training._report._statistics import interquartile_interval
from anticq_gym.training._runs._folder import learner_key
from anticq_gym.training._runs._outcome import Record

Row = dict[str, Any]
MEASURES = ["cost", "regret", "relative_regret", "score", "error", "delay", "false_alarm_rate"]
COLUMNS = ["task", "method", "seed", *MEASURES, "observation", "steps", "seconds", "model"]
COLUMNS += ["steps_used", "over_budget", "tier", "early_regret", "late_regret", "steps_to_1_percent"]
SOLVED, CLOSE = 0.03, 0.01
"""Relative regrets: the first solves a rung, and the basic tier counts the steps to the second."""
MARK = " (over budget)"


def label(row: Row) -> str:
    """A method's name wherever it shows. Runs that took too many steps stand apart."""
    return str(row["method"]) + MARK * bool(row["over_budget"])


def _is_over(run: Record) -> bool:
    return bool(run.get("steps_used", 0) > LEEWAY * run["settings"]["steps"])


@dataclass(frozen=True)
class TaskResults:
    """A task's reference record, and its learners' records by label, in order of seed."""

    reference: Record
    runs: dict[str, list[Record]]

    @property
    def name(self) -> str:
        return str(self.reference["task"])

    @property
    def optimal(self) -> float:
        return float(self.reference["results"]["optimal"]["cost"])

    @property
    def rung(self) -> str | None:
        return self.reference.get("rung")

    @property
    def observation(self) -> str:
        return str(self.reference["setup"]["observation"])

    def _steps_to_close(self, run: Record) -> int | None:
        """The first point of its curve from which it stays within 1%."""
        close = itertools.takewhile(lambda point: point[1] <= (1 + CLOSE) * self.optimal, reversed(run["curve"]))
        return min((int(steps) for steps, _ in close), default=None)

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
                "steps_used": run.get("steps_used"),
                "over_budget": _is_over(run) if "steps_used" in run else None,
                "steps_to_1_percent": self._steps_to_close(run),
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
            "observation": self.observation,
            "tier": "hard" if self.rung else "basic",
            **{name: result.get(name) for name in ("early_regret", "late_regret")},
        }


def by_task(records: Sequence[Record]) -> list[TaskResults]:
    tasks = {record["task"]: TaskResults(record, {}) for record in records if record["method"] is None}
    runs = [record for record in records if record["method"] is not None and record["task"] in tasks]
    codes: dict[str, set[str]] = {}
    for run in runs:
        codes.setdefault(run["method"], set()).update([learner_key(run)] * ("code" in run["settings"]))
    for run in sorted(runs, key=lambda run: (run["method"], run["seed"])):
        if len(codes[run["method"]]) > 1:  # As when two folders have been copied into one.
            run = {**run, "method": f"{run['method']} [{learner_key(run)[:6]}]"}
        tasks[run["task"]].runs.setdefault(run["method"] + MARK * _is_over(run), []).append(run)
    order = [*TASK_NAMES, *sorted(tasks)]
    return sorted(tasks.values(), key=lambda task: order.index(task.name))


def _median(values: Sequence[float | None], missing: float) -> float:
    return statistics.median(missing if value is None else value for value in values)


def medians(rows: Sequence[Row]) -> list[Row]:
    """One row for each task and method, with the median of each measure over seeds."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["task"], label(row)), []).append(row)
    return [
        {
            "task": task,
            "method": method,
            "seeds": None if method in BASELINES else len(group),
            "worst": max(row["relative_regret"] for row in group),
            **{name: statistics.median(row[name] for row in group) for name in MEASURES},
            **{name: _median([row[name] for row in group], math.nan) for name in ("early_regret", "late_regret")},
            "steps_to_1_percent": _median([row["steps_to_1_percent"] for row in group], math.inf),
        }
        for (task, method), group in groups.items()
    ]


def ranked(rows: Sequence[Row], tier: str, observation: str) -> list[Row]:
    """The rows of methods that can play these tasks, and kept within their budget."""
    return [
        row
        for row in rows
        if (row["tier"], row["observation"]) == (tier, observation)
        and row["method"] not in ("optimal", "classical")
        and not row["over_budget"]
    ]


def scores(rows: Sequence[Row]) -> dict[str, list[Floats]]:
    """For each method, its scores on each task."""
    found: dict[str, dict[str, list[float]]] = {}
    for row in rows:
        if math.isfinite(row["score"]):
            found.setdefault(row["method"], {}).setdefault(row["task"], []).append(row["score"])
    return {method: [np.array(runs) for runs in tasks.values()] for method, tasks in found.items()}


def leaderboard(rows: Sequence[Row]) -> list[Row]:
    """By tier and observation. The hard tier ranks by the rungs solved, and then both by the score."""
    board = []
    for tier, observation in itertools.product(("basic", "hard"), ("belief", "memory")):
        entries, summary = [], medians(own := ranked(rows, tier, observation))
        for method, tasks in scores(own).items():
            mine = [row for row in summary if row["method"] == method]
            steps = statistics.median(row["steps_to_1_percent"] for row in mine)
            entry: Row = {"tier": tier, "observation": observation, "method": method, "tasks": len(tasks)}
            entry |= zip(("iqm", "low", "high"), interquartile_interval(tasks), strict=True)
            entry["solved"] = sum(row["relative_regret"] <= SOLVED for row in mine)
            entries.append({**entry, "steps_to_1_percent": steps if math.isfinite(steps) else None})
        board += sorted(entries, key=lambda row: (-row["solved"] * (tier == "hard"), -row["iqm"]))
    return board


def to_csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    writer.writerows({name: inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode("utf-8", "replace")
