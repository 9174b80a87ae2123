"""The drawer of episodes. Each row has a belief, the events under it, and perhaps where several policies stopped."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from anticq_gym._support._checks import Floats, Integers

INK, FAINT, BELIEF, ALARM, CHANGE = "#222222", "#cccccc", "#0072b2", "#d55e00", "#009e73"
HERD, STOPPING, THRESHOLD = "#fdebc8", "#e4e4ee", "#8888a0"

PIXELS_PER_INCH = 100
LINE, GAP, HEADING, RIGHT_MARGIN, LETTER_WIDTH, LEGEND_ENTRY = 18, 8, 34, 24, 8, 170
"""In pixels. A line of text is so high, and room for a label is reckoned from the width of a letter."""
EVENT_SHARE = 0.28
"""Of a row's height. The belief has the rest."""
NEARLY_SURE, LEAST_BELIEF = 0.98, 1e-3
"""A higher threshold could not be told from 1, so the belief is then drawn as log-odds, from this least value."""


class Mark(NamedTuple):
    """Something that happened at some steps, with its name and its colour."""

    label: str
    colour: str
    steps: Sequence[Any]


@dataclasses.dataclass
class Row:
    """One episode, or one stream of it.

    Attributes:
        view: The first and the last step that the row has room for.
        steps: The steps that are drawn, in order. A long log may leave some out.
        beliefs: The belief after each of them.
        events: The action in each of them, or the signal if there are no `action_names`. Step 0 has NaN.
        second_actions: Any but 0 makes the event's dot hollow.
        stopping_sets: The intervals of the belief in which to stop, for each bin of the physical state.
        bins: The bin at each step, where there are several.
        herding: The steps in which the agent's actions told nothing.
        change: The step at which the change came, if that is known.
        moments: Alarms and the like, as upright lines.
        nudges: The steps in which each nudge was used.
        stops: For each of several policies, where its runs stopped. A run that never did has None.
    """

    title: str
    view: tuple[int, int]
    steps: Integers
    beliefs: Floats
    events: Floats
    action_names: Sequence[str]
    second_actions: Any = 0
    stopping_sets: Sequence[Sequence[Sequence[float]]] = ()
    bins: Any = 0
    herding: Sequence[int] = ()
    change: int | None = None
    moments: Sequence[Mark] = ()
    nudges: Sequence[Mark] = ()
    stops: Sequence[Mark] = ()


def draw(heading: str, rows: Sequence[Row], width: int, row_height: int) -> Figure:
    """Draw the rows under one another. `row_height` is the pixels that a row's belief and events share.

    The picture's size depends on the rows' titles and `stops` alone, so that the frames of a video are alike.
    """
    heights = [LINE * (bool(row.title) + len(row.stops) + 1) + row_height + GAP for row in rows]
    height = HEADING + sum(heights) + 2 * LINE
    figure = Figure((width / PIXELS_PER_INCH, height / PIXELS_PER_INCH), PIXELS_PER_INCH)
    figure.text(0.5, 1 - HEADING / 2 / height, heading, ha="center", va="center", size="large")
    drawers = [_RowDrawer(figure.add_axes((0, 0, 1, 1)), row, row_height) for row in rows]
    left = 2 * GAP + LETTER_WIDTH * max(len(label) for drawer in drawers for label in drawer.levels.values())
    legend: dict[str, Any] = {}
    for drawer, top in zip(drawers, height - HEADING - np.cumsum([0, *heights]), strict=False):
        own_height, top = np.ptp(drawer.axes.get_ylim()), top - LINE * bool(drawer.row.title)
        box = np.array([left, top - own_height, width - left - RIGHT_MARGIN, own_height])
        drawer.axes.set_position(tuple(box / [width, height, width, height]))
        handles, labels = drawer.axes.get_legend_handles_labels()
        legend.update(zip(labels, handles, strict=True))
    if legend:
        columns = width // LEGEND_ENTRY
        figure.legend(legend.values(), list(legend), loc="lower center", ncols=columns, borderpad=0, labelspacing=0.2)
    return figure


