"""The drawer of episodes. Each row has a belief, and the events under it.

All is placed in pixels, straight on the figure, so that the frames of a video have one size and one layout.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Affine2D
from numpy.typing import NDArray
from scipy.special import logit

from anticq_gym._support._checks import Floats, Integers

INK, FAINT, BELIEF, ALARM, CHANGE = "#222222", "#cccccc", "#0072b2", "#d55e00", "#009e73"
HERD, STOPPING, NUDGE = "#fdebc8", "#cfcfe2", "#cc79a7"

PIXELS_PER_INCH = 100
LINE, GAP, HEADING, RIGHT_MARGIN, LEAST_LEFT_MARGIN, LETTER_WIDTH = 18, 8, 34, 24, 96, 8
"""In pixels. A line of text is so high, and room for a label is reckoned from the width of a letter."""
EVENT_SHARE = 0.28
"""Of a row's height. The belief has the rest."""
NEARLY_SURE, LEAST_BELIEF = 0.98, 1e-3
"""A higher threshold could not be told from 1, so the belief is then drawn as log-odds, from this least value."""


class Mark(NamedTuple):
    """Something that happened at some steps, with its name and its colour."""

    label: str
    colour: str
    steps: Any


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
        nudges: The steps in which a nudge was used.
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
    herding: Any = ()
    change: int | None = None
    moments: Sequence[Mark] = ()
    nudges: Any = ()


def draw(heading: str, rows: Sequence[Row], width: int, row_height: int) -> Figure:
    """Draw the rows under one another. `row_height` is the pixels that a row's belief and events share."""
    pitch = row_height + GAP + LINE * (2 if rows[0].title else 1)
    height = HEADING + len(rows) * pitch + 2 * LINE
    # An older Matplotlib rounds the pixels down, and would lose one to the division.
    figure = Figure(((width + 1e-6) / PIXELS_PER_INCH, (height + 1e-6) / PIXELS_PER_INCH), PIXELS_PER_INCH)
    figure.text(0.5, 1 - HEADING / 2 / height, heading, ha="center", va="center", size="large")
    left = max([LEAST_LEFT_MARGIN, *(2 * GAP + LETTER_WIDTH * len(name) for name in rows[0].action_names)])
    legend: dict[str, Any] = {}
    for index, row in enumerate(reversed(rows)):
        corner = left, index * pitch + 3 * LINE + GAP
        legend |= _RowDrawer(figure, row, corner, width - left - RIGHT_MARGIN, row_height).legend
    if legend:
        figure.legend(legend.values(), list(legend), loc="lower center", ncols=len(legend), columnspacing=1)
    return figure


def as_frame(figure: Figure) -> NDArray[np.uint8]:
    """Take a figure apart into RGB pixels. Text is slow, so the axes' labels are drawn only when they change."""
    labels = []
    for text in [each for each in figure.texts if each.get_label() == "axis"]:
        place = (text.get_transform() - figure.transFigure).transform(text.get_position())
        labels.append((*place, text.get_text(), text.get_horizontalalignment()))
        text.remove()
    return np.minimum(_pixels(figure), _labels_alone(tuple(labels), *figure.get_size_inches()))[..., :3].copy()


@functools.lru_cache(maxsize=8)
def _labels_alone(labels: tuple[Any, ...], *inches: Any) -> NDArray[np.uint8]:
    figure = Figure(inches, PIXELS_PER_INCH)
    for x, y, words, align in labels:
        figure.text(x, y, words, ha=align, va="center")
    return _pixels(figure)


def _pixels(figure: Figure) -> NDArray[np.uint8]:
    (canvas := FigureCanvasAgg(figure)).draw()
    return np.asarray(canvas.buffer_rgba())


