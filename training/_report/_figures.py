"""The report's figures. They use no pyplot, so they leave a user's own plots and backend alone."""

import base64
import io
import itertools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from anticq_gym._support._style import short
from anticq_gym.baselines._names import BASELINES
from anticq_gym.training._report._rows import Row, TaskResults, medians, scores
from anticq_gym.training._report._statistics import profile

_PALETTE = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#999933"]
_MARKERS = dict(zip(BASELINES, "*Dsv^PXd<>h", strict=True))
_DASHES = dict(zip(BASELINES, itertools.cycle(["--", "-.", (0, (8, 2)), ":"])))
LEAST_REGRET = 1e-5
Colours = dict[str, str]


def colours_of(tasks: Sequence[TaskResults]) -> Colours:
    learners = sorted({method for task in tasks for method in task.runs})
    return {
        **dict.fromkeys(BASELINES, "#777777"),
        "optimal": "black",
        **{"last-1": "#dcc39b", "last-3": "#b99560", "last-8": "#7d5a26"},
        **dict(zip(learners, itertools.cycle(_PALETTE))),
    }


def as_data_uri(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # The browser draws the text, with its own fonts.
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _legend(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))


def draw_stopping_sets(axes: Axes, task: TaskResults, colours: Colours, bin: int) -> None:
    """The optimal stopping set, and under it a stripe for each learner's every seed."""
    rows = {"optimal": [task.reference["results"]["optimal"]["stopping_sets"]]}
    for method, runs in task.runs.items():
        if learned := [run["result"]["stopping_sets"] for run in runs if run["result"]["stopping_sets"]]:
            rows[method] = learned
    for row, (method, by_seed) in enumerate(rows.items()):
        height = 0.8 / len(by_seed)
        for index, sets in enumerate(by_seed):
            spans = [(low, high - low) for low, high in sets[bin]]
            stripe = (row - 0.4 + index * height, 0.88 * height)
            axes.broken_barh([(0, 1)], stripe, color="#f1f1f1", linewidth=0)
            axes.broken_barh(spans, stripe, color=colours[method], linewidth=0)
    axes.set_yticks(range(len(rows)), [short(method) for method in rows])
    axes.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="belief in a change")


def stopping_figure(task: TaskResults, colours: Colours) -> Figure:
    """The value function above the stopping sets, for up to four of the bins."""
    curves = task.reference["value"]
    bins = np.unique(np.linspace(0, len(curves) - 1, 4).round().astype(int)).tolist()
    rows = 1 + sum(any(run["result"]["stopping_sets"] for run in runs) for runs in task.runs.values())
    figure = Figure((10, 2.8 + 0.42 * rows), layout="constrained")
    grid = figure.subplots(2, len(bins), sharex=True, sharey="row", squeeze=False, height_ratios=[1.9, 0.42 * rows])
    for (top, bottom), bin in zip(grid.T, bins, strict=True):
        top.plot(*curves[bin], color="black", linewidth=1.2)
        top.set_title("Value function" + f", bin {bin}" * (len(curves) > 1))
        draw_stopping_sets(bottom, task, colours, bin)
        bottom.set_title("Stopping sets, by seed" if rows > 1 else "Stopping set")
    grid[0, 0].set(ylabel="optimal cost", ylim=(0, None))
    return figure


def spread_figure(task: TaskResults, colours: Colours) -> Figure:
    """For a family: each method's problems, from its best to its worst."""
    figure = Figure((10, 2.8), layout="constrained")
    axes = figure.subplots()
    results = {
        **{name: [result] for name, result in task.reference["results"].items()},
        **{name: [run["result"] for run in runs] for name, runs in task.runs.items()},
    }
    for method, by_seed in results.items():
        if spreads := [np.sort(result["problem_regrets"]) for result in by_seed if result.get("problem_regrets")]:
            middle = np.maximum(np.median(spreads, axis=0), 1e-4)
            look: Any = {"color": colours[method], "linestyle": _DASHES.get(method, "-"), "label": short(method)}
            axes.plot(np.linspace(0, 1, len(middle)), middle, **look)
    axes.set(yscale="log", xlim=(0, 1), xlabel="share of the unseen problems", ylabel="relative regret")
    axes.set_title("How the regret spreads over the problems")
    axes.yaxis.set_major_formatter(percentages(1e-4))
    _legend(axes)
    return figure


