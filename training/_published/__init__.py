"""The published results, in two files that have one entry a line and are sorted, so that a change is a small diff.

`results.csv` has a line for each run, each ceiling run, and each task's optimum and baselines. `index.json` has the
format's number and each task's problem. It also has the learners' settings and the library versions, each under the
short digest by which the lines refer to it.
"""

import csv
import hashlib
import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anticq_gym._stored._published import upgrade_published
from anticq_gym._support._files import replace_file
from anticq_gym.baselines import BASELINES
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.tasks._registry import SHORT_NAMES
from anticq_gym.training._report._rows import (
    PUBLISHED,
    RESULT,
    ROUNDING,
    Row,
    TaskResults,
    grouped,
    in_order,
    is_ranked,
    label,
)
from anticq_gym.training._runs._jobs import Job
from anticq_gym.training._runs._records import Record

FORMAT = 2
FOLDER = Path(__file__).parent
KEY = ["task", "method", "steps", "ceiling", "seed"]
TRAINING = ["seconds", "steps_used", "steps_declared", "steps_elsewhere", "hindsight", "steps_to_1_percent"]
TRAINING += ["teacher", "weights", "state_size"]
INDEXED = ["learner", "versions"]
COLUMNS = [*KEY, *RESULT, *TRAINING, *INDEXED]
_DIGEST_LENGTH = 8


@dataclass
class Store:
    """The store, in memory.

    Attributes:
        tasks: By short name, each task's `setup` as a run folder records it, its `tier` and its `rung`.
        lines: Each has all of `COLUMNS`. A baseline's `steps` and `seed` are None. `learner` holds a run's `version`,
            `settings` and `defaults`, and `versions` those of the libraries.
    """

    tasks: dict[str, Record]
    lines: list[Record]

    @classmethod
    def read(cls, folder: Path = FOLDER) -> "Store":
        index = json.loads((folder / "index.json").read_text("utf-8"))
        if index["format"] > FORMAT:
            raise ValueError(f"{folder} has format {index['format']}, newer than {FORMAT}; upgrade anticq-gym")

        def value(column: str, text: str) -> Any:
            if column in ("task", "method") or not text:
                return text or None
            return index[column][text] if column in INDEXED else json.loads(text)

        with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
            lines = [{name: value(name, line.get(name, "")) for name in COLUMNS} for line in csv.DictReader(file)]
        return cls(*upgrade_published(index["tasks"], lines)) if index["format"] == 1 else cls(index["tasks"], lines)

    def write(self, folder: Path = FOLDER) -> None:
        index: dict[str, Record] = {"tasks": self.tasks, **{column: {} for column in INDEXED}}

        def text(column: str, value: Any) -> str:
            if value is None or isinstance(value, str):
                return value or ""
            written = json.dumps(value, sort_keys=True)
            if column in INDEXED:
                written = hashlib.sha256(written.encode()).hexdigest()[:_DIGEST_LENGTH]
                index[column][written] = value
            return written

        table = io.StringIO()
        writer = csv.writer(table, lineterminator="\n")
        writer.writerow(COLUMNS)
        writer.writerows([text(column, line[column]) for column in COLUMNS] for line in sorted(self.lines, key=key_of))
        sections = [f'"format": {FORMAT}', *(f'"{name}": {_entry_by_line(part)}' for name, part in index.items())]
        replace_file(folder / "index.json", [("{\n" + ",\n".join(sections) + "\n}\n").encode()])
        replace_file(folder / "results.csv", [table.getvalue().encode()])

    def results(self) -> list[TaskResults]:
        """As a run folder's, without what only its figures need."""
        tasks = []
        for name, lines in grouped(self.lines, lambda line: line["task"]).items():
            baselines = {line["method"]: line for line in lines if line["steps"] is None}
            results = {method: baselines[method] for method in sorted(baselines, key=BASELINES.index)}
            runs = [{**line, **line["learner"], "result": line} for line in lines if line["steps"]]
            tasks.append(TaskResults({"task": name, **self.tasks[name], "results": results}, runs))
        return in_order(tasks)


def key_of(line: Record) -> tuple[Any, ...]:
    """No two lines have the same."""
    return tuple(line[column] or 0 for column in KEY)


def _entry_by_line(entries: Record) -> str:
    lines = [f" {json.dumps(name)}: {json.dumps(entries[name], sort_keys=True)}" for name in sorted(entries)]
    return "{\n" + ",\n".join(lines) + "\n}"


def is_same_task(first: Record, second: Record) -> bool:
    """Whether two recorded setups have the same problem and present it alike. Machines may differ in a last digit."""

    def rounded(setup: Record) -> Any:
        return json.loads(json.dumps(setup), parse_float=lambda number: float(f"{float(number):.12g}"))

    return bool(rounded(first) == rounded(second))


def published_results() -> list[dict[str, Any]]:
    """Return the results behind the leaderboard. This needs no extra.

    The rows have the keys of `Comparison.rows`: there is one for each task, method, budget (`steps`) and seed. A
    baseline's `steps` is None, and its one result stands beside each seed. No policy ships, so `model` is None.
    """
    return [row for task in Store.read().results() for row in task.rows()]


def _twins(setup: Record, published: Sequence[TaskResults]) -> list[TaskResults]:
    """A task is known by its problem and presentation, whatever it has been named."""
    return [task for task in published if is_same_task(task.reference["setup"], setup)]


