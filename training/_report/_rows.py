"""A run folder's records as the rows of `results.csv`."""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from anticq_gym.solvers._scoring._evaluation import relative
from anticq_gym.tasks._registry import CORE, CORE_BUDGET, SHORT_NAMES
from anticq_gym.training._learners import LEEWAY
from anticq_gym.training._runs._records import Record

Row = dict[str, Any]
Item = TypeVar("Item")
Key = TypeVar("Key")

RESULT = [
    *("cost", "error", "truncation_rate", "delay", "false_alarm_rate", "nudge_cost"),
    *("early_regret", "late_regret", "nudge_regret"),
]
"""What a row copies from a score. A result that was not found by `evaluate` lacks some of these."""
_OF_THE_RUN = ["steps_declared", "steps_unknown", "steps_elsewhere", "other_jax_envs", "model"]
_OF_THE_RUN += ["teacher", "weights", "state_size"]
COLUMNS = [
    *("task", "method", "steps", "seed", "relative_regret", "regret", "score", *RESULT, "steps_to_1_percent"),
    *("ceiling_regret", "ceiling_error", "ceiling_truncation_rate", "tier", "observation", "reward", "hindsight"),
    *("seconds", "steps_used", "over_budget", *_OF_THE_RUN),
]
CURVE_COLUMNS = ["task", "method", "steps", "seed", "ceiling", "measure", "steps_so_far", "value"]
PUBLISHED = " (published)"
"""Ends the name of a published learner that is set beside a user's."""
CLOSE = 0.01
"""`steps_to_1_percent` counts the steps from which the relative regret stays at most this."""
ROUNDING = 1e-9


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """The groups are in the order of their first members."""
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def _used_other_envs(row: Row) -> bool:
    """Whether a learner on an open task stepped envs that `make_env` did not give it. Those may show anything."""
    is_open = (row["observation"], row["reward"]) == ("memory", "flat")
    return is_open and bool(row["steps_elsewhere"] or row["other_jax_envs"])


def marks(row: Row) -> list[str]:
    """What sets a run apart from the others."""
    applies = {
        "with hindsight": row["hindsight"],
        "taught": row["teacher"],
        "used other envs": _used_other_envs(row),
        "over budget": row["over_budget"],
        "undeclared steps": row["steps_unknown"],
    }
    return [mark for mark in applies if applies[mark]]


def is_ranked(row: Row) -> bool:
    """The optimum and the classical detector are bounds, not entrants."""
    return row["method"] not in ("optimal", "classical") and set(marks(row)) <= {"with hindsight", "taught"}


def label(row: Row) -> str:
    """A method's name wherever it shows, with its marks."""
    name = row["method"].partition("(")[0].strip()
    needless = "with hindsight" if name == "hindsight" else "taught" if name.endswith("_taught") else None
    return " ".join([row["method"], *(f"({mark})" for mark in marks(row) if mark != needless)])