def percentages(least: float) -> FuncFormatter:
    return FuncFormatter(lambda share, _: f"{'≤' * int(share <= 1.01 * least)}{100 * share:,g}%")


def training_figure(task: TaskResults, colours: Colours) -> Figure:
    figure = Figure((10, 3.2), layout="constrained")
    curves, tradeoff = figure.subplots(1, 2)
    _draw_curves(curves, task, colours)
    _draw_tradeoff(tradeoff, task, colours)
    return figure


def _draw_curves(axes: Axes, task: TaskResults, colours: Colours) -> None:
    def regret(cost: Any) -> Any:
        return np.maximum((np.array(cost) - task.optimal) / (task.optimal or 1), LEAST_REGRET)

    for method, runs in task.runs.items():
        curves = [np.array(run["curve"]).T for run in runs]
        steps = max(curves, key=lambda curve: curve.shape[1])[0]
        regrets = np.array([np.interp(steps, curve[0], regret(curve[1])) for curve in curves])
        axes.plot(steps, np.median(regrets, axis=0), "o-", markersize=3, color=colours[method], label=short(method))
        axes.fill_between(
            steps, regrets.min(axis=0), regrets.max(axis=0), color=colours[method], alpha=0.13, linewidth=0
        )
    for method, dashes in (("best-threshold", "--"), ("shiryaev", "--"), ("timer", ":")):
        if result := task.reference["results"].get(method):
            axes.axhline(regret(result["cost"]), color=colours[method], linestyle=dashes, linewidth=1, label=method)
    axes.set(
        yscale="log",
        xscale="log",
        ylim=(LEAST_REGRET / 2, None),
        xlabel="training steps",
        ylabel="relative regret",
    )
    axes.set_title("Learning: median and range over seeds")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda steps, _: f"{steps / 1000:,g}k"))
    axes.yaxis.set_major_formatter(percentages(LEAST_REGRET))
    axes.minorticks_off()
    _legend(axes)


def _draw_tradeoff(axes: Axes, task: TaskResults, colours: Colours) -> None:
    rates, delays = task.reference["tradeoff"]
    if rates:
        axes.plot(rates, delays, color="black", linewidth=1, label="least possible")
    points = medians(task.rows())
    top = 1.5 * max(0.1, *(point["delay"] for point in points if point["method"] in BASELINES))
    for point in points:
        method = point["method"]
        colour, off_scale = colours[method], point["delay"] > top
        look: Any = {
            "marker": _MARKERS.get(method, "o"),
            "markersize": 12 if method == "optimal" else 6,
            "markerfacecolor": "none" if method in BASELINES else colour,
        }
        axes.plot(
            point["false_alarm_rate"],
            min(point["delay"], top),
            linestyle="",
            color=colour,
            clip_on=False,
            label=short(method) + " (off scale)" * off_scale,
            **look,
        )
    axes.set(
        xlim=(0, 1),
        ylim=(0, top),
        xlabel="false-alarm rate",
        ylabel="mean delay",
        title="Delay against false alarms",
    )
    _legend(axes)


def profile_figure(rows: Sequence[Row], colours: Colours) -> Figure:
    figure = Figure((10, 2.8), layout="constrained")
    axes = figure.subplots()
    nines = np.linspace(-np.log10(2), 3, 200)  # The scores of good runs crowd under 1.
    for method, tasks in scores(rows).items():
        share, low, high = profile(tasks, 1 - 10**-nines)
        axes.plot(nines, share, color=colours[method], linestyle=_DASHES.get(method, "-"), label=short(method))
        axes.fill_between(nines, low, high, color=colours[method], alpha=0.13, linewidth=0)
    axes.set_xticks([nines[0], 0, 1, 2, 3], ["−1", "0 (timer)", "0.9", "0.99", "0.999"])
    axes.set(xlim=(nines[0], 3), ylim=(-0.02, 1.02), xlabel="score", ylabel="share of runs above it")
    axes.set_title("Performance profile, with 95% bands")
    _legend(axes)
    return figure
