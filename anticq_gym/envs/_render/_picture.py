"""The drawer of episodes. Each row has a belief, the events under it, and perhaps where several policies stopped."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from anticq_gym._support._checks import Floats, Integers

INK, FAINT, BELIEF, ALARM, CHANGE = "#222222", "#cccccc", "#0072b2", "#d55e00", "#009e73"
HERD, STOPPING, THRESHOLD = "#fdebc8", "#e4e4ee", "#8888a0"

# Lengths are in pixels, from the top left corner.
TITLE_SIZE, TEXT_SIZE = 15, 12
LETTER_WIDTH = 0.6 * TEXT_SIZE
"""About the widest mean letter of the fonts in use. Room for a text is reckoned from this."""
LINE, GAP = 18, 8
"""The height of a line of text, and the space between two things."""
HEADING, RIGHT_MARGIN, LEGEND_LINES = 34, 24, 2
MOST_TICKS = 8
EVENT_SHARE = 0.28
"""Of a row's height. The belief has the rest."""
NEARLY_SURE = 0.98
"""A higher threshold could not be told from 1, so the belief is then drawn on the scale of its log-odds."""
LEAST_BELIEF = 1e-3
"""Where that scale begins."""


class Canvas(Protocol):
    """What is drawn later lies on top."""

    def box(self, left: float, top: float, right: float, bottom: float, colour: str) -> None: ...
    def line(self, xs: Any, ys: Any, colour: str, width: int) -> None: ...
    def dots(self, xs: Any, ys: Any, radius: float, colour: str, fill: str) -> None: ...
    def text(self, x: float, y: float, words: str, align: str, size: int, colour: str) -> None: ...


AnyCanvas = TypeVar("AnyCanvas", bound=Canvas)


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


def draw(
    make_canvas: Callable[[int, int], AnyCanvas], heading: str, rows: Sequence[Row], width: int, row_height: int
) -> AnyCanvas:
    """Draw the rows under one another. `row_height` is what a row's belief and events share.

    The picture's size depends on the rows' titles and `stops` alone, so that the frames of a video are alike.
    """
    heights = [LINE * (bool(row.title) + len(row.stops) + 1) + row_height + GAP for row in rows]
    canvas = make_canvas(width, HEADING + sum(heights) + LINE * LEGEND_LINES)
    canvas.text(width / 2, HEADING / 2, heading, "center", TITLE_SIZE, INK)
    labels = [label for row in rows for label in _left_labels(row)]
    left, top = 2 * GAP + LETTER_WIDTH * max(map(len, labels)), HEADING
    legend: dict[str, str | None] = {}
    for row, height in zip(rows, heights, strict=True):
        _RowDrawer(canvas, row, left, width - RIGHT_MARGIN, top, row_height, legend).draw()
        top += height
    _draw_legend(canvas, legend, left, width - GAP, top)
    return canvas


class _BeliefScale:
    """Takes a belief to a height from 0 to 1."""

    def __init__(self, row: Row) -> None:
        self.thresholds = sorted({low for own in row.stopping_sets for low, _ in own if low < 1})
        self._in_log_odds = max(self.thresholds, default=0) > NEARLY_SURE
        self.ticks = [0, 0.5, 1]
        if self._in_log_odds:
            self.ticks = [0.01, 0.5, 1 - 10.0 ** max(math.floor(math.log10(1 - self.thresholds[-1]) - 0.5), -15)]

    def __call__(self, beliefs: Any) -> Any:
        if not self._in_log_odds:
            return np.asarray(beliefs, float)
        clipped = np.clip(beliefs, LEAST_BELIEF, self.ticks[-1])
        low, high, own = (np.log(each / (1 - each)) for each in (LEAST_BELIEF, self.ticks[-1], clipped))
        return (own - low) / (high - low)


def _belief_label(belief: float) -> str:
    return "belief 0.5" if belief == 0.5 else f"{belief:.15g}"