class _RowDrawer:
    """Draws a row into `axes`. Heights are pixels: the belief is above 0, and the events and the stops are below.

    Attributes:
        levels: The labels on the left, by their height.
    """

    def __init__(self, axes: Axes, row: Row, height: int) -> None:
        self.axes, self.row = axes, row
        self._top, self._bottom = (1 - EVENT_SHARE) * height - GAP, -EVENT_SHARE * height - GAP
        self._thresholds = sorted({low for own in row.stopping_sets for low, _ in own if low < 1})
        self._surest = 1.0
        if max(self._thresholds, default=0) > NEARLY_SURE:
            self._surest = 1 - 10.0 ** max(math.floor(math.log10(1 - self._thresholds[-1]) - 0.5), -15)
        ticks = [0 if self._surest == 1 else 0.01, 0.5, self._surest]
        self.levels = {float(self._y(each)): f"{'belief ' * (each == 0.5)}{each:.15g}" for each in ticks}
        axes.set(xlim=row.view, ylim=(self._bottom - LINE * len(row.stops), self._top))
        self._shade(Mark("agents herd", HERD, row.herding), self._bottom, self._top)
        self._draw_stopping_set()
        for nudge in row.nudges:
            self._shade(nudge, -GAP, -2)
        self._draw_moments()
        beliefs = self._y(row.beliefs)
        axes.plot(row.steps, beliefs, "-", row.steps[-1:], beliefs[-1:], ".", color=BELIEF, clip_on=False)
        self._draw_events()
        axes.hlines(list(self.levels), *row.view, FAINT, linewidth=0.7, zorder=1.5, clip_on=False)
        self._draw_stops()
        self._draw_labels()

    def _y(self, beliefs: Any) -> Any:
        if self._surest == 1:
            return np.asarray(beliefs, float) * self._top
        clipped = np.clip(beliefs, LEAST_BELIEF, self._surest)
        low, high, own = (np.log(each / (1 - each)) for each in (LEAST_BELIEF, self._surest, clipped))
        return (own - low) / (high - low) * self._top

    def _shade(self, mark: Mark, bottom: float, top: float) -> None:
        if spans := list(_runs(mark.steps)):
            self.axes.broken_barh(spans, (bottom, top - bottom), facecolor=mark.colour, label=mark.label)

    def _draw_stopping_set(self) -> None:
        row, thresholds = self.row, self._thresholds
        label = f"threshold {_digits(thresholds[0])}" if len(thresholds) == 1 else "stopping set"
        for bin, intervals in enumerate(row.stopping_sets):
            spans: list[tuple[float, int]] = [(row.view[0], row.view[1] - row.view[0])]
            if len(row.stopping_sets) > 1:
                spans = list(_runs(row.steps[row.bins == bin]))
            for low, high in map(self._y, intervals if spans else ()):
                self.axes.broken_barh(spans, (low, high - low), facecolor=STOPPING, label=label)
                self.axes.broken_barh(spans, (low - 0.5, 1), facecolor=THRESHOLD)

    def _draw_moments(self) -> None:
        """Of the lines in one step, each is wider than those on top of it, so that all can be seen."""
        row, bottom = self.row, self.axes.get_ylim()[0] if self.row.stops else -3
        marks = [Mark("true change", CHANGE, [] if row.change is None else [row.change]), *row.moments]
        for index, (label, colour, steps) in enumerate(marks):
            for step in (each for each in steps if row.view[0] <= each <= row.view[1]):
                width = 2 + 3 * sum(step in later.steps for later in marks[index + 1 :])
                self.axes.vlines(step, bottom, self._top + 3, colour, label=label, linewidth=width, clip_on=False)

    def _draw_events(self) -> None:
        row, height = self.row, -GAP - self._bottom
        acted = ~np.isnan(row.events)
        if names := row.action_names:
            low, high, every = -0.5, len(names) - 0.5, math.ceil(len(names) * (LINE - GAP) / height)
            levels = {float(action): names[action] for action in range(0, len(names), every)}
        else:
            least, most = (row.events[acted].min(), row.events[acted].max()) if acted.any() else (0.0, 0.0)
            margin = (most - least) / 8 or 1.0
            low, high = least - margin, most + margin
            levels = {least: f"{least:.3g}", most: f"{most:.3g}"} if height >= 3 * LINE else {}
            levels[(low + high) / 2] = "signal"
        ys, level_ys = (np.interp(each, (low, high), (self._bottom, -GAP)) for each in (row.events, list(levels)))
        self.levels.update(zip(level_ys, levels.values(), strict=True))
        size = np.clip(300 / max(row.view[1] - row.view[0], 1), 1.5, min(height / 6, 5))
        hollow = acted & (row.second_actions != 0)
        for chosen, fill, label in ((acted & ~hollow, INK, ""), (hollow, "white", "second action not 0")):
            if chosen.any():
                self.axes.plot(row.steps[chosen], ys[chosen], "o", color=INK, mfc=fill, markersize=size, label=label)

    def _draw_stops(self) -> None:
        """A line for as long as each run waited. It ends in a dot, or runs out of the picture."""
        row = self.row
        for index, (label, colour, stops) in enumerate(row.stops):
            middle = self._bottom - LINE * (index + 0.5)
            self.levels[middle] = label
            for stop, y in zip(stops, middle + LINE * np.linspace(0.5, -0.5, len(stops) + 2)[1:-1], strict=True):
                ends = [row.view[0], 2 * row.view[1] + 1 if stop is None else stop]
                self.axes.plot(ends, [y, y], ".-", color=colour, linewidth=0.8, markevery=[1])
                if len(stops) == 1 and stop is not None and stop <= row.view[1]:
                    verdict = "false alarm" if row.change is None or stop < row.change else f"delay {stop - row.change}"
                    self._text(stop, y, verdict, GAP, "left")

    def _draw_labels(self) -> None:
        """The title, the levels and the steps."""
        axes, (first, last), (bottom, top) = self.axes, self.row.view, self.axes.get_ylim()
        axes.set_axis_off()
        axes.text(first, top + GAP / 2, self.row.title, va="bottom")
        for y, label in self.levels.items():
            self._text(first, y, label, -GAP, "right")
        self._text(first, bottom - LINE / 2, "step", -2 * GAP, "right")
        for step in MaxNLocator(8, integer=True, steps=[1, 2, 5]).tick_values(first, last):
            if first <= step <= last:
                self._text(step, bottom - LINE / 2, f"{step:.0f}", 0, "center")

    def _text(self, step: float, y: float, words: str, shift: int, align: Any) -> None:
        shifted = offset_copy(self.axes.transData, self.axes.get_figure(), shift / PIXELS_PER_INCH)  # type: ignore[arg-type]
        self.axes.text(step, y, words, ha=align, va="center", transform=shifted)


def _runs(steps: Any) -> Iterator[tuple[float, int]]:
    """The left edge and the length of each run of consecutive steps."""
    for run in np.split(np.asarray(steps), np.flatnonzero(np.diff(steps) != 1) + 1):
        if len(run):
            yield run[0] - 0.5, len(run)


def _digits(belief: float) -> str:
    """With enough digits to tell it from 1."""
    return f"{belief:.{max(3, 2 - int(np.log10(max(1 - belief, 1e-15))))}g}"
