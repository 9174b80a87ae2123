"""The report: one HTML file that needs nothing beside it."""

import base64
import math
from collections.abc import Sequence
from importlib import resources

import jinja2
import matplotlib

from anticq_gym.training._report import _figures
from anticq_gym.training._report._rows import Row, TaskResults, leaderboard, medians, to_csv

_GROUPS = {"belief": "Belief tasks", "memory": "Memory tasks"}


def _figure(value: float, digits: int = 4) -> str:
    return f"{round(value, digits) + 0.0:,.{digits}f}" if math.isfinite(value) else "n/a"


def _percent(share: float) -> str:
    return f"{_figure(100 * share, 2)}%" if math.isfinite(share) else "n/a"


def render(tasks: Sequence[TaskResults], rows: Sequence[Row], failures: Sequence[Row]) -> bytes:
    colours, board, summary = _figures.colours_of(tasks), leaderboard(rows), medians(rows)
    groups: list[Row] = []
    sections: list[Row] = []
    with matplotlib.rc_context(_figures.STYLE):
        for task in tasks:
            figures = _figures.stopping_figure(task, colours), _figures.training_figure(task, colours)
            sections.append(
                {
                    "name": task.name,
                    "observation": task.reference["setup"]["observation"],
                    "optimal": task.optimal,
                    "methods": {row["method"]: row for row in summary if row["task"] == task.name},
                    "images": [_figures.as_data_uri(figure) for figure in figures],
                    "anchor": f"task-{len(sections)}",
                }
            )
        for observation, title in _GROUPS.items():
            members = [section for section in sections if section["observation"] == observation]
            if members:
                groups.append(
                    {
                        "title": title,
                        "tasks": members,
                        "methods": list(
                            dict.fromkeys(name for task in members for name in task["methods"] if name != "optimal")
                        ),
                        "board": [row for row in board if row["observation"] == observation],
                        "profile": _figures.as_data_uri(_figures.profile_figure(rows, observation, colours)),
                    }
                )
    records = [
        record for task in tasks for record in (task.reference, *(run for runs in task.runs.values() for run in runs))
    ]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters.update(figure=_figure, percent=_percent)
    page = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8")).render(
        groups=groups,
        sections=sections,
        failures=failures,
        versions=sorted({f"{name} {version}" for record in records for name, version in record["versions"].items()}),
        data=base64.b64encode(to_csv(rows)).decode(),
    )
    return page.encode("utf-8", "replace")
