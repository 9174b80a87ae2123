"""A run folder's records as the rows of `results.csv`."""

import csv
import io
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from anticq_gym._support._text import inert
from anticq_gym.model._nudge import FIRST_NUDGE
from anticq_gym.solvers._scoring._evaluation import relative
from anticq_gym.tasks._tiers import SHORT_NAMES
from anticq_gym.training._learners._settings import LEEWAY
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
    *("ceiling_regret", "ceiling_error", "steps_declared", "steps_unknown", "other_jax_envs"),
]
"""New columns go last, since a user's program may read the old ones by their place."""
TIER_TITLES = {
    "open": "Open tier",
    "streams": "Streams ladder",
    "nudge": "Nudge ladder",
    "hard": "Hard tier",
    "basic": "Basic tier",
}
"""In the order in which the tiers are shown."""
PUBLISHED = " (published)"
"""Ends the name of a published learner that is set beside a user's."""
CLOSE = 0.01
"""The basic tier counts the steps from which the relative regret stays at most this."""
ROUNDING = 1e-9

MARKS = {
    "with hindsight": "A learner with hindsight was told in training when each change had come, and is ranked apart.",
    "used other envs": "A run that used other envs than make_env's, or evaluate, may have seen the belief, and is not "
    "ranked.",
    "over budget": f"A run that is over budget took over {LEEWAY - 1:.0%} more steps than it was given, and is not "
    "ranked.",
    "undeclared steps": "A run with undeclared steps made a JAX env and never called make_env.declare_steps, and is "
    "not ranked.",
}
"""What may follow a learner's name, and what that means."""


def is_learner(row: Row) -> bool:
    return row["steps"] is not None


def used_other_envs(row: Row) -> bool:
    """Whether a learner on an open task stepped envs that `make_env` did not give it. Those may show anything."""
    is_open = (row["observation"], row["reward"]) == ("memory", "flat")
    return is_open and bool(row["steps_elsewhere"] or row["other_jax_envs"])


def marks(row: Row) -> list[str]:
    """Those of `MARKS` that apply to a run."""
    applies = {
        "with hindsight": row["hindsight"],
        "used other envs": used_other_envs(row),
        "over budget": row["over_budget"],
        "undeclared steps": row["steps_unknown"],
    }
    return [mark for mark in MARKS if applies[mark]]


def is_ranked(row: Row) -> bool:
    """The optimum and the classical detector are bounds, not entrants."""
    return row["method"] not in ("optimal", "classical") and set(marks(row)) <= {"with hindsight"}


def label(row: Row) -> str:
    """A method's name wherever it shows. Runs that had more than the others stand apart."""
    needless = "with hindsight" if row["method"].removesuffix(PUBLISHED) == "hindsight" else None
    return " ".join([row["method"], *(f"({mark})" for mark in marks(row) if mark != needless)])


def explanations(rows: Sequence[Row]) -> list[str]:
    """A sentence for each thing that sets some of these runs apart."""
    found = {mark for row in rows for mark in marks(row)}
    sentences = [meaning for mark, meaning in MARKS.items() if mark in found]
    if declared := sorted({row["method"] for row in rows if row["steps_declared"] is not None}):
        sentences.append(f"The steps in JAX were declared by the learner, and not counted, for {', '.join(declared)}.")
    if any(row["method"].endswith(PUBLISHED) for row in rows):
        sentences.append(
            'Results marked "published" come with anticq-gym. They are tested against yours, not each other.'
        )
    return sentences


