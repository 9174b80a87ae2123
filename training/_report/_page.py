"""The report: one HTML file that needs nothing beside it."""

import base64
import codecs
import io
import warnings
from collections.abc import Sequence
from importlib import resources
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from anticq_gym._support._style import own_style
from anticq_gym.tasks._tiers import SHORT_NAMES
from anticq_gym.training._report import _tables
from anticq_gym.training._report._episode import episode_figure
from anticq_gym.training._report._figures import profile_figure, spread_figure, training_figure
from anticq_gym.training._report._ladders import climbed_ladders, ladder_figure
from anticq_gym.training._report._marks import Colours, colours_of
from anticq_gym.training._report._policies import policy_figure
from anticq_gym.training._report._rows import TIER_ORDER, Row, TaskResults, is_ranked, to_csv, used_other_envs

MAX_OPEN_TASKS = 4
"""With more tasks than this, their sections start folded."""
PIXELS_PER_INCH = 112
_TIER_TITLES = {"open": "Open tier", "nudge": "Nudge ladder", "hard": "Hard tier", "basic": "Basic tier"}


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


def _grouped(tasks: Sequence[TaskResults]) -> list[list[TaskResults]]:
    """The tasks that share a table, with those of the open tier first."""
    groups: dict[tuple[int, str, str], list[TaskResults]] = {}
    for task in tasks:
        groups.setdefault((TIER_ORDER.index(task.tier), task.observation, task.reward), []).append(task)
    return [groups[key] for key in sorted(groups)]


def _overview(tasks: Sequence[TaskResults], anchors: dict[str, str], colours: Colours) -> Row:
    first, ranked = tasks[0], [row for task in tasks for row in task.rows() if is_ranked(row)]
    is_memory = first.observation == "memory"
    title, own = _TIER_TITLES[first.tier], [task.rung is None and task.name not in SHORT_NAMES for task in tasks]
    if any(own):
        title = "Your own tasks" if all(own) else f"{title} and your own tasks"
    title += f", from the {'events' if is_memory else 'belief'}"
    if first.reward != "expected" and first.tier != "open":
        title += f", with {first.reward} rewards"
    ladders = ladder_figure(tasks, colours) if climbed_ladders(tasks) else None
    return {
        "title": title,
        "table": _tables.overview(tasks, anchors),
        "rewards_show_the_belief": is_memory and first.reward == "expected",
        "uneven": len({frozenset(task.runs) for task in tasks if task.runs}) > 1,
        "images": [
            *_image("Median relative regret by rung", ladders),
            *_image("Performance profile of each learner", profile_figure(ranked, colours)),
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


def render(tasks: Sequence[TaskResults], rows: Sequence[Row], failures: Sequence[Row]) -> bytes:
    colours, groups = colours_of(tasks), _grouped(tasks)
    tasks = [task for group in groups for task in group]
    anchors = {task.name: f"task-{index}" for index, task in enumerate(tasks)}
    with own_style():
        overviews = [_overview(group, anchors, colours) for group in groups]
        sections = [
            {
                "name": task.name,
                "anchor": anchors[task.name],
                "optimal": _tables.number(task.optimal, 4),
                "table": _tables.details(task),
                "images": _task_images(task, colours),
            }
            for task in tasks
        ]
    runs = [run for task in tasks for method in task.runs.values() for run in method]
    records = [*(task.reference for task in tasks), *runs]
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    template = environment.from_string(resources.files(__package__).joinpath("page.html").read_text("utf-8"))
    page = template.render(
        counts={"run": len(runs), "learner": len({run["method"] for run in runs}), "task": len(tasks)},
        overviews=overviews,
        sections=sections,
        sections_are_open=len(sections) <= MAX_OPEN_TASKS,
        failures=failures,
        unsaved=[run for run in runs if "not_saved" in run],
        over_budget=any(row["over_budget"] for row in rows),
        other_envs=any(map(used_other_envs, rows)),
        hindsight=any(row["hindsight"] is not None for row in rows),
        versions=sorted({f"{name} {version}" for record in records for name, version in record["versions"].items()}),
        data=base64.b64encode(codecs.BOM_UTF8 + to_csv(rows)).decode(),  # Without the mark, Excel guesses a code page.
    )
    return page.encode("utf-8", "replace")
