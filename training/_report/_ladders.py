"""The hard tier as ladders: regret by rung, with each rung's belief task above its Memory task."""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from anticq_gym._support._style import short
from anticq_gym.tasks._table import HARD
from anticq_gym.training._report._figures import Colours, percentages
from anticq_gym.training._report._rows import SOLVED, TaskResults, medians

LEAST = 1e-4
_QUESTIONS = {"Whisper": "long memory", "Contrarian": "tracking a state", "Crowd": "unseen problems"}
_BASELINES = {"best-threshold": "--", "shiryaev": "-.", "last-8": (0, (8, 2)), "timer": ":"}


def ladder_figure(tasks: Sequence[TaskResults], colours: Colours) -> Figure:
    ladders = [name for name in _QUESTIONS if any(str(task.rung).startswith(name) for task in tasks)]
    views = [view for view in ("belief", "memory") if any(task.rung and task.observation == view for task in tasks)]
    figure = Figure((10.6, 0.5 + 2.5 * len(views)), layout="constrained")
    grid = figure.subplots(len(views), len(ladders), sharey=True, sharex="col", squeeze=False)
    for row, view in zip(grid, views, strict=True):
        handles: dict[str, Any] = {}
        for axes, ladder in zip(row, ladders, strict=True):
            rungs = [name for name in HARD if name.startswith(ladder)]
            lines: dict[str, list[tuple[int, float]]] = {}
            for task in tasks:
                for entry in medians(task.rows()) if task.rung in rungs and task.observation == view else ():
                    if entry["method"] in task.runs or entry["method"] in _BASELINES:
                        point = rungs.index(str(task.rung)), max(entry["relative_regret"], LEAST)
                        lines.setdefault(entry["method"], []).append(point)
            axes.axhspan(LEAST / 4, SOLVED, color="#e3f4ec", linewidth=0)
            for method, points in lines.items():
                learned = method not in _BASELINES
                look = {
                    "linestyle": _BASELINES.get(method, "-"),
                    "linewidth": 1 + learned,
                    "markersize": 3 + 3 * learned,
                }
                (handles[short(method)],) = axes.plot(
                    *zip(*sorted(points), strict=True), marker="o", color=colours[method], **look
                )
            axes.set(yscale="log", xlim=(-0.3, len(rungs) - 0.7))
            axes.set_xticks(range(len(rungs)), rungs)
            axes.set_title(
                f"{_QUESTIONS[ladder].capitalize()}, from {'the belief' if view == 'belief' else 'the events'}"
            )
            axes.minorticks_off()
        row[0].set_ylabel("median relative regret")
        row[0].text(0.02, 0.03, f"solved: within {SOLVED:.0%}", color="#2a7f5a", transform=row[0].transAxes)
        row[-1].legend(handles.values(), handles, loc="center left", bbox_to_anchor=(1, 0.5), handlelength=4)
    grid[0, 0].set_ylim(LEAST / 4, None)
    grid[0, 0].yaxis.set_major_formatter(percentages(LEAST))
    return figure
