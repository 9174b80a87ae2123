"""Figures of how well the methods do. They use no pyplot, so they leave a user's own plots and backend alone.

A function here returns None where there is too little data for its figure to say anything.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter

from anticq_gym.training._report._marks import CHIEF_BASELINES, Colours, legend_beside, look, percentages
from anticq_gym.training._report._ranking import medians, scores
from anticq_gym.training._report._rows import Row, TaskResults, is_learner, label, thousands
from anticq_gym.training._report._statistics import profile

LEAST_REGRET = 1e-4
LEAST_RATE = 1e-6
"""A logarithmic axis has no zero, so smaller relative regrets and false-alarm rates are drawn at these."""
MIN_PROFILE_RUNS = 8
"""A performance profile is a distribution, and with fewer runs it is a few steps that the table gives better."""
BAND_OPACITY = 0.13
_LEAST_DELAY: Row = {"color": "black", "linewidth": 0.8, "label": "least possible delay"}


def spread_figure(task: TaskResults, colours: Colours) -> Figure:
    """For a family: each method's problems, from its best to its worst."""
    figure = Figure((10, 2.8), layout="constrained")
    axes = figure.subplots()
    results = {
        **{name: [run["result"] for run in runs] for name, runs in task.runs.items()},
        **{name: [result] for name, result in task.reference["results"].items()},
    }
    for method, by_seed in results.items():
        if spreads := [np.sort(result["problem_regrets"]) for result in by_seed if result.get("problem_regrets")]:
            middle = np.maximum(np.median(spreads, axis=0), LEAST_REGRET)
            axes.plot(np.linspace(0, 1, len(middle)), middle, markevery=0.2, **look(method, colours))
    axes.set(yscale="log", xlim=(0, 1), xlabel="share of the unseen problems", ylabel="relative regret")
    axes.set_title("How the regret spreads over the problems")
    axes.yaxis.set_major_formatter(percentages(LEAST_REGRET))
    axes.minorticks_off()
    legend_beside(axes)
    return figure


def training_figure(task: TaskResults, colours: Colours) -> Figure | None:
    """The learning curves, beside each method's delay and false alarms."""
    has_curves = any(len(run["curve"]) > 1 for runs in task.runs.values() for run in runs)
    has_tradeoff = not task.has_nudges  # With nudges there is a third thing to pay, so two axes would mislead.
    panels = [draw for draw, wanted in ((_draw_curves, has_curves), (_draw_tradeoff, has_tradeoff)) if wanted]
    if not panels:
        return None
    figure = Figure((10 if len(panels) > 1 else 6.5, 3.3), layout="constrained")
    for draw, axes in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        draw(axes, task, colours)
        axes.minorticks_off()
    # One legend serves both panels: a method has its line if it is in the first, and its mark if in the second.
    handles = []
    for method in [*task.runs, *task.reference["results"]]:
        has_line = has_curves and method in (*task.runs, *CHIEF_BASELINES)
        has_mark = has_tradeoff or method in task.runs
        if has_line or has_mark:
            unused = ({} if has_line else {"linestyle": ""}) | ({} if has_mark else {"marker": ""})
            handles.append(Line2D([], [], **look(method, colours, **unused)))
    if task.reference["tradeoff"][0]:
        handles.append(Line2D([], [], **_LEAST_DELAY))
    figure.legend(handles=handles, loc="outside right center", handlelength=3.5, labelspacing=0.3)
    return figure