class _RowDrawer:
    """Draws a row, in pixels from its lower left `corner`. `legend` then has an artist for each label."""

    def __init__(self, figure: Figure, row: Row, corner: tuple[int, int], width: int, height: int) -> None:
        self.legend: dict[str, Any] = {}
        self._figure, self._row, self._width, self._top, self._floor = figure, row, width, height, EVENT_SHARE * height
        self._pixels = Affine2D().translate(*corner).scale(1 / PIXELS_PER_INCH) + figure.dpi_scale_trans
        self._thresholds = sorted({low for own in row.stopping_sets for low, _ in own if low < 1})
        highest = max(self._thresholds, default=0)
        self._surest = 1.0 if highest <= NEARLY_SURE else 1 - 10 ** max(math.floor(math.log10(1 - highest) - 0.5), -10)
        self._shade(Mark("agents herd", HERD, row.herding), 0, height)
        self._shade(Mark("nudge", NUDGE, row.nudges), self._floor - GAP, self._floor - 2)
        self._draw_stopping_set()
        self._draw_events()
        self._draw_belief()
        self._text(0, height + LINE * 0.7, row.title, "left", "title")
        self._text(-3 * GAP, -LINE / 2, "step", "right")
        for step in MaxNLocator(8, integer=True, steps=[1, 2, 5]).tick_values(*row.view):
            if row.view[0] <= step <= row.view[1]:
                self._text(self._x(step), -LINE / 2, f"{step:.0f}", "center")

    def _x(self, steps: Any) -> Any:
        return np.interp(steps, self._row.view, (0, self._width))

    def _y(self, beliefs: Any) -> Any:
        if self._surest == 1:
            return np.interp(beliefs, (0, 1), (self._floor, self._top))
        return np.interp(logit(beliefs), logit([LEAST_BELIEF, self._surest]), (self._floor, self._top))

    def _draw_stopping_set(self) -> None:
        row, thresholds = self._row, self._thresholds
        label = f"threshold {_digits(thresholds[0])}" if len(thresholds) == 1 else "stopping set"
        for bin, intervals in enumerate(row.stopping_sets):
            steps = row.steps[row.bins == bin] if len(row.stopping_sets) > 1 else np.arange(*row.view) + 0.5
            for low, high in map(self._y, intervals):
                self._shade(Mark(label, STOPPING, steps), low, max(high, low + 1))

    def _draw_events(self) -> None:
        row, height = self._row, self._floor - GAP
        acted = ~np.isnan(row.events)
        if names := row.action_names:
            low, high, every = -0.5, len(names) - 0.5, math.ceil(len(names) * (LINE - GAP) / height)
            levels = {float(action): names[action] for action in range(0, len(names), every)}
        else:
            signals = row.events[acted] if acted.any() else np.zeros(1)
            low, high = signals.min(), signals.max()
            levels = {(low + high) / 2: f"signal {(low + high) / 2:.3g}"}
        for level, label in levels.items():
            self._level(np.interp(level, (low, high), (GAP / 2, height)), label)
        xs, ys = self._x(row.steps), np.interp(row.events, (low, high), (GAP / 2, height))
        size = np.clip(300 / np.ptp(row.view), 1.5, min(height / 6, 5))
        hollow = acted & (row.second_actions != 0)
        for chosen, fill, label in ((acted & ~hollow, INK, ""), (hollow, "white", "second action not 0")):
            if chosen.any():
                self._add(Line2D(xs[chosen], ys[chosen], ls="", marker="o", color=INK, mfc=fill, ms=size), label)

    def _draw_belief(self) -> None:
        """Each upright line is narrower than those under it, so that several in one step can be seen."""
        row = self._row
        for level in (0 if self._surest == 1 else 0.01, 0.5, self._surest):
            self._level(self._y(level), f"{'belief ' * (level == 0.5)}{level:.10g}")
        marks = [Mark("true change", CHANGE, [] if row.change is None else [row.change]), *row.moments]
        for index, (label, colour, steps) in enumerate(marks):
            for x in (self._x(step) for step in steps if row.view[0] <= step <= row.view[1]):
                width = 1.5 + 2.2 * (len(marks) - 1 - index)
                self._add(Line2D([x, x], [self._floor, self._top], color=colour, linewidth=width), label)
        self._add(Line2D(self._x(row.steps), self._y(row.beliefs), color=BELIEF, marker=".", markevery=[-1]))

    def _shade(self, mark: Mark, bottom: float, top: float) -> None:
        """A box for each run of consecutive steps."""
        if len(mark.steps):
            runs = np.split(np.asarray(mark.steps), np.flatnonzero(np.diff(mark.steps) != 1) + 1)
            sides = [self._x([run[0] - 0.5, run[-1] + 0.5]) for run in runs]
            boxes = [[(left, bottom), (left, top), (right, top), (right, bottom)] for left, right in sides]
            self._add(PolyCollection(boxes, facecolors=mark.colour, linewidths=0), mark.label)

    def _level(self, y: float, label: str) -> None:
        self._add(Line2D([0, self._width], [y, y], color=FAINT, linewidth=0.7))
        self._text(-GAP, y, label, "right")

    def _text(self, x: float, y: float, words: str, align: Any, role: str = "axis") -> None:
        self._figure.text(x, y, words, ha=align, va="center", transform=self._pixels, label=role)

    def _add(self, artist: Any, label: str = "") -> None:
        artist.set_transform(self._pixels)
        self._figure.add_artist(artist)
        if label:
            self.legend[label] = artist


def _digits(belief: float) -> str:
    """With enough digits to tell it from 1."""
    return f"{belief:.{max(3, 2 - int(np.log10(max(1 - belief, 1e-15))))}g}"