@dataclass(frozen=True)
class TaskResults:
    """All records of one task.

    Attributes:
        reference: The record of the optimum and the baselines.
        runs: The learners' records in order of seed, by the name that `name_in_figures` gives them.
        ceilings: The records of the runs that were shown the belief, by method, budget and seed.
        budgets: Those of `runs`.
    """

    reference: Record
    runs: dict[str, list[Record]]
    ceilings: dict[tuple[str, int, int], Record] = field(default_factory=dict)
    budgets: frozenset[int] = frozenset()

    @classmethod
    def of(cls, reference: Record, records: Sequence[Record]) -> "TaskResults":
        runs = sorted((run for run in records if not run.get("ceiling")), key=_run_key)
        ceilings = {_run_key(run): run for run in records if run.get("ceiling")}
        task = cls(reference, {}, ceilings, frozenset(run["settings"]["steps"] for run in runs))
        for run in runs:
            row = task.row_of(run)
            task.runs.setdefault(task.name_in_figures(label(row), row["steps"]), []).append(run)
        return task

    def name_in_figures(self, label: str, steps: int | None) -> str:
        """A figure of one task holds all its runs, so there a name has its budget wherever those differ."""
        return f"{label}, {thousands(steps)} steps" if steps and len(self.budgets) > 1 else label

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
        row = self._run_row(run)
        if twin := self.ceilings.get(_run_key(run)):
            ceiling = self._run_row(twin)
            if is_ranked(ceiling) or not is_ranked(row):  # A ceiling that broke a rule explains no run that kept them.
                row |= {"ceiling_regret": ceiling["regret"], "ceiling_error": ceiling["error"]}
        return row

    def _run_row(self, run: Record) -> Row:
        budget, used = run["settings"]["steps"], None if run.get("steps_unknown") else run.get("steps_used")
        copied = ("model", "steps_elsewhere", "steps_declared", "steps_unknown", "other_jax_envs")
        row = self._row(run["method"], run["seed"], run["result"]) | {
            **{name: run.get(name) for name in copied},
            "steps": budget,
            "seconds": round(run["seconds"], 1),
            "steps_used": used,
            "over_budget": None if used is None else used > LEEWAY * budget,
            # Of its learning curve, a published run keeps only this.
            "steps_to_1_percent": self._steps_to_close(run) if "curve" in run else run["steps_to_1_percent"],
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


def _run_key(run: Record) -> tuple[str, int, int]:
    return run["method"], run["settings"]["steps"], run["seed"]


def thousands(steps: float) -> str:
    return f"{steps / 1e6:g}M" if steps >= 1e6 else f"{steps / 1e3:g}k"


def by_task(records: Sequence[Record]) -> list[TaskResults]:
    references = [record for record in records if record["method"] is None]
    learners = [record for record in records if record["method"] is not None]
    variants: dict[tuple[str, str], set[str]] = {}  # A built-in learner's version may depend on the kind of reward.
    for run in learners:
        variants.setdefault((run["method"], run["setup"]["reward"]), set()).add(_variant(run))
    runs: dict[str, list[Record]] = {}
    for run in learners:
        if len(variants[run["method"], run["setup"]["reward"]]) > 1:  # As when two folders have been copied into one.
            run = {**run, "method": f"{run['method']} [{_variant(run)}]"}
        runs.setdefault(run["task"], []).append(run)
    return in_order([TaskResults.of(reference, runs.get(reference["task"], [])) for reference in references])


def _variant(run: Record) -> str:
    """What tells two learners of one name apart: the start of a fingerprint, or a version."""
    return learner_key(run)[:6] if "code" in run["settings"] else f"version {run['learner_version']}"


def in_order(tasks: Sequence[TaskResults]) -> list[TaskResults]:
    """The built-in tasks in their usual order, and then the user's by name."""
    order = [*SHORT_NAMES, *sorted(task.name for task in tasks)]
    return sorted(tasks, key=lambda task: order.index(task.name))


def by_title(tasks: Sequence[TaskResults]) -> dict[str, list[TaskResults]]:
    """The tasks that are ranked together and share a table, with those of the open tier first."""
    groups: dict[tuple[int, str, str], list[TaskResults]] = {}
    for task in tasks:
        groups.setdefault((list(TIER_TITLES).index(task.tier), task.observation, task.reward), []).append(task)
    return {_title(groups[key]): groups[key] for key in sorted(groups)}


def _title(tasks: Sequence[TaskResults]) -> str:
    first, own = tasks[0], [task.rung is None and task.name not in SHORT_NAMES for task in tasks]
    title = TIER_TITLES[first.tier]
    if any(own):
        title = "Your own tasks" if all(own) else f"{title} and your own tasks"
    title += f", from the {'events' if first.observation == 'memory' else 'belief'}"
    if first.reward != "expected" and first.tier not in ("open", "streams"):
        title += f", with {first.reward} rewards"
    return title


def to_csv(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    writer.writerows({name: inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode("utf-8", "replace")
