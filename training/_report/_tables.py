"""The report's tables, as text. Learners come first, and a column in which nobody has anything is left out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from anticq_gym.solvers._scoring._evaluation import relative
from anticq_gym.tasks._tiers import SHORT_NAMES
from anticq_gym.training._report._rows import SOLVED, Row, TaskResults, leaderboard, medians

NEARLY_OPTIMAL = 0.005
"""A relative regret."""
ROUGH_ERROR, ROUGH_SHARE_OF_REGRET = 0.01, 0.1
"""The overview has no column for errors. It shows one beside its relative regret if it is above both of these."""
MIN_SEEDS = 3
"""Resampling fewer seeds than this gives an interval that is far too narrow."""
SCORE_DIGITS = 3
_LEARNER_HEADINGS = {None: "Learners", False: "Learners, from rewards alone", True: "Learners, with hindsight"}
_UNRANKED, _BASELINES, _BOUNDS = "Learners that are not ranked", "Baselines, which are given the model", "Bounds"
_HEADINGS = [*_LEARNER_HEADINGS.values(), _UNRANKED, _BASELINES, _BOUNDS]


class Cell(NamedTuple):
    text: str
    style: str = ""
    """A CSS class."""
    link: str = ""


class Table(NamedTuple):
    """`groups` has, under each heading, each method's cells."""

    columns: list[Cell]
    groups: dict[str, dict[str, list[Cell]]]


def number(value: float | None, digits: int) -> str:
    return "" if value is None or not math.isfinite(value) else f"{value:z,.{digits}f}"


def percent(share: float | None) -> str:
    if share is None or not math.isfinite(share):
        return ""
    return f"{share:z,.2%}" if abs(share) < 1 else f"{share:,.0%}"


def _table(columns: list[Cell], groups: dict[str, dict[str, list[Cell]]]) -> Table:
    lines = [cells for group in groups.values() for cells in group.values()]
    kept = [index for index in range(len(columns)) if any(cells[index].text for cells in lines)]
    return Table(
        [columns[index] for index in kept],
        {
            heading: {method: [cells[index] for index in kept] for method, cells in groups[heading].items()}
            for heading in _HEADINGS
            if heading in groups
        },
    )


def _heading(summary: Row) -> str:
    if summary["seeds"] is None:
        return _BASELINES if summary["ranked"] else _BOUNDS
    return _LEARNER_HEADINGS[summary["hindsight"]] if summary["ranked"] else _UNRANKED


def _regret_cell(summary: Row) -> Cell:
    share = summary["relative_regret"]
    style = "close" if share <= NEARLY_OPTIMAL else "near" if share <= SOLVED else ""
    return Cell(percent(share) or "n/a", style if summary["ranked"] else "")


def _overview_cell(summary: Row | None, task: TaskResults) -> Cell:
    if summary is None:
        return Cell("")
    cell, error = _regret_cell(summary), relative(summary["error"], task.optimal)
    if math.isfinite(error) and error > max(ROUGH_ERROR, ROUGH_SHARE_OF_REGRET * abs(summary["relative_regret"])):
        return cell._replace(text=f"{cell.text} ±{percent(error)}")
    return cell


def _interval(entry: Row) -> str:
    low, high = (number(entry[end], SCORE_DIGITS) for end in ("low", "high"))
    return f"{low} to {high}" if (entry["seeds"] or 0) >= MIN_SEEDS and low != high else ""


def overview(tasks: Sequence[TaskResults], anchors: dict[str, str]) -> Table:
    """Each method's standing, and its median relative regret on each of `tasks`, which are ranked together."""
    rows = [row for task in tasks for row in task.rows() if row["method"] != "optimal"]
    summaries = {(summary["method"], summary["task"]): summary for summary in medians(rows)}
    standings = {entry["label"]: entry for entry in leaderboard(rows)}
    headings = {method: _heading(summary) for (method, _), summary in summaries.items()}
    counts_rungs = tasks[0].tier != "basic" and len(tasks) > 1
    groups: dict[str, dict[str, list[Cell]]] = {}
    for method in {**standings, **headings}:
        standing = ["", "", ""]
        if entry := standings.get(method):
            solved = f"{entry['solved']} of {entry['tasks']}" if counts_rungs else ""
            standing = [solved, number(entry["iqm"], SCORE_DIGITS), _interval(entry)]
        regrets = [_overview_cell(summaries.get((method, task.name)), task) for task in tasks]
        groups.setdefault(headings[method], {})[method] = [*regrets, *map(Cell, standing)]
    columns = [Cell(_column_name(task.name), link=anchors[task.name]) for task in tasks]
    return _table([*columns, *map(Cell, ["solved", "score", "95% interval"])], groups)


def _column_name(task: str) -> str:
    """The heading above the table already says whether these are Memory tasks."""
    return task.partition("Memory")[0] if task in SHORT_NAMES else task


def details(task: TaskResults) -> Table:
    """Every measure of every method on one task, from the least cost up."""
    groups: dict[str, dict[str, list[Cell]]] = {}
    for summary in sorted(medians(task.rows()), key=lambda summary: summary["cost"]):
        cells = _measures(summary, task)
        groups.setdefault(_heading(summary), {})[summary["method"]] = list(cells.values())
    return _table([Cell(name) for name in cells], groups)


def _measures(summary: Row, task: TaskResults) -> dict[str, Cell]:
    def share(name: str) -> str:
        return percent(relative(summary[name], task.optimal)) if math.isfinite(summary[name]) else ""

    texts = {
        "error": f"±{share('error')}" if share("error") not in ("", percent(0)) else "",
        "seeds": number(summary["seeds"], 0),
        "worst seed": percent(summary["worst"]) if (summary["seeds"] or 0) > 1 else "",
        "cost": number(summary["cost"], 4),
        "delay": number(summary["delay"], 2),
        "false alarms": percent(summary["false_alarm_rate"]),
        "paid for nudges": number(summary["nudge_cost"], 2) if task.has_nudges else "",
        "regret from stopping early": share("early_regret"),
        "regret from stopping late": share("late_regret"),
        "regret from wrong nudges": share("nudge_regret") if task.has_nudges else "",
        "steps to 1%": number(summary["steps_to_1_percent"], 0),
        "CPU seconds": number(summary["seconds"], 0),
    }
    return {"relative regret": _regret_cell(summary), **{name: Cell(text) for name, text in texts.items()}}