def _left_labels(row: Row) -> list[str]:
    return [*map(_belief_label, _BeliefScale(row).ticks), *row.action_names, *(stops.label for stops in row.stops)]


class _RowDrawer:
    """Draws one row, and adds what it has drawn to `legend`: a colour by label, or None for a mere note."""

    def __init__(
        self,
        canvas: Canvas,
        row: Row,
        left: float,
        right: float,
        top: float,
        height: int,
        legend: dict[str, str | None],
    ) -> None:
        self._canvas, self._row, self._legend, self._scale = canvas, row, legend, _BeliefScale(row)
        self._left, self._right = left, right
        self._top = top + LINE * bool(row.title)
        self._bottom = self._top + height
        self._events_top = self._bottom - EVENT_SHARE * height
        self._belief_bottom = self._events_top - GAP
        self._step_width = (right - left) / max(row.view[1] - row.view[0], 1)

    def draw(self) -> None:
        if self._row.title:
            self._canvas.text(self._left, self._top - LINE / 2 - 2, self._row.title, "left", TEXT_SIZE, INK)
        self._shade(Mark("agents herd", HERD, self._row.herding), self._top, self._bottom)
        self._draw_stopping_set()
        for belief in self._scale.ticks:
            self._draw_level(self._y(belief), _belief_label(belief))
        for nudge in self._row.nudges:
            self._shade(nudge, self._belief_bottom + 2, self._events_top)
        self._draw_moments()
        self._draw_belief()
        self._draw_events()
        self._draw_stops()
        self._draw_steps()

    def _x(self, steps: Any) -> Any:
        return self._left + (np.clip(steps, *self._row.view) - self._row.view[0]) * self._step_width

    def _y(self, beliefs: Any) -> Any:
        return self._belief_bottom - self._scale(beliefs) * (self._belief_bottom - self._top)

    def _draw_level(self, y: float, label: str) -> None:
        self._canvas.line([self._left, self._right], [y, y], FAINT, 1)
        self._canvas.text(self._left - GAP, y, label, "right", TEXT_SIZE, INK)

    def _shade(self, mark: Mark, top: float, bottom: float) -> None:
        for first, last in _runs(mark.steps):
            self._canvas.box(self._x(first - 0.5), top, self._x(last + 0.5), bottom, mark.colour)
            self._legend[mark.label] = mark.colour

    def _draw_stopping_set(self) -> None:
        row, thresholds = self._row, self._scale.thresholds
        for bin, intervals in enumerate(row.stopping_sets):
            spans = [row.view] if len(row.stopping_sets) == 1 else _runs(row.steps[row.bins == bin])
            for (first, last), (low, high) in itertools.product(spans, intervals):
                left, right, edge = self._x(first - 0.5), self._x(last + 0.5), self._y(low)
                self._canvas.box(left, self._y(high), right, edge, STOPPING)
                self._canvas.line([left, right], [edge, edge], THRESHOLD, 1)
                label = f"threshold {_digits(thresholds[0])}" if len(thresholds) == 1 else "stopping set"
                self._legend[label] = THRESHOLD

    def _draw_moments(self) -> None:
        """Of the lines in one step, each is wider than those on top of it, so that all can be seen."""
        row, bottom = self._row, self._belief_bottom + 3
        if row.stops:
            bottom = self._bottom + LINE * len(row.stops)
        marks = [Mark("true change", CHANGE, [] if row.change is None else [row.change]), *row.moments]
        for index, mark in enumerate(marks):
            for step in mark.steps:
                if row.view[0] <= step <= row.view[1]:
                    width = 3 + 4 * sum(step in later.steps for later in marks[index + 1 :])
                    self._canvas.line([self._x(step)] * 2, [self._top - 3, bottom], mark.colour, width)
                    self._legend[mark.label] = mark.colour

    def _draw_belief(self) -> None:
        xs, ys = self._x(self._row.steps), self._y(self._row.beliefs)
        self._canvas.line(xs, ys, BELIEF, 2)
        self._canvas.dots(xs[-1:], ys[-1:], 3, BELIEF, BELIEF)

    def _draw_events(self) -> None:
        row, height = self._row, self._bottom - self._events_top
        acted = ~np.isnan(row.events)
        if names := row.action_names:
            low, high = -0.5, len(names) - 0.5
            every = math.ceil(len(names) * (TEXT_SIZE - 2) / height)
            levels = {float(action): names[action] for action in range(0, len(names), every)}
        else:
            least, most = (row.events[acted].min(), row.events[acted].max()) if acted.any() else (0.0, 0.0)
            margin = (most - least) / 8 or 1.0
            low, high = least - margin, most + margin
            levels = {least: f"{least:.3g}", most: f"{most:.3g}"} if height >= 4 * TEXT_SIZE else {}
            levels[(low + high) / 2] = "signal"

        def y_of(events: Any) -> Any:
            return self._bottom - (events - low) / (high - low) * height

        for event, name in levels.items():
            self._draw_level(y_of(event), name)
        radius = min(max(self._step_width / 3, 1), height / 8, 4)
        hollow = acted & (row.second_actions != 0)
        for chosen, fill in ((acted & ~hollow, INK), (hollow, "white")):
            if chosen.any():
                self._canvas.dots(self._x(row.steps[chosen]), y_of(row.events[chosen]), radius, INK, fill)
        if hollow.any():
            self._legend["hollow dot: a second action other than 0"] = None

    def _draw_stops(self) -> None:
        """A line for as long as each run waited. It ends in a dot, or runs out of the picture."""
        row, canvas = self._row, self._canvas
        for index, (label, colour, stops) in enumerate(row.stops):
            middle = self._bottom + LINE * (index + 0.5)
            canvas.text(self._left - GAP, middle, label, "right", TEXT_SIZE, colour)
            for stop, y in zip(stops, middle + LINE * np.linspace(-0.5, 0.5, len(stops) + 2)[1:-1], strict=True):
                end = self._x(math.inf if stop is None else stop)
                canvas.line([self._left, end], [y, y], colour, 1)
                if stop is not None and stop <= row.view[1]:
                    canvas.dots([end], [y], 4 if len(stops) == 1 else 2.5, colour, colour)
                    if len(stops) == 1:
                        is_false = row.change is None or stop < row.change
                        verdict = "false alarm" if is_false else f"delay {stop - row.change}"
                        canvas.text(end + GAP, y, verdict, "left", TEXT_SIZE, INK)

    def _draw_steps(self) -> None:
        (first, last), y = self._row.view, self._bottom + LINE * (len(self._row.stops) + 0.5)
        round_numbers = (digit * 10**power for power in itertools.count() for digit in (1, 2, 5))
        apart = next(each for each in round_numbers if each * MOST_TICKS >= last - first)
        self._canvas.text(self._left - 2 * GAP, y, "step", "right", TEXT_SIZE, INK)
        for step in range(-(-first // apart) * apart, last + 1, apart):
            self._canvas.text(self._x(step), y, str(step), "center", TEXT_SIZE, INK)


def _runs(steps: Any) -> Iterator[tuple[int, int]]:
    """The first and the last of each run of consecutive steps."""
    for run in np.split(np.asarray(steps), np.flatnonzero(np.diff(steps) != 1) + 1):
        if len(run):
            yield run[0], run[-1]


def _digits(belief: float) -> str:
    """With enough digits to tell it from 1."""
    return f"{belief:.{max(3, 2 - int(np.log10(max(1 - belief, 1e-15))))}g}"


def _draw_legend(canvas: Canvas, legend: dict[str, str | None], left: float, right: float, top: float) -> None:
    x, y = left, top + LINE / 2
    for label, colour in legend.items():
        width = LINE + LETTER_WIDTH * len(label)
        if x + width > right:
            x, y = left, y + LINE
        if colour:
            canvas.box(x, y - 6, x + 12, y + 6, colour)
        canvas.text(x + LINE * bool(colour), y, label, "left", TEXT_SIZE, INK)
        x += width + GAP
