"""The report: one HTML file that needs nothing beside it."""

import base64
import codecs
import io
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from anticq_gym._support._style import own_style
from anticq_gym.training._report import _sheets, _tables
from anticq_gym.training._report._episode import episode_figure
from anticq_gym.training._report._figures import profile_figure, spread_figure, training_figure
from anticq_gym.training._report._ladders import ceiling_figure, ladder_figure
from anticq_gym.training._report._marks import Colours, colours_of
from anticq_gym.training._report._policies import policy_figure
from anticq_gym.training._report._ranking import Order, budgets, medians, with_ceilings
from anticq_gym.training._report._rows import Row, TaskResults, by_title, explanations, is_ranked, to_csv

MAX_OPEN_TASKS = 4
"""With more tasks than this, their sections start folded."""
PIXELS_PER_INCH = 112


class Image(NamedTuple):
    description: str
    source: str
    width: int


def _image(description: str, figure: Figure | None) -> list[Image]:
    """A list of one, or of none if there is no figure."""
    if figure is None:
        return []
    svg = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, with its own fonts.
        figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
    source = "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()
    return [Image(description, source, round(PIXELS_PER_INCH * figure.get_figwidth()))]


def _by_task(rows: Sequence[Row]) -> dict[str, list[Row]]:
    found: dict[str, list[Row]] = {}
    for row in rows:
        found.setdefault(row["task"], []).append(row)
    return found


def _overview(
    tasks: Sequence[TaskResults], rows: Sequence[Row], orders: Sequence[Order], colours: Colours
) -> dict[str, Any]:
    """What the page says about tasks that are ranked together. `rows` are theirs."""
    rungs, images = {task.name: task.rung for task in tasks}, []
    for steps in budgets(rows):
        ranked = [row for row in rows if row["steps"] in (steps, None) and is_ranked(row)]
        images += _image("Median relative regret by rung", ladder_figure(medians(ranked), rungs, colours))
        images += _image("Performance profile of each learner", profile_figure(ranked, colours))
    learners = {
        frozenset((row["method"], row["steps"]) for row in own if row["steps"]) for own in _by_task(rows).values()
    }
    return {
        "orders": _sheets.order_sentences([order for order in orders if order.task in rungs]),
        "rewards_show_the_belief": (tasks[0].observation, tasks[0].reward) == ("memory", "expected"),
        "uneven": len(learners - {frozenset()}) > 1,
        "images": images,
        "ceilings": [
            {
                "sheet": _sheets.ceiling_sheet(learner, own),
                "images": _image("The ceiling's regret, and what memory adds", ceiling_figure(learner, own)),
            }
            for learner, own in with_ceilings(medians(rows)).items()
        ],
    }


def _task_images(task: TaskResults, colours: Colours) -> list[Image]:
    images, has_episode = [], "episode" in task.reference  # A belief task has none, nor has release 0.1.0.
    if has_episode:
        images += _image("One episode: the events, the exact belief and the stops", episode_figure(task, colours))
    if not task.reference["value"]:
        images += _image("The regret by problem", spread_figure(task, colours))
    elif task.has_nudges or not has_episode:
        images += _image("The optimal cost, and each policy's action, by belief", policy_figure(task, colours))
    return images + _image("Learning curves, and delay against false alarms", training_figure(task, colours))


def render(
    tasks: Sequence[TaskResults],
    rows: Sequence[Row],
    failures: Sequence[Row],
    orders: Sequence[Order] = (),
) -> bytes:
    """`rows` are those of `tasks`, and any published ones that are set beside them."""
    colours, groups = colours_of(tasks, rows), by_title(tasks)
    tasks = [task for group in groups.values() for task in group]
    anchors = {task.name: f"task-{index}" for index, task in enumerate(tasks)}
    rows_of = _by_task(rows)
    overviews = []
    with own_style():
        for title, group in groups.items():
            own = [row for task in group for row in rows_of[task.name]]
            table = _tables.overview(own, orders, anchors)
            overviews.append({"title": title, "table": table, **_overview(group, own, orders, colours)})
        sections = [
            {
                "name": task.name,
                "anchor": anchors[task.name],
                "streams": task.reference["setup"].get("streams", 1),
                "optimal": _tables.number(task.optimal, 4),
                "table": _tables.details(task, rows_of[task.name]),
                "images": _task_images(task, colours),
            }
            for task in tasks
        ]
    runs = [run for task in tasks for method in task.runs.values() for run in method]
    ceilings = [run for task in tasks for run in task.ceilings.values()]
    own_rows = to_csv([row for task in tasks for row in task.rows()])
    records = [*(task.reference for task in tasks), *runs, *ceilings]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        counts={"run": len(runs), "learner": len({run["method"] for run in runs}), "task": len(tasks)},
        overviews=overviews,
        sections=sections,
        sections_are_open=len(sections) <= MAX_OPEN_TASKS,
        failures=failures,
        unsaved=[run for run in (*runs, *ceilings) if "not_saved" in run],
        notes=[*_sheets.reading_notes(medians(rows), orders), *explanations(rows)],
        verdicts=_sheets.VERDICTS if ceilings else "",
        blind=any(row["method"] == "anticipation-blind" for row in rows),
        versions=sorted({f"{name} {version}" for record in records for name, version in record["versions"].items()}),
        data=base64.b64encode(codecs.BOM_UTF8 + own_rows).decode(),  # Without the mark, Excel guesses a code page.
    )
    return page.encode("utf-8", "replace")
