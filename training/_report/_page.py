"""The report: one HTML file that needs nothing beside it."""

import base64
import codecs
import math
from collections.abc import Sequence
from importlib import resources

import jinja2

from anticq_gym._support._style import own_style
from anticq_gym.training._report import _figures
from anticq_gym.training._report._ladders import ladder_figure
from anticq_gym.training._report._rows import Row, TaskResults, is_ranked, leaderboard, medians, to_csv

_GROUPS = {
    ("open", "memory"): "Open tier",
    ("nudge", "belief"): "Nudges: belief tasks",
    ("hard", "belief"): "Hard tier: belief tasks",
    ("hard", "memory"): "Hard tier: Memory tasks",
    ("basic", "belief"): "Belief tasks",
    ("basic", "memory"): "Memory tasks",
}


def _figure(value: float, digits: int = 4) -> str:
    return f"{round(value, digits) + 0.0:,.{digits}f}" if math.isfinite(value) else "n/a"


def _percent(share: float) -> str:
    return f"{_figure(100 * share, 2)}%" if math.isfinite(share) else "n/a"


def _steps(steps: float | None) -> str:
    return f"{steps:,.0f}" if steps and math.isfinite(steps) else ""


def render(tasks: Sequence[TaskResults], rows: Sequence[Row], failures: Sequence[Row]) -> bytes:
    colours, board, summary = _figures.colours_of(tasks), leaderboard(rows), medians(rows)
    groups: list[Row] = []
    sections: list[Row] = []
    with own_style():
        for task in tasks:
            first = _figures.stopping_figure if task.reference["value"] else _figures.spread_figure
            figures = first(task, colours), _figures.training_figure(task, colours)
            sections.append(
                {
                    "name": task.name,
                    "group": (task.tier, task.observation),
                    "optimal": task.optimal,
                    "methods": {row["method"]: row for row in summary if row["task"] == task.name},
                    "images": [_figures.as_data_uri(figure) for figure in figures],
                    "anchor": f"task-{len(sections)}",
                }
            )
        for group, title in _GROUPS.items():
            members = [section for section in sections if section["group"] == group]
            if members:
                groups.append(
                    {
                        "title": title,
                        "hard": group[0] == "hard",
                        "tasks": members,
                        "methods": list(
                            dict.fromkeys(name for task in members for name in task["methods"] if name != "optimal")
                        ),
                        "board": [row for row in board if (row["tier"], row["observation"]) == group],
                        "profile": _figures.as_data_uri(
                            _figures.profile_figure(
                                [row for row in rows if is_ranked(row) and (row["tier"], row["observation"]) == group],
                                colours,
                            )
                        ),
                    }
                )
        ladders = any(task.rung for task in tasks) and _figures.as_data_uri(ladder_figure(tasks, colours))
    records = [
        record for task in tasks for record in (task.reference, *(run for runs in task.runs.values() for run in runs))
    ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(figure=_figure, percent=_percent, steps=_steps)
    page = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8")).render(
        groups=groups,
        ladders=ladders,
        over_budget=any(row["over_budget"] for row in rows),
        sections=sections,
        failures=failures,
        versions=sorted({f"{name} {version}" for record in records for name, version in record["versions"].items()}),
        data=base64.b64encode(codecs.BOM_UTF8 + to_csv(rows)).decode(),  # Without the mark, Excel guesses a code page.
    )
    return page.encode("utf-8", "replace")
