"""Add a run folder's results to the published ones. Adding the same folder again changes nothing."""

from collections.abc import Iterator, Sequence

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.tasks._registry import SHORT_NAMES
from anticq_gym.training._published._store import COLUMNS, TRAINING, Store, is_same_task, key_of
from anticq_gym.training._report._rows import RESULT, ROUNDING, TaskResults, grouped, is_ranked, label
from anticq_gym.training._runs._jobs import Job
from anticq_gym.training._runs._records import Record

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
