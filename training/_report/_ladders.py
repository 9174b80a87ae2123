"""Figures of regret by rung: the learners on each ladder, and one learner beside its ceiling."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from anticq_gym._support._style import short
from anticq_gym._support._text import printable
from anticq_gym.tasks._tiers import RUNGS
from anticq_gym.training._report._figures import LEAST_REGRET
from anticq_gym.training._report._marks import CHIEF_BASELINES, Colours, legend_beside, look, percentages
from anticq_gym.training._report._ranking import SOLVED
from anticq_gym.training._report._rows import Row
from anticq_gym.training._report._sheets import points, short_name
from anticq_gym.training._report._statistics import Estimate

_QUESTIONS = {
    "Whisper": "long memory",
    "Contrarian": "tracking a state",
    "Crowd": "unseen problems",
    "Nudge": "gathering information",
    "Streams": "many beliefs",
}
MIN_RUNGS = 2
FLOOR = LEAST_REGRET / 3
SPREAD = 0.15
"""The learners on a rung are drawn up to this far to either side of it, so that their intervals stay apart."""
SOLVED_COLOUR, SOLVED_TEXT = "#e3f4ec", "#2a7f5a"

BAR_HEIGHT = 0.7
_CEILING: Row = {"facecolor": "#e69f00", "label": "the ceiling loses, shown the belief"}
_MEMORY_ADDS: Row = {"facecolor": "#56b4e9", "label": "memory adds"}
_MEMORY_SAVES: Row = {"facecolor": "white", "edgecolor": "#e69f00", "hatch": "////", "label": "memory adds less than 0"}
_WHOLE_INTERVAL: Row = {"color": "#003f66", "linewidth": 1.2, "label": "interval of the whole"}
_CEILING_INTERVAL: Row = {"color": "#7a3d00", "linewidth": 1.2, "label": "interval of the ceiling"}


def ladder_figure(summaries: Sequence[Row], rungs: Mapping[str, str | None], colours: Colours) -> Figure | None:
    """A panel for each ladder on which learners have run on enough rungs to draw a line, or None if there is none.

    The learners in `summaries` have one budget. `rungs` has each task's rung.
    """
    climbed = {rungs[summary["task"]] for summary in summaries if summary["steps"]}
    ladders = {name: [rung for rung in RUNGS if rung.startswith(name)] for name in _QUESTIONS}
    ladders = {name: own for name, own in ladders.items() if len(climbed.intersection(own)) >= MIN_RUNGS}
    if not ladders:
        return None
    learners = list(dict.fromkeys(summary["method"] for summary in summaries if summary["steps"]))
    offsets = dict(zip(learners, np.linspace(-SPREAD, SPREAD, len(learners) + 2)[1:-1], strict=True))
    offsets |= dict.fromkeys(CHIEF_BASELINES, 0)
    figure = Figure((min(3 + 2.6 * len(ladders), 11), 3.2), layout="constrained")
    panels = figure.subplots(1, len(ladders), sharey=True, squeeze=False)[0]
    lines: dict[str, Any] = {}
    for axes, (name, own) in zip(panels, ladders.items(), strict=True):
        for method, offset in offsets.items():
            found = {rungs[each["task"]]: each["estimate"] for each in summaries if each["method"] == method}
            if by_place := {place + offset: found[rung] for place, rung in enumerate(own) if rung in found}:
                lines[method] = _draw_climb(axes, by_place, look(method, colours, markersize=5))
        axes.axhspan(FLOOR, SOLVED, color=SOLVED_COLOUR, linewidth=0, zorder=0)
        axes.set(yscale="log", xlim=(-0.3, len(own) - 0.7), title=f"{name}:\n{_QUESTIONS[name]}", xlabel="rung")
        axes.set_xticks(range(len(own)), [rung.removeprefix(name) for rung in own])
        axes.minorticks_off()
    steps = next(summary["steps"] for summary in summaries if summary["steps"])
    panels[0].set(ylim=(FLOOR, None), ylabel=f"median relative regret\nafter {steps:,} steps")
    panels[0].yaxis.set_major_formatter(percentages(LEAST_REGRET))
    solved = Patch(color=SOLVED_COLOUR, label=f"solved: within {SOLVED:.0%}")
    legend_beside(panels[-1], [*(lines[method] for method in offsets if method in lines), solved])
    return figure


def _draw_climb(axes: Axes, estimates: dict[float, Estimate], marks: Row) -> Line2D:
    for place, (_, low, high, seeds) in estimates.items():
        if seeds > 1:
            axes.vlines(place, max(low, LEAST_REGRET), max(high, LEAST_REGRET), color=marks["color"], linewidth=0.8)
    return axes.plot(list(estimates), [max(each.median, LEAST_REGRET) for each in estimates.values()], **marks)[0]


def ceiling_figure(learner: str, summaries: Sequence[Row]) -> Figure | None:
    """Each task's median regret, split into the ceiling's and the rest. The summaries are one learner's."""
    summaries = [each for each in summaries if np.isfinite([*each["estimate"], *each["ceiling"]]).all()]
    if not summaries:
        return None
    figure = Figure((10, 1.6 + 0.3 * len(summaries)), layout="constrained")
    axes = figure.subplots()
    sums = [_draw_split(axes, place, each["estimate"], each["ceiling"]) for place, each in enumerate(summaries)]
    most = max(2 * SOLVED, *(each[name].high for each in summaries for name in ("estimate", "ceiling")))
    axes.set_xscale("symlog", linthresh=SOLVED, linscale=0.5)
    axes.set_xticks([0, 0.01, SOLVED, 0.1, 0.3, 1, 3, 10, 100])
    axes.set(xlim=(0, 1.15 * most), ylim=(len(summaries) - 0.4, -0.6))
    axes.set_xlabel(f"median relative regret, on a logarithmic scale above {SOLVED:.0%}")
    axes.set_title(f"Where the regret comes from: {printable(learner)}", wrap=True)
    axes.xaxis.set_major_formatter(percentages(-1))
    axes.set_yticks(range(len(summaries)), [short(short_name(each["task"])) for each in summaries])
    figures = axes.secondary_yaxis("right")
    figures.set_ticks(range(len(summaries)), sums)
    figures.tick_params(length=0)
    figures.spines["right"].set_visible(False)
    axes.minorticks_off()
    solved = axes.axvline(SOLVED, color=SOLVED_TEXT, linestyle="--", linewidth=1, label=f"solved: within {SOLVED:.0%}")
    bars = [Patch(**each) for each in (_CEILING, _MEMORY_ADDS, _MEMORY_SAVES)]
    intervals = [Line2D([], [], **each) for each in (_CEILING_INTERVAL, _WHOLE_INTERVAL)]
    handles = [bars[0], intervals[0], bars[1], intervals[1], bars[2], solved]
    figure.legend(handles=handles, loc="outside lower center", ncols=3)
    return figure


def _draw_split(axes: Axes, place: int, whole: Estimate, ceiling: Estimate) -> str:
    """The filled bar always ends at the whole regret. Return the sum in figures."""
    added = whole.median - ceiling.median
    axes.barh(place, ceiling.median, BAR_HEIGHT, **_CEILING)
    axes.barh(place, added, BAR_HEIGHT, left=ceiling.median, **(_MEMORY_ADDS if added >= 0 else _MEMORY_SAVES))
    for estimate, shift, marks in ((ceiling, -1, _CEILING_INTERVAL), (whole, 1, _WHOLE_INTERVAL)):
        if estimate.seeds > 1:
            axes.plot([estimate.low, estimate.high], [place + shift * BAR_HEIGHT / 5] * 2, **marks)
    return f"{points(whole.median)}% ≈ {points(ceiling.median)} {'+' if added >= 0 else '−'} {points(abs(added))}"