def rows_beside(tasks: Sequence[TaskResults]) -> list[Row]:
    """The published runs on these tasks, at the budgets of their own runs, or at all budgets if they have none."""
    published = Store.read().results()
    return [
        row | {"task": task.name, "tier": task.reference["tier"], "method": row["method"] + PUBLISHED}
        for task in tasks
        for twin in _twins(task.reference["setup"], published)
        for row in twin.rows()
        if row["steps"] in (task.budgets or twin.budgets)
    ]


def notes_on_unmatched(identities: Sequence[Record]) -> list[str]:
    """For planned jobs, a sentence on each task and budget that no published run shares."""
    published, notes = Store.read().results(), []
    for task, setup in {job["task"]: job["setup"] for job in identities}.items():
        ours = {steps for twin in _twins(setup, published) for steps in twin.budgets}
        planned = {job["settings"]["steps"] for job in identities if job["task"] == task and job["settings"]}
        if not ours:
            notes.append(f"No published result matches {task!r}: none has its problem, observations and rewards.")
        elif planned - ours:
            asked, there = (" or ".join(f"{steps:,}" for steps in sorted(each)) for each in (planned - ours, ours))
            notes.append(f"No published result matches {task!r} at {asked} steps. Those on it have {there} steps.")
    return notes


FIRST_TUNING_SEED = 1000


def merged(store: Store, tasks: Sequence[TaskResults], replace: bool = False) -> Store:
    """Return the store with the results of `tasks` in it, or raise a `ValueError` that lists what is in the way.

    A result that is there already stays as it is, if the two agree within their errors. If they do not, or if the
    learner has other settings there, that is a conflict, and `replace` drops the stored results that are part of it.
    """
    _refuse("these cannot be published", [fault for task in tasks for fault in _faults(task)])
    new = [line for task in tasks for line in _lines(task)]
    cells = grouped(new, _cell)
    mixed = [_name(line) for line in new if not _is_same_learner(line, cells[_cell(line)][0])]
    _refuse("these have other settings than the same learner's first seed", mixed)
    conflicts = {
        key_of(old): f"{_name(old)} {conflict}"
        for old in store.lines
        for line in cells.get(_cell(old), [])
        if (conflict := _conflict(old, line))
    }
    if not replace:
        _refuse("the folder conflicts with published results, which --replace would drop", list(conflicts.values()))
    kept = {key_of(old): old for old in store.lines if key_of(old) not in conflicts}
    places = {task.name: {name: task.reference[name] for name in ("setup", "tier", "rung")} for task in tasks}
    return Store(places | store.tasks, list(({key_of(line): line for line in new} | kept).values()))


def _refuse(why: str, faults: Sequence[str]) -> None:
    if faults:
        raise ValueError("\n  ".join([f"{why}:", *faults]))


def _faults(task: TaskResults) -> Iterator[str]:
    known = task.name in SHORT_NAMES and Job(task.name, find_task(task.name)[1]).identity()["setup"]
    if not known or not is_same_task(known, task.reference["setup"]):
        yield f"{task.name} is not a built-in task under its own name and with its own parameters"
    for run in task.records:
        row = task.row_of(run)
        if run["seed"] >= FIRST_TUNING_SEED:
            yield f"{_name(run | row)} has a seed from {FIRST_TUNING_SEED} on, and those are for tuning"
        elif not is_ranked(row):
            yield f"{_name(run | row)} is not ranked: {label(row)}"


def _lines(task: TaskResults) -> Iterator[Record]:
    blank = dict.fromkeys(COLUMNS) | {"task": task.name}
    for method, result in task.reference["results"].items():
        measured = {column: result.get(column) for column in RESULT}
        yield blank | measured | {"method": method, "versions": task.reference["versions"]}
    for run in task.records:
        row = task.row_of(run)
        learner = {"version": run["learner_version"], "settings": run["settings"], "defaults": run.get("defaults")}
        measured = {column: row[column] for column in ("method", "steps", "seed", *RESULT, *TRAINING)}
        yield blank | measured | {"ceiling": run.get("ceiling"), "learner": learner, "versions": run["versions"]}


def _cell(line: Record) -> tuple[str, str, int | None]:
    return line["task"], line["method"], line["steps"]


def _name(line: Record) -> str:
    run = f", {line['steps']:,} steps, seed {line['seed']}" if line["steps"] else ""
    return f"{'the ceiling of ' if line.get('ceiling') else ''}{line['method']} on {line['task']}{run}"


def _is_same_learner(first: Record, second: Record) -> bool:
    """A baseline has no learner, and the oldest results did not record their defaults."""
    one, other = first["learner"] or {}, second["learner"] or {}
    compared = ["version", "settings", *(["defaults"] if one.get("defaults") and other.get("defaults") else [])]
    return all(one.get(name) == other.get(name) for name in compared)


def _conflict(old: Record, new: Record) -> str | None:
    """The two lines are of one task, method and budget."""
    if not _is_same_learner(old, new):
        return "has other settings, or another version of the learner"
    allowed = old["error"] + new["error"] + ROUNDING * abs(old["cost"])
    if key_of(old) == key_of(new) and abs(old["cost"] - new["cost"]) > allowed:
        return f"costs {old['cost']:.6g} ± {old['error']:.2g}, and in the folder {new['cost']:.6g} ± {new['error']:.2g}"
    return None
