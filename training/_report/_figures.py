"""The figures of the report. They use no pyplot, so they leave a user's own plots and backend alone."""

import itertools
import re
import string
from collections.abc import Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import EngFormatter, LogLocator

from anticq_gym._support._style import short
from anticq_gym.baselines import BASELINES
from anticq_gym.model._nudge import FIRST_NUDGE, STOP, WAIT
from anticq_gym.solvers._scoring._evaluation import share_at_limit
from anticq_gym.tasks._registry import RUNGS
from anticq_gym.training._report._ranking import MIN_SEEDS, SOLVED
from anticq_gym.training._report._rows import Row, TaskResults, grouped, label
from anticq_gym.training._report._tables import with_budget

Looks = dict[str, dict[str, Any]]
"""By a method's label, its keywords for `plot`."""

COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#999933"]
_MARKERS = "osD^vPX"
"""There are eight colours and seven shapes, so no two of 56 learners look alike."""
_BUDGET_LINES = ["-", "--", "-."]
_BASELINE_COLOURS = ["black", "#999999", "#b2182b", "#3c6e47", "#8c8c3c", "#5e4fa2", "#a6761d", "#555555"]
_NUDGE_COLOURS = [*reversed(COLOURS), "#f0e442", "#44aa99", "#aa4499", "#332288", "#ddcc77", "#117733"]
CHIEF_BASELINES = ("best-threshold", "shiryaev", "never-nudge", "last-8", "anticipation-blind", "one-kind", "timer")
"""Those that a figure about the learners has room for."""
LEAST_REGRET = 1e-4
"""A logarithmic axis has no zero, so smaller relative regrets are drawn at this."""
SPREAD = 0.15
"""The learners on a rung are drawn up to this far to either side of it, so that their intervals stay apart."""
WIDE_RANGE = 30
"""In a sweep, values that differ by a larger factor get a logarithmic axis. A trapped detector can cost hundreds."""
_PARAMETER = re.compile(r"(?<=[( ])(?P<name>\w+)=(?P<value>[^,()\[\]]+)(?=[,)])")
"""In a task's name, such as Deadline(beta=0.5, naive=true)."""
MAX_BINS = 4
ROW_FILLED, STRIPE_FILLED = 0.8, 0.88
"""In a map of actions, the rest is the gap between two methods, and between two seeds of one."""


def looks_of(rows: Sequence[Row]) -> Looks:
    """A learner's line and marks are solid, and a baseline's are not."""
    learners, looks = sorted({label(row) for row in rows if row["steps"]}), {}
    dotted = {"markerfacecolor": "none", "linestyle": ":", "linewidth": 1}
    for names, colours, style in ((BASELINES, _BASELINE_COLOURS, dotted), (learners, COLOURS, {"zorder": 3})):
        for name, colour, marker in zip(names, itertools.cycle(colours), itertools.cycle(_MARKERS)):
            looks[name] = {"label": short(name), "color": colour, "marker": marker, "markersize": 5, **style}
    return looks


def _regret_tick(regret: float, _: Any) -> str:
    return f"{'≤' if regret <= 1.01 * LEAST_REGRET else ''}{100 * regret:,g}%"


def _add_legend(figure: Figure) -> None:
    """One for all panels, with each name once."""
    handles = {handle.get_label(): handle for axes in figure.axes for handle in axes.get_legend_handles_labels()[0]}
    figure.legend(handles=list(handles.values()), loc="outside right center", handlelength=3, labelspacing=0.3)