@dataclass(frozen=True)
class TaskResults:
    """All records of one task.

    Attributes:
        reference: The record of the optimum and the baselines.
        records: Those of the learners' runs, and of their ceilings.
    """

    reference: Record
    records: Sequence[Record]

    @property
    def name(self) -> str:
        return str(self.reference["task"])

    @property
    def optimal(self) -> float:
        return float(self.reference["results"]["optimal"]["cost"])

    @property
    def told(self) -> float:
        """The optimum from which a ceiling's regret is measured. On a mixture, a ceiling is told the kind."""
        return float(self.reference["results"]["optimal"].get("told") or self.optimal)

    @functools.cached_property
    def runs(self) -> list[Record]:
        """The records that are no ceilings, by method, budget and seed."""
        return sorted((run for run in self.records if not run.get("ceiling")), key=_run_key)

    @property
    def budgets(self) -> set[int]:
        return {run["settings"]["steps"] for run in self.runs}

    def learners(self) -> dict[tuple[str, int], list[Record]]:
        """The runs by their label and budget."""
        return grouped(self.runs, lambda run: (label(self.row_of(run)), run["settings"]["steps"]))

    def rows(self) -> list[Row]:
        """A baseline has no seed of its own, so its one result stands beside each of the learners' seeds."""
        seeds = sorted({run["seed"] for run in self.runs}) or [0]
        rows = [self._row(name, seed, result) for name, result in self.reference["results"].items() for seed in seeds]
        ceilings = {_run_key(run): self.row_of(run) for run in self.records if run.get("ceiling")}
        for run in self.runs:
            row, ceiling = self.row_of(run), ceilings.get(_run_key(run))
            # A ceiling that broke a rule explains no run that kept them.
            if ceiling and (is_ranked(ceiling) or not is_ranked(row)):
                row |= {f"ceiling_{name}": ceiling[name] for name in ("regret", "error", "truncation_rate")}
                row["ceiling_regret"] += self.optimal - self.told
            rows.append(row)
        return rows

    def row_of(self, run: Record) -> Row:
        """Without its ceiling."""
        budget, used = run["settings"]["steps"], None if run.get("steps_unknown") else run.get("steps_used")
        row = self._row(run["method"], run["seed"], run["result"]) | {
            **{name: run.get(name) for name in _OF_THE_RUN},
            "steps": budget,
            "seconds": round(run["seconds"], 1),
            "steps_used": used,
            "over_budget": None if used is None else used > LEEWAY * budget,
            # Of its learning curve, a published run keeps only this.
            "steps_to_1_percent": self._steps_to_close(run) if "curve" in run else run["steps_to_1_percent"],
        }
        # Of a learner that used other envs, nobody can say that it went without hindsight.
        return row | {"hindsight": None if _used_other_envs(row) else run.get("hindsight")}

    def curves(self) -> Iterator[Row]:
        """The rows of `curves.csv`: each run's relative regret as it learned, and the losses that it reported."""
        for run in sorted(self.records, key=_run_key):
            is_ceiling = bool(run.get("ceiling"))
            optimal = self.told if is_ceiling else self.optimal
            regrets = [(steps, relative(cost - optimal, self.optimal)) for steps, cost in run.get("curve", ())]
            for measure, points in [("relative_regret", regrets), *run.get("losses", {}).items()]:
                for point in points:
                    values = self.name, *_run_key(run), is_ceiling, measure, *point
                    yield dict(zip(CURVE_COLUMNS, values, strict=True))

    def _steps_to_close(self, run: Record) -> int | None:
        close = itertools.takewhile(lambda point: point[1] <= (1 + CLOSE) * self.optimal, reversed(run["curve"]))
        return min((int(steps) for steps, _ in close), default=None)

    def _row(self, method: str, seed: int, result: Record) -> Row:
        results, regret = self.reference["results"], result["cost"] - self.optimal
        timer_regret = results["timer"]["cost"] - self.optimal
        # Where the timer is itself optimal, there is no scale for a score.
        has_scale = timer_regret > results["optimal"]["error"] + ROUNDING * self.optimal
        return {
            **dict.fromkeys(COLUMNS),
            **{name: result.get(name) for name in RESULT},
            **{name: self.reference["setup"][name] for name in ("observation", "reward")},
            "task": self.name,
            "tier": self.reference["tier"],
            "method": method,
            "seed": seed,
            "regret": regret,
            "relative_regret": relative(regret, self.optimal),
            "score": 1 - regret / timer_regret if has_scale else math.nan,
        }


def _run_key(run: Record) -> tuple[str, int, int]:
    return run["method"], run["settings"]["steps"], run["seed"]


def by_task(records: Sequence[Record]) -> list[TaskResults]:
    runs = grouped(_told_apart([record for record in records if record["method"]]), lambda run: run["task"])
    return in_order([TaskResults(each, runs.get(each["task"], [])) for each in records if not each["method"]])


def with_core_tier(tasks: Sequence[TaskResults]) -> list[TaskResults]:
    """Where all its tasks have runs with its budget, the core tier takes them over from their own tiers."""
    core = [task for task in tasks if task.name in CORE and task.reference["rung"] and CORE_BUDGET in task.budgets]
    moved = {task.name: TaskResults(task.reference | {"tier": "core"}, task.records) for task in core}
    return [moved.get(task.name, task) if len(moved) == len(CORE) else task for task in tasks]


def in_order(tasks: Sequence[TaskResults]) -> list[TaskResults]:
    """The built-in tasks in their usual order, and then the others by name."""
    order = [*SHORT_NAMES, *sorted(task.name for task in tasks)]
    return sorted(tasks, key=lambda task: order.index(task.name))


def _told_apart(runs: Sequence[Record]) -> Iterable[Record]:
    """Folders that were copied into one may have two learners of one name. Each then gets its code or its version."""
    # A built-in learner's version may depend on the kind of reward.
    for namesakes in grouped(runs, lambda run: (run["method"], run["setup"]["reward"])).values():
        kinds = grouped(
            namesakes, lambda run: run["settings"].get("code", "")[:6] or f"version {run['learner_version']}"
        )
        for kind, own in kinds.items():
            yield from own if len(kinds) == 1 else (run | {"method": f"{run['method']} [{kind}]"} for run in own)