def _draw_curves(axes: Axes, task: TaskResults, colours: Colours) -> None:
    def regret(cost: Any) -> Any:
        return np.maximum((np.array(cost) - task.optimal) / (task.optimal or 1), LEAST_REGRET)

    for method, runs in task.runs.items():
        curves = [np.array(run["curve"]).T for run in runs]
        steps = max(curves, key=lambda curve: curve.shape[1])[0]
        regrets = np.array([np.interp(steps, curve[0], regret(curve[1])) for curve in curves])
        axes.plot(steps, np.median(regrets, axis=0), **look(method, colours, markersize=4))
        lowest, highest = regrets.min(axis=0), regrets.max(axis=0)
        axes.fill_between(steps, lowest, highest, color=colours[method], alpha=BAND_OPACITY, linewidth=0)
    for method in CHIEF_BASELINES:
        if result := task.reference["results"].get(method):
            axes.axhline(regret(result["cost"]), **look(method, colours, marker=""))
    several_seeds = any(len(runs) > 1 for runs in task.runs.values())
    axes.set(xscale="log", yscale="log", xlabel="training steps", ylabel="relative regret")
    axes.set_title("Learning: median and range over seeds" if several_seeds else "Learning")
    checkpoints = sorted({steps for runs in task.runs.values() for run in runs for steps, _ in run["curve"]})
    axes.set_xticks(checkpoints[::-1][:: 1 + len(checkpoints) // 4])
    axes.xaxis.set_major_formatter(FuncFormatter(lambda steps, _: thousands(steps)))
    axes.yaxis.set_major_formatter(percentages(LEAST_REGRET))


def _draw_tradeoff(axes: Axes, task: TaskResults, colours: Colours) -> None:
    """The view is that of the baselines, so that one poor learner cannot squeeze the rest into a corner."""
    points = sorted(medians(task.rows()), key=lambda point: point["seeds"] is None)
    known = [point for point in points if point["seeds"] is None]
    top = 2 * max(point["delay"] for point in known) or 1
    left = max(min(point["false_alarm_rate"] for point in known) / 10, LEAST_RATE)
    for point in points:
        rate, delay = point["false_alarm_rate"], point["delay"]
        place = max(rate, left), min(delay, top)
        name = task.name_in_figures(point["method"], point["steps"])
        axes.plot(*place, **look(name, colours, linestyle="", clip_on=False))
        if place != (rate, delay):
            axes.annotate("off scale", place, (6, -9), textcoords="offset points", size=8, color="#555555")
    rates, delays = task.reference["tradeoff"]
    if rates:
        axes.plot(rates, delays, **_LEAST_DELAY)
    axes.set(xscale="log", xlim=(left, 1), ylim=(0, top), xlabel="false-alarm rate", ylabel="mean delay")
    axes.set_title("Delay against false alarms")
    axes.xaxis.set_major_formatter(percentages())


def profile_figure(rows: Sequence[Row], colours: Colours) -> Figure | None:
    """For each learner with enough runs, the share of them that score above each level. They have one budget."""
    learners = scores([{**row, "method": label(row)} for row in rows if is_learner(row)])
    learners = {method: tasks for method, tasks in learners.items() if sum(map(len, tasks)) >= MIN_PROFILE_RUNS}
    if not learners:
        return None
    baselines = scores([row for row in rows if row["method"] in CHIEF_BASELINES])
    baselines = {method: tasks for method, tasks in baselines.items() if len(tasks) == len(baselines["timer"])}
    figure = Figure((10, 2.8), layout="constrained")
    axes = figure.subplots()
    # The scores of good runs crowd under 1, so the axis counts nines: 0.9, 0.99, 0.999. It starts at a score of -1.
    nines = np.linspace(-np.log10(2), 3, 200)
    for method, tasks in (learners | baselines).items():
        share, low, high = profile(tasks, 1 - 10**-nines)
        axes.plot(nines, share, **look(method, colours, markevery=0.15, markersize=4))
        axes.fill_between(nines, low, high, color=colours[method], alpha=BAND_OPACITY, linewidth=0)
    axes.set_xticks([nines[0], 0, 1, 2, 3], ["−1", "0 (timer)", "0.9", "0.99", "0.999"])
    axes.set(xlim=(nines[0], nines[-1]), ylim=(-0.02, 1.02), xlabel="score", ylabel="share of runs above it")
    steps = next(row["steps"] for row in rows if is_learner(row))
    axes.set_title(f"Performance profile after {steps:,} steps, with bands from resampling the seeds")
    legend_beside(axes)
    return figure
