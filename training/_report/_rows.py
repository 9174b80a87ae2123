"""A run folder's records as the rows of `results.csv`, and their medians and ranking."""

import csv
import io
import itertools
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym._support._text import inert
from anticq_gym.model._nudge import FIRST_NUDGE
from anticq_gym.solvers._scoring._evaluation import relative
from anticq_gym.tasks._tiers import SHORT_NAMES
from anticq_gym.training._learners._settings import LEEWAY
from anticq_gym.training._report._statistics import interquartile_interval
from anticq_gym.training._runs._outcome import Record
from anticq_gym.training._runs._records import learner_key

Row = dict[str, Any]
MEASURES = ["cost", "regret", "relative_regret", "score", "error", "delay", "false_alarm_rate"]
PARTS = ["early_regret", "late_regret", "nudge_regret", "nudge_cost"]
"""Measures that some results lack."""
COLUMNS = [
    *("task", "method", "seed", *MEASURES, "observation", "steps", "seconds", "model", "steps_used", "over_budget"),
    *("tier", "early_regret", "late_regret", "steps_to_1_percent"),
    *("reward", "hindsight", "steps_elsewhere", "nudge_cost", "nudge_regret"),
]
"""New columns go last, since a user's program may read the old ones by their place."""
TIER_ORDER = ["open", "nudge", "hard", "basic"]
SOLVED = 0.03
"""A rung is solved if the median relative regret is at most this."""
CLOSE = 0.01
"""The basic tier counts the steps from which the relative regret stays at most this."""
ROUNDING = 1e-9


def is_learner(row: Row) -> bool:
    return row["steps"] is not None


def used_other_envs(row: Row) -> bool:
    """Whether a learner on an open task stepped envs that `make_env` did not give it. Those may show anything."""
    return bool(row["steps_elsewhere"]) and (row["observation"], row["reward"]) == ("memory", "flat")


def is_ranked(row: Row) -> bool:
    """The optimum and the classical detector are bounds, not entrants."""
    return row["method"] not in ("optimal", "classical") and not row["over_budget"] and not used_other_envs(row)


def label(row: Row) -> str:
    """A method's name wherever it shows. Runs that had more than the others stand apart."""
    marks = {
        "with hindsight": row["hindsight"] and row["method"] != "hindsight",
        "used other envs": used_other_envs(row),
        "over budget": row["over_budget"],
    }
    return " ".join([row["method"], *(f"({mark})" for mark, applies in marks.items() if applies)])


@dataclass(frozen=True)
class TaskResults:
    """A task's record of the optimum and the baselines, and its learners' records by label, in order of seed."""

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
    def tier(self) -> str:
        """Release 0.1.0 recorded only the rung."""
        return str(self.reference.get("tier") or ("hard" if self.rung else "basic"))

    @property
    def observation(self) -> str:
        return str(self.reference["setup"]["observation"])

    @property
    def reward(self) -> str:
        return str(self.reference["setup"]["reward"])

    @property
    def action_count(self) -> int:
        """Release 0.1.0, which had no nudges, did not record it."""
        return int(self.reference.get("action_count", FIRST_NUDGE))

    @property
    def has_nudges(self) -> bool:
        return self.action_count > FIRST_NUDGE

    def rows(self) -> list[Row]:
        """A baseline has no seed of its own, so its one result stands beside each of the learners' seeds."""
        runs = [run for method in self.runs.values() for run in method]
        seeds = sorted({run["seed"] for run in runs}) or [0]
        rows = [self._row(name, seed, result) for name, result in self.reference["results"].items() for seed in seeds]
        return rows + [self.row_of(run) for run in runs]

    def row_of(self, run: Record) -> Row:
        budget, used = run["settings"]["steps"], run.get("steps_used")
        row = self._row(run["method"], run["seed"], run["result"]) | {
            "steps": budget,
            "seconds": round(run["seconds"], 1),
            "model": run.get("model"),
            "steps_used": used,
            "over_budget": None if used is None else used > LEEWAY * budget,
            "steps_to_1_percent": self._steps_to_close(run),
            "steps_elsewhere": run.get("steps_elsewhere"),
        }
        # Of a learner that used other envs, nobody can say that it went without hindsight.
        return row | {"hindsight": None if used_other_envs(row) else run.get("hindsight")}

    def _steps_to_close(self, run: Record) -> int | None:
        """The first point of its curve from which it stays within 1%."""
        close = itertools.takewhile(lambda point: point[1] <= (1 + CLOSE) * self.optimal, reversed(run["curve"]))
        return min((int(steps) for steps, _ in close), default=None)

    def _row(self, method: str, seed: int, result: Record) -> Row:
        results, regret = self.reference["results"], result["cost"] - self.optimal
        timer_regret = results["timer"]["cost"] - self.optimal
        # Where the timer is itself optimal, there is no scale for a score.
        has_scale = timer_regret > results["optimal"]["error"] + ROUNDING * self.optimal
        return {
            **dict.fromkeys(COLUMNS),
            **{name: result[name] for name in ("cost", "error", "delay", "false_alarm_rate")},
            **{name: result.get(name) for name in PARTS},
            "task": self.name,
            "method": method,
            "seed": seed,
            "regret": regret,
            "relative_regret": relative(regret, self.optimal),
            "score": 1 - regret / timer_regret if has_scale else math.nan,
            "observation": self.observation,
            "reward": self.reward,
            "tier": self.tier,
        }


