"""Figures of what each policy does at each belief, under what the optimum does."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from anticq_gym._support._style import short
from anticq_gym.training._report._marks import Colours, action_colour, action_name, legend_beside
from anticq_gym.training._report._rows import TaskResults
from anticq_gym.training._runs._outcome import Record

MAX_BINS = 4
ROW_INCHES = 0.42
ROW_FILLED, STRIPE_FILLED = 0.8, 0.88
"""The rest is the gap between two methods, and between two seeds of one."""
MIN_VISITS = 5
"""An interval of the belief that a Memory policy met less often than this is left blank."""


def policy_figure(task: TaskResults, colours: Colours) -> Figure:
    """The value function above the policies, for a few of the physical state's bins."""
    curves, rows = task.reference["value"], len(_drawn(task))
    bins = np.unique(np.linspace(0, len(curves) - 1, MAX_BINS).round().astype(int)).tolist()
    heights = [1.6, ROW_INCHES * rows]
    figure = Figure((10, 0.9 + sum(heights)), layout="constrained")
    grid = figure.subplots(2, len(bins), sharex=True, sharey="row", squeeze=False, height_ratios=heights)
    for (top, bottom), bin in zip(grid.T, bins, strict=True):
        top.plot(*curves[bin], color="black", linewidth=1.2)
        top.set_title("The optimal cost from each belief" if len(curves) == 1 else f"The optimal cost in bin {bin}")
        (draw_actions if task.has_nudges else draw_stopping_sets)(bottom, task, colours, bin)
        by_seed = ", one stripe for each seed" if any(len(runs) > 1 for runs in _drawn(task).values()) else ""
        title = "The action at each belief" if task.has_nudges else "Where each stops"
        bottom.set_title(title + by_seed if len(bins) == 1 else title)
    if task.has_nudges:
        handles = [Patch(color=action_colour(each), label=action_name(each)) for each in range(task.action_count)]
        legend_beside(grid[0, -1], handles)
    grid[0, 0].set(ylabel="cost", ylim=(0, None))
    return figure


def _drawn(task: TaskResults) -> dict[str, list[Record]]:
    """By method, the results that say what the policy does at each belief."""
    found = {"optimal": [task.reference["results"]["optimal"]]}
    for method, runs in task.runs.items():
        results = [{**run["result"], "action_counts": run.get("action_counts")} for run in runs]
        if known := [each for each in results if each["stopping_sets"] or each["action_counts"]]:
            found[method] = known
    return found


def _stripes(axes: Axes, task: TaskResults) -> list[tuple[str, Record, float, float]]:
    """Lay out a row for each method. Return each of its seeds' method and result, and its stripe's place and height."""
    rows, stripes = _drawn(task), []
    axes.set_yticks(range(len(rows)), [short(method) for method in rows])
    axes.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="belief in a change")
    for row, (method, results) in enumerate(rows.items()):
        pitch = ROW_FILLED / len(results)
        for index, result in enumerate(results):
            stripes.append((method, result, row - ROW_FILLED / 2 + index * pitch, STRIPE_FILLED * pitch))
    return stripes


def draw_stopping_sets(axes: Axes, task: TaskResults, colours: Colours, bin: int) -> None:
    """The optimal stopping set, and under it a stripe for each learner's every seed."""
    for method, result, place, height in _stripes(axes, task):
        spans = [(low, high - low) for low, high in result["stopping_sets"][bin]]
        axes.broken_barh([(0, 1)], (place, height), color="#f1f1f1", linewidth=0)
        axes.broken_barh(spans, (place, height), color=colours[method], linewidth=0)


def draw_actions(axes: Axes, task: TaskResults, colours: Colours, bin: int) -> None:
    """As `draw_stopping_sets`, with a colour for each action.

    A Memory policy may act in several ways at one exact belief. Its stripe is shared out by how often it took each.
    """
    for _, result, place, height in _stripes(axes, task):
        if result.get("action_counts"):
            _draw_shares(axes, np.array(result["action_counts"]), place, height)
        else:
            regions = result["regions"][bin]
            spans = [(low, high - low) for low, high, _ in regions]
            axes.broken_barh(spans, (place, height), color=[action_colour(each[2]) for each in regions], linewidth=0)


def _draw_shares(axes: Axes, counts: np.ndarray, place: float, height: float) -> None:
    visits, edges = counts.sum(axis=1), np.linspace(0, 1, len(counts) + 1)
    shares = counts * (visits >= MIN_VISITS)[:, None] / np.maximum(visits, 1)[:, None]
    tops = place + height * shares.cumsum(axis=1)
    for action in range(counts.shape[1]):
        bottoms = tops[:, action] - height * shares[:, action]
        axes.stairs(tops[:, action], edges, baseline=bottoms, fill=True, color=action_colour(action), linewidth=0)
