"""The report's tables, as text. Learners come first, and a column in which nobody has anything is left out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from anticq_gym.solvers._scoring._evaluation import relative
from anticq_gym.training._report._markup import Cell
from anticq_gym.training._report._ranking import SOLVED, Order, leaderboard, medians
from anticq_gym.training._report._rows import Row, TaskResults
from anticq_gym.training._report._sheets import is_rough, short_name
from anticq_gym.training._report._statistics import MIN_SEEDS, Estimate

NEARLY_OPTIMAL = 0.005
"""A relative regret."""
SCORE_DIGITS = 3
_LEARNER_HEADINGS = {None: "Learners", False: "Learners, from rewards alone", True: "Learners, with hindsight"}
_UNRANKED, _BASELINES, _BOUNDS = "Learners that are not ranked", "Baselines, which are given the model", "Bounds"
_HEADINGS = [*_LEARNER_HEADINGS.values(), _UNRANKED, _BASELINES, _BOUNDS]


Heading = tuple[str, int | None]
"""One of `_HEADINGS`, and the budget."""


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


def _table(columns: list[Cell], groups: dict[Heading, dict[str, list[Cell]]]) -> Table:
    lines = [cells for group in groups.values() for cells in group.values()]
    kept = [index for index in range(len(columns)) if any(cells[index].text for cells in lines)]
    titled = {}
    for heading, steps in sorted(groups, key=lambda key: (_HEADINGS.index(key[0]), -(key[1] or 0))):
        shown = {method: [cells[index] for index in kept] for method, cells in groups[heading, steps].items()}
        titled[f"{heading}, after {steps:,} steps" if steps else heading] = shown
    return Table([columns[index] for index in kept], titled)


def _heading(summary: Row) -> Heading:
    if summary["seeds"] is None:
        return _BASELINES if summary["ranked"] else _BOUNDS, None
    return _LEARNER_HEADINGS[summary["hindsight"]] if summary["ranked"] else _UNRANKED, summary["steps"]


def _regret_cell(summary: Row) -> Cell:
    share = summary["relative_regret"]
    style = "close" if share <= NEARLY_OPTIMAL else "near" if share <= SOLVED else ""
    return Cell(percent(share) or "n/a", style if summary["ranked"] else "")


def _seed_interval(estimate: Estimate) -> str:
    ends = percent(estimate.low).removesuffix("%"), percent(estimate.high)
    return " to ".join(ends) if estimate.seeds > 1 and all(ends) else ""


def _overview_cell(summary: Row | None) -> Cell:
    if summary is None:
        return Cell("")
    cell, estimate = _regret_cell(summary), summary["estimate"]
    if estimate.seeds == 1 and is_rough(estimate):
        return cell._replace(text=f"{cell.text} ±{percent(estimate.high - estimate.median)}")
    style = f"{cell.style} best" if summary["best"] else cell.style
    return cell._replace(style=style, below=_seed_interval(estimate))


def _score_cell(entry: Row) -> Cell:
    low, high = (number(entry[end], SCORE_DIGITS) for end in ("low", "high"))
    has_interval = (entry["seeds"] or 0) >= MIN_SEEDS and low != high
    return Cell(number(entry["iqm"], SCORE_DIGITS), below=f"{low} to {high}" if has_interval else "")


def overview(rows: Sequence[Row], orders: Sequence[Order], anchors: dict[str, str]) -> Table:
    """Each method's standing, and its median relative regret on each task. The tasks are ranked together."""
    rows = [row for row in rows if row["method"] != "optimal"]
    tasks, summaries = list(dict.fromkeys(row["task"] for row in rows)), medians(rows, orders)
    standings = {(entry["label"], entry["steps"]): entry for entry in leaderboard(rows)}
    lines: dict[tuple[str, int | None], dict[str, Row]] = {key: {} for key in standings}
    for summary in summaries:
        lines.setdefault((summary["method"], summary["steps"]), {})[summary["task"]] = summary
    counts_rungs = rows[0]["tier"] != "basic" and len(tasks) > 1
    groups: dict[Heading, dict[str, list[Cell]]] = {}
    for (method, steps), own in lines.items():
        seeds = sorted({summary["seeds"] for summary in own.values() if summary["seeds"]})
        cells = [_overview_cell(own.get(task)) for task in tasks]
        cells.append(Cell(f"{seeds[0]} to {seeds[-1]}" if len(seeds) > 1 else "".join(map(str, seeds))))
        entry = standings.get((method, steps))
        cells.append(Cell(f"{entry['solved']} of {entry['tasks']}" if entry and counts_rungs else ""))
        cells.append(_score_cell(entry) if entry else Cell(""))
        groups.setdefault(_heading(next(iter(own.values()))), {})[method] = cells
    columns = [Cell(short_name(task), link=anchors[task]) for task in tasks]
    return _table([*columns, *map(Cell, ["seeds", "solved", "score"])], groups)


def details(task: TaskResults, rows: Sequence[Row]) -> Table:
    """Every measure of every method on one task, from the least cost up."""
    groups: dict[Heading, dict[str, list[Cell]]] = {}
    for summary in sorted(medians(rows), key=lambda summary: summary["cost"]):
        cells = _measures(summary, task)
        groups.setdefault(_heading(summary), {})[summary["method"]] = list(cells.values())
    return _table([Cell(name) for name in cells], groups)


def _measures(summary: Row, task: TaskResults) -> dict[str, Cell]:
    def share(name: str) -> str:
        return percent(relative(summary[name], task.optimal)) if math.isfinite(summary[name]) else ""

    texts = {
        "interval": _seed_interval(summary["estimate"]),
        "error": f"±{share('error')}" if share("error") not in ("", percent(0)) else "",
        "seeds": number(summary["seeds"], 0),
        "worst seed": percent(summary["worst"]) if (summary["seeds"] or 0) > 1 else "",
        "ceiling": percent(summary["ceiling"].median) if summary["ceiling"] else "",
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