def ladder_figure(summaries: Sequence[Row], steps: int, rungs: Mapping[str, Any], looks: Looks) -> Figure | None:
    """A panel for each ladder on which learners with this budget have run on two rungs, if there is any.

    The summaries are of one kind of task, and `rungs` has each task's rung.
    """
    learners = grouped((each for each in summaries if each["steps"] == steps and each["ranked"]), itemgetter("method"))
    baselines = grouped((each for each in summaries if each["method"] in CHIEF_BASELINES), itemgetter("method"))
    climbed = {rungs[each["task"]] for own in learners.values() for each in own}
    ladders = grouped(RUNGS, lambda rung: rung.rstrip(string.digits))
    if not (ladders := {name: own for name, own in ladders.items() if len(climbed.intersection(own)) > 1}):
        return None
    offsets = dict(zip(learners, np.linspace(-SPREAD, SPREAD, len(learners) + 2)[1:-1], strict=True))
    figure = Figure((min(4 + 2.4 * len(ladders), 11), 3.2), layout="constrained")
    panels = figure.subplots(1, len(ladders), sharey=True, squeeze=False)[0]
    for axes, (name, ladder) in zip(panels, ladders.items(), strict=True):
        for method, own in (learners | baselines).items():
            on_ladder = [each for each in own if rungs[each["task"]] in ladder]
            places = {ladder.index(rungs[each["task"]]) + offsets.get(method, 0): each for each in on_ladder}
            ceiling = {"label": f"ceiling of {short(method)}", "linestyle": "--", "markerfacecolor": "white"}
            _draw_climb(axes, {place: each["estimate"] for place, each in places.items()}, looks[method])
            _draw_climb(
                axes, {place + SPREAD: each["ceiling"] for place, each in places.items()}, looks[method] | ceiling
            )
        axes.axhspan(0, SOLVED, color="#e3f4ec", linewidth=0, zorder=0, label=f"within {SOLVED:.0%}")
        axes.set(yscale="log", xlim=(-0.3, len(ladder) - 0.6), title=name, xlabel="rung")
        axes.set_xticks(range(len(ladder)), [rung.removeprefix(name) for rung in ladder])
        axes.minorticks_off()
    tasks = "Memory" if summaries[0]["observation"] == "memory" else "belief"
    panels[0].set(
        ylim=(LEAST_REGRET / 2, None), ylabel=f"median relative regret on the\n{tasks} tasks, {steps:,} steps"
    )
    panels[0].yaxis.set_major_formatter(_regret_tick)
    _add_legend(figure)
    return figure


def _draw_climb(axes: Axes, estimates: dict[float, Any], look: Row) -> None:
    """The medians by their place, with the intervals of those that have one."""
    if known := {place: estimate for place, estimate in sorted(estimates.items()) if estimate}:
        axes.plot(list(known), [max(each.median, LEAST_REGRET) for each in known.values()], **look)
    for place, each in known.items():
        if each.seeds >= MIN_SEEDS:
            axes.vlines(place, *np.maximum([each.low, each.high], LEAST_REGRET), color=look["color"], linewidth=0.8)


def sweep_figures(summaries: Sequence[Row], looks: Looks) -> list[Figure]:
    """A figure of the costs for each group of tasks whose names differ only in the value of one parameter."""
    sweeps: dict[tuple[str, str], dict[str, list[Row]]] = {}
    for task, own in grouped(summaries, itemgetter("task")).items():
        for found in _PARAMETER.finditer(task):
            others = task[: found.start()] + task[found.end() :]
            title = others.replace("(, ", "(").replace(", , ", ", ").replace(", )", ")").removesuffix("()")
            sweeps.setdefault((title, found["name"]), {})[found["value"]] = own
    return [_sweep_figure(*names, by_value, looks) for names, by_value in sweeps.items() if len(by_value) > 1]


def _sweep_figure(title: str, parameter: str, by_value: dict[str, list[Row]], looks: Looks) -> Figure:
    figure = Figure((7.5, 3.6), layout="constrained")
    axes = figure.subplots()
    try:
        places = {value: float(value) for value in by_value}
        axes.set_xscale(_scale(list(places.values())))
    except ValueError:  # Words, such as true and false.
        places = {value: float(place) for place, value in enumerate(by_value)}
        axes.set_xticks(list(places.values()), map(short, places))
    points: list[Row] = [
        each | {"place": places[value]} for value in sorted(places, key=places.__getitem__) for each in by_value[value]
    ]
    budgets = sorted({each["steps"] for each in points} - {None}, reverse=True)
    for (method, steps), own in grouped(points, itemgetter("method", "steps")).items():
        look: Row = looks[method] | {"label": with_budget(short(method), steps, set(budgets))}
        if method == "optimal":
            look |= {"linestyle": "-", "linewidth": 2}
        elif steps:
            look |= {"linestyle": _BUDGET_LINES[budgets.index(steps) % len(_BUDGET_LINES)]}
        axes.plot([each["place"] for each in own], [each["cost"] for each in own], **look)
        for each in own:
            if each["estimate"].seeds >= MIN_SEEDS:
                ends = (1 + np.array([each["estimate"].low, each["estimate"].high])) * (each["cost"] - each["regret"])
                axes.vlines(each["place"], *ends, color=look["color"], linewidth=0.8)
    if trapped := [(each["place"], each["cost"]) for each in points if share_at_limit(each["estimate"].at_limit)]:
        values, costs = np.transpose(trapped)
        axes.scatter(values, costs, s=130, facecolor="none", edgecolor="black", label="ran to the step limit")
    axes.set(
        title=short(title), xlabel=parameter, ylabel="expected cost", yscale=_scale([each["cost"] for each in points])
    )
    _add_legend(figure)
    return figure


