"""Regret by rung: a panel for each ladder, and a row of panels for each way in which its tasks are presented."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from anticq_gym.tasks._tiers import RUNGS
from anticq_gym.training._report._figures import LEAST_REGRET
from anticq_gym.training._report._marks import CHIEF_BASELINES, Colours, legend_beside, look, percentages
from anticq_gym.training._report._rows import SOLVED, TaskResults, medians

_QUESTIONS = {
    "Whisper": "long memory",
    "Contrarian": "tracking a state",
    "Crowd": "unseen problems",
    "Nudge": "gathering information",
}
MIN_RUNGS = 2
FLOOR = LEAST_REGRET / 3

Ladders = dict[str, list[TaskResults]]


def climbed_ladders(tasks: Sequence[TaskResults]) -> dict[tuple[str, str], Ladders]:
    """By observation and reward, the ladders on which learners have run on enough rungs to draw a line."""
    views: dict[tuple[str, str], Ladders] = {}
    for view in dict.fromkeys((task.observation, task.reward) for task in tasks):
        for name in _QUESTIONS:
            own = [task for task in tasks if (task.observation, task.reward) == view and task.runs]
            own = [task for task in own if str(task.rung).startswith(name)]
            if len({task.rung for task in own}) >= MIN_RUNGS:
                views.setdefault(view, {})[name] = own
    return views


def ladder_figure(tasks: Sequence[TaskResults], colours: Colours) -> Figure:
    """`tasks` must have at least one of `climbed_ladders`."""
    views = climbed_ladders(tasks)
    columns = max(map(len, views.values()))
    figure = Figure((min(3 + 2.6 * columns, 11), 0.4 + 2.6 * len(views)), layout="constrained")
    grid = figure.subplots(len(views), columns, sharey=True, squeeze=False)
    for row, ((observation, _), ladders) in zip(grid, views.items(), strict=True):
        handles: dict[str, Any] = {}
        for axes, (name, own) in zip(row, ladders.items(), strict=False):
            handles |= _draw_ladder(axes, name, own, colours)
        for axes in row[len(ladders) :]:
            axes.set_axis_off()
        row[0].set_ylabel(f"median relative regret,\nfrom the {'belief' if observation == 'belief' else 'events'}")
        row[0].text(0.02, 0.14, f"solved: within {SOLVED:.0%}", color="#2a7f5a", transform=row[0].transAxes)
        learners_first = sorted(handles, key=lambda method: method in CHIEF_BASELINES)
        legend_beside(row[-1], [handles[method] for method in learners_first])
    grid[0, 0].set_ylim(FLOOR, None)
    grid[0, 0].yaxis.set_major_formatter(percentages(LEAST_REGRET))
    return figure


def _draw_ladder(axes: Axes, name: str, tasks: Sequence[TaskResults], colours: Colours) -> dict[str, Any]:
    """Return each method's line."""
    rungs = [rung for rung in RUNGS if rung.startswith(name)]
    points: dict[str, list[tuple[int, float]]] = {}
    for task in tasks:
        for entry in medians(task.rows()):
            if entry["method"] in (*task.runs, *CHIEF_BASELINES):
                point = rungs.index(str(task.rung)), max(entry["relative_regret"], LEAST_REGRET)
                points.setdefault(entry["method"], []).append(point)
    axes.axhspan(FLOOR, SOLVED, color="#e3f4ec", linewidth=0)
    lines = {
        method: axes.plot(*zip(*sorted(own), strict=True), **look(method, colours, markersize=5))[0]
        for method, own in points.items()
    }
    axes.set(yscale="log", xlim=(-0.3, len(rungs) - 0.7), title=f"{name}:\n{_QUESTIONS[name]}", xlabel="rung")
    axes.set_xticks(range(len(rungs)), [rung.removeprefix(name) for rung in rungs])
    axes.minorticks_off()
    return lines