def by_task(records: Sequence[Record]) -> list[TaskResults]:
    """The built-in tasks in their usual order, and then the user's by name."""
    tasks = {record["task"]: TaskResults(record, {}) for record in records if record["method"] is None}
    runs = [record for record in records if record["method"] is not None and record["task"] in tasks]
    variants: dict[str, set[str]] = {}
    for run in runs:
        variants.setdefault(run["method"], set()).add(_variant(run))
    for run in sorted(runs, key=lambda run: (run["method"], run["seed"])):
        if len(variants[run["method"]]) > 1:  # As when two folders have been copied into one.
            run = {**run, "method": f"{run['method']} [{_variant(run)}]"}
        task = tasks[run["task"]]
        task.runs.setdefault(label(task.row_of(run)), []).append(run)
    order = [*SHORT_NAMES, *sorted(tasks)]
    return sorted(tasks.values(), key=lambda task: order.index(task.name))


def _variant(run: Record) -> str:
    """What tells two learners of one name apart: the start of a fingerprint, or a version."""
    return learner_key(run)[:6] if "code" in run["settings"] else f"version {run['learner_version']}"


def _median(values: Sequence[float | None], missing: float) -> float:
    return statistics.median(missing if value is None else value for value in values)


def medians(rows: Sequence[Row]) -> list[Row]:
    """One row for each task and label, with the median of each measure over seeds. A baseline's `seeds` is None."""
    groups: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        groups.setdefault((row["task"], label(row)), []).append(row)
    return [
        {
            "task": task,
            "method": method,
            "hindsight": group[0]["hindsight"],
            "ranked": is_ranked(group[0]),
            "seeds": len(group) if is_learner(group[0]) else None,
            "worst": max(row["relative_regret"] for row in group),
            **{name: statistics.median(row[name] for row in group) for name in MEASURES},
            **{name: _median([row[name] for row in group], math.nan) for name in (*PARTS, "seconds")},
            "steps_to_1_percent": _median([row["steps_to_1_percent"] for row in group], math.inf),
        }
        for (task, method), group in groups.items()
    ]


class League(NamedTuple):
    """The runs that are ranked together.

    On open tasks `hindsight` is False or True for a learner, and None for the baselines, which are given the model.
    On other tasks it is None for all.
    """

    tier: str
    observation: str
    reward: str
    hindsight: bool | None


def leagues(rows: Sequence[Row]) -> dict[League, list[Row]]:
    """The rows that are ranked, in the order in which they are shown."""
    found: dict[League, list[Row]] = {}
    for row in filter(is_ranked, rows):
        found.setdefault(League(*(row[name] for name in League._fields)), []).append(row)

    def place(league: League) -> tuple[Any, ...]:
        hindsight = [False, True, None].index(league.hindsight)
        return TIER_ORDER.index(league.tier), league.observation, league.reward, hindsight

    return {league: found[league] for league in sorted(found, key=place)}


def scores(rows: Sequence[Row]) -> dict[str, list[Floats]]:
    """For each method, its scores on each task."""
    found: dict[str, dict[str, list[float]]] = {}
    for row in rows:
        if math.isfinite(row["score"]):
            found.setdefault(row["method"], {}).setdefault(row["task"], []).append(row["score"])
    return {method: [np.array(runs) for runs in tasks.values()] for method, tasks in found.items()}


def leaderboard(rows: Sequence[Row]) -> list[Row]:
    """League by league, from the best method down: by the rungs solved where there are rungs, and then by score."""
    board = []
    for league, members in leagues(rows).items():
        entries = []
        for method, tasks in scores(members).items():
            summary = medians([row for row in members if row["method"] == method])
            steps = statistics.median(row["steps_to_1_percent"] for row in summary)
            iqm, low, high = interquartile_interval(tasks)
            entries.append(
                {
                    **league._asdict(),
                    "method": method,
                    "label": summary[0]["method"],
                    "tasks": len(tasks),
                    "seeds": min(row["seeds"] or 0 for row in summary) or None,
                    **{"iqm": iqm, "low": low, "high": high},
                    "solved": sum(row["relative_regret"] <= SOLVED for row in summary),
                    "steps_to_1_percent": steps if math.isfinite(steps) else None,
                }
            )
        board += sorted(entries, key=lambda entry: (0 if entry["tier"] == "basic" else -entry["solved"], -entry["iqm"]))
    return board


def to_csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    writer.writerows({name: inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode("utf-8", "replace")
