"""The report: one HTML file that needs nothing beside it."""

import base64
import codecs
import io
import warnings
from collections.abc import Sequence

from jinja2 import Template
from matplotlib.figure import Figure

from anticq_gym._support._style import own_style
from anticq_gym.training._report._figures import (
    Looks,
    ladder_figure,
    looks_of,
    policy_figure,
    sweep_figures,
    training_figure,
)
from anticq_gym.training._report._ranking import by_kind, medians
from anticq_gym.training._report._rows import Row, TaskResults, grouped
from anticq_gym.training._report._tables import notes, regret_tables, task_table

PIXELS_PER_INCH = 112


def _images(description: str, *figures: Figure | None) -> list[Row]:
    images = []
    for figure in filter(None, figures):
        svg = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, with its own fonts.
            figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        source, width = base64.b64encode(svg.getvalue()).decode(), round(PIXELS_PER_INCH * figure.get_figwidth())
        images.append({"description": description, "source": f"data:image/svg+xml;base64,{source}", "width": width})
    return images


def _task_images(task: TaskResults, looks: Looks) -> list[Row]:
    return [
        *_images("Each policy's action, by belief", policy_figure(task)),
        *_images("Learning curves", training_figure(task, looks)),
    ]


def render(page: Template, tasks: Sequence[TaskResults], rows: list[Row], failures: list[Row], results: bytes) -> bytes:
    """`rows` are those of `tasks`, and any published ones that are set beside them. `results` is the CSV file."""
    looks, rungs = looks_of(rows), {task.name: task.reference["rung"] for task in tasks}
    rows_of, overviews, sections = grouped(rows, lambda row: row["task"]), [], []
    with own_style():
        sweeps = _images("Each method's cost against a swept parameter", *sweep_figures(medians(rows), looks))
        for own in by_kind(rows):
            budgets = sorted({row["steps"] for row in own if row["steps"]}, reverse=True)
            ladders = [ladder_figure(medians(own), steps, rungs, looks) for steps in budgets]
            overviews.append({"tables": regret_tables(own), "images": _images("Median regret by rung", *ladders)})
        for task in tasks:
            table = task_table(rows_of[task.name], detailed=True)
            sections.append({"task": task, "table": table, "images": _task_images(task, looks)})
    records = [record for task in tasks for record in (task.reference, *task.records)]
    text = page.render(
        overviews=overviews,
        sweeps=sweeps,
        sections=sections,
        places={task.name: place for place, task in enumerate(tasks)},
        failures=failures,
        unsaved=[record for record in records if "not_saved" in record],
        notes=notes(rows),
        versions=sorted({f"{name} {version}" for record in records for name, version in record["versions"].items()}),
        data=base64.b64encode(codecs.BOM_UTF8 + results).decode(),  # Without the mark, Excel guesses a code page.
    )
    return text.encode("utf-8", "replace")