def _scale(values: Sequence[float]) -> str:
    return "log" if 0 < WIDE_RANGE * min(values) < max(values) else "linear"


def training_figure(task: TaskResults, looks: Looks) -> Figure | None:
    """The learning curves, if any run has one."""

    def regret(cost: Any) -> Any:
        return np.maximum((np.array(cost) - task.optimal) / (task.optimal or 1), LEAST_REGRET)

    if not any(len(run["curve"]) > 1 for run in task.runs):
        return None
    figure = Figure((7.5, 3.3), layout="constrained")
    axes = figure.subplots()
    for (method, _), runs in task.learners().items():
        curves = [np.array(run["curve"]).T for run in runs]
        steps = max(curves, key=lambda curve: curve.shape[1])[0]
        regrets = np.array([np.interp(steps, curve[0], regret(curve[1])) for curve in curves])
        axes.plot(steps, np.median(regrets, axis=0), **looks[method])
        axes.fill_between(steps, regrets.min(0), regrets.max(0), color=looks[method]["color"], alpha=0.13, linewidth=0)
    for method in CHIEF_BASELINES:
        if result := task.reference["results"].get(method):
            axes.axhline(regret(result["cost"]), clip_on=False, **looks[method])
    axes.set(xscale="log", yscale="log", xlabel="training steps", ylabel="relative regret")
    axes.set_title("Learning: median and range over seeds")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    axes.yaxis.set_major_formatter(_regret_tick)
    axes.minorticks_off()
    _add_legend(figure)
    return figure


def _action(action: int) -> tuple[str, str]:
    """Its name and its colour."""
    plain = {WAIT: ("wait", "#e4e4e4"), STOP: ("stop", "#444444")}
    return plain.get(action) or (f"nudge (action {action})", _NUDGE_COLOURS[action - FIRST_NUDGE])


def policy_figure(task: TaskResults) -> Figure | None:
    """A stripe of actions by belief for the optimum and each run that has one, in a few of the physical bins."""
    if not (optimal := task.reference["results"]["optimal"].get("regions")):  # A family has no one optimal policy.
        return None
    regions, actions = {"optimal": [optimal]}, set()
    for (method, steps), runs in task.learners().items():
        if known := [run["result"]["regions"] for run in runs if run["result"].get("regions")]:
            regions[with_budget(method, steps, task.budgets)] = known
    bins = np.unique(np.linspace(0, len(optimal) - 1, MAX_BINS).round().astype(int)).tolist()
    figure = Figure((10, 0.9 + 0.42 * len(regions)), layout="constrained")
    for axes, bin in zip(figure.subplots(1, len(bins), sharey=True, squeeze=False)[0], bins, strict=True):
        for row, by_seed in enumerate(regions.values()):
            pitch = ROW_FILLED / len(by_seed)
            for index, by_bin in enumerate(by_seed):
                stripe = row - ROW_FILLED / 2 + index * pitch, STRIPE_FILLED * pitch
                for low, high, action in by_bin[bin]:
                    axes.broken_barh([(low, high - low)], stripe, color=_action(action)[1], linewidth=0)
                    actions.add(action)
        axes.set_yticks(range(len(regions)), map(short, regions))
        axes.set(xlim=(0, 1), ylim=(len(regions) - 0.5, -0.5), xlabel="belief in a change")
        axes.set_title("Actions" + f" in bin {bin}" * (len(optimal) > 1))
    handles = [Patch(label=name, color=colour) for name, colour in map(_action, sorted(actions))]
    figure.legend(handles=handles, loc="outside right center", ncols=1 + len(handles) // 5)
    return figure
