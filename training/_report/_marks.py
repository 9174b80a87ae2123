"""How each method and each action is drawn. Methods differ in shape as well as in colour."""

import itertools
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from anticq_gym._support._style import short
from anticq_gym.baselines._names import BASELINES
from anticq_gym.model._nudge import FIRST_NUDGE, STOP, WAIT
from anticq_gym.training._report._rows import Row, TaskResults, is_learner, label

Colours = dict[str, str]
"""By a method's label."""

# There are eight colours and seven shapes, so no two of 56 learners look alike.
_LEARNER_COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#882255", "#999933"]
_LEARNER_MARKERS = "osD^vPX"
_BASELINE_LOOKS: dict[str, tuple[str, str, Any]] = {
    "optimal": ("black", "*", "-"),
    "classical": ("#999999", "o", ":"),
    "timer": ("#555555", "x", ":"),
    "best-threshold": ("#5e4fa2", "s", "--"),
    "change-blind": ("#a6761d", "v", "-."),
    "anticipation-blind": ("#b2182b", "1", (0, (2, 2))),
    "shiryaev": ("#5e4fa2", "D", "--"),
    "cusum": ("#4d7c8a", "+", "-."),
    "shiryaev-roberts": ("#9e9ac8", "p", "-."),
    "last-1": ("#c9a66b", "<", (0, (1, 3))),
    "last-3": ("#a6761d", "^", (0, (4, 4))),
    "last-8": ("#6b4a16", ">", (0, (8, 2))),
    "never-nudge": ("#8c8c3c", "h", (0, (5, 1, 1, 1, 1, 1))),
    "fixed-way": ("#3c6e47", "d", (0, (3, 1))),
}
"""Colour, marker and dashes."""
CHIEF_BASELINES = ("best-threshold", "shiryaev", "never-nudge", "last-8", "anticipation-blind", "timer")
"""Those that a figure about the learners has room for."""
_NUDGE_COLOURS = [
    *("#e69f00", "#56b4e9", "#009e73", "#cc79a7", "#0072b2", "#d55e00", "#f0e442"),
    *("#882255", "#999933", "#44aa99", "#aa4499", "#332288", "#ddcc77", "#117733"),
]


def colours_of(tasks: Sequence[TaskResults], rows: Sequence[Row] = ()) -> Colours:
    """For the runs of `tasks`, and then for any other learners in `rows`."""
    own = sorted({method for task in tasks for method in task.runs})
    learners = dict.fromkeys([*own, *sorted({label(row) for row in rows if is_learner(row)})])
    baselines = {name: colour for name, (colour, _, _) in _BASELINE_LOOKS.items()}
    return dict(zip(learners, itertools.cycle(_LEARNER_COLOURS))) | baselines


def look(method: str, colours: Colours, **changes: Any) -> dict[str, Any]:
    """Keywords for `plot`, with any `changes`. A learner's line and marks are solid, and a baseline's are not."""
    common = {"color": colours[method], "label": short(method)}
    if method in BASELINES:
        _, marker, dashes = _BASELINE_LOOKS[method]
        size = 12 if method == "optimal" else 6
        shape = {"marker": marker, "markersize": size, "markerfacecolor": "none"}
        return common | shape | {"linestyle": dashes, "linewidth": 1} | changes
    marker = _LEARNER_MARKERS[list(colours).index(method) % len(_LEARNER_MARKERS)]
    return common | {"marker": marker, "markersize": 6, "linestyle": "-", "linewidth": 1.8, "zorder": 3} | changes


def action_colour(action: int) -> str:
    return {WAIT: "#e4e4e4", STOP: "#444444"}.get(action) or _NUDGE_COLOURS[action - FIRST_NUDGE]


def action_name(action: int) -> str:
    return {WAIT: "wait", STOP: "stop"}.get(action) or f"nudge (action {action})"


def legend_beside(axes: Axes, handles: Any = None) -> None:
    if handles := handles or axes.get_legend_handles_labels()[0]:
        axes.legend(handles=list(handles), loc="center left", bbox_to_anchor=(1, 0.5), handlelength=3)


def percentages(least: float = 0.0) -> FuncFormatter:
    """Tick labels for a share. Values under `least` are drawn at it, which its label says."""
    return FuncFormatter(lambda share, _: f"{'≤' if share <= 1.01 * least else ''}{100 * share:,g}%")
