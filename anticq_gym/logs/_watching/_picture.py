"""Draw some episodes of a log: the belief against the threshold, the alarm, the true change, and the actions."""

import io
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Integers
from anticq_gym._support._files import replace_file
from anticq_gym._support._style import own_style, short
from anticq_gym.envs._render._episode import action_name, herds
from anticq_gym.envs._render._picture import ALARM, Mark, Row, draw
from anticq_gym.logs._events import signals_in_units
from anticq_gym.logs._watching._tracker import NEVER, Part, Tracker
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers import Detector

FIRST_EPISODES = 4
MOST_EPISODES = 40
CONTEXT = 150
"""A long episode is drawn from so many steps before its alarm or its change to so many after both."""
MOST_THINNED = 2000
"""Further from those, and from the end, at most so many rows are kept, evenly spaced."""
WIDTH, ROW_HEIGHT = 1000, 200
FALSE_ALARM, LIKELIEST_CHANGE = "#cc0077", "#e69f00"


class Picture:
    """Keeps the rows that it will draw. `names` are those of the episodes to draw; by default, the first few."""

    def __init__(self, out: str | os.PathLike[str], names: Sequence[Any] | None) -> None:
        self.path = Path(out) if Path(out).suffix and not Path(out).is_dir() else Path(out, "detect.png")
        self._format = _checks.choice("picture format", self.path.suffix[1:].lower(), ["png", "svg", "pdf", "jpg"])
        listed = names if isinstance(names, list | tuple | np.ndarray | range) else [names]
        self._names = None if names is None else list(dict.fromkeys(str(name).strip() for name in listed))
        if self._names is not None and not 1 <= len(self._names) <= MOST_EPISODES:
            raise ValueError(f"a picture has room for 1 to {MOST_EPISODES} episodes, got {len(self._names)}")
        self._episodes: dict[int, str] = {}
        """The names of those to draw, by number."""
        self._looked_at = 0
        self._kept: dict[int, tuple[Any, Any]] = {}
        self._words: Mapping[float, str] = {}

    @property
    def absent(self) -> list[str]:
        """The names that no episode so far has."""
        return [name for name in self._names or () if name not in self._episodes.values()]

    def take(self, part: Part, tracker: Tracker, alarms: Integers) -> None:
        for episode in range(self._looked_at, len(tracker)):
            name = str(tracker.names[episode])
            if episode < FIRST_EPISODES if self._names is None else name in self._names:
                self._episodes[episode] = name
        self._looked_at, self._words = len(tracker), part.log._words
        for episode in self._episodes:
            if (own := part.episodes == episode).any():
                events, rows = self._kept.get(episode, (part.events[:0], part.rows[:0]))
                events, rows = np.append(events, part.events[own]), np.append(rows, part.rows[own])
                kept = _worth_keeping(rows["step"], alarms[episode], tracker.changes[episode])
                self._kept[episode] = events[kept], rows[kept]

    def save(self, detector: Detector, entries: list[dict[str, Any]], tracker: Tracker) -> bool:
        """Return whether there was anything to draw."""
        order = sorted(self._kept, key=lambda each: self._names.index(self._episodes[each]) if self._names else each)
        if not order:
            return False
        rows = []
        for episode in order:
            change = int(tracker.changes[episode]) if tracker.timed[episode] else None
            rows.append(_row(detector, entries[episode], change, *self._kept[episode], self._words))
        are_first = self._names is None and len(order) < len(entries)
        heading = f"the first {len(order)} of {len(entries):,} episodes" if are_first else ""
        with own_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure = draw(heading, rows, WIDTH, ROW_HEIGHT)
            figure.savefig(image := io.BytesIO(), format=self._format, dpi=110)
        replace_file(self.path, [image.getvalue()])
        return True


def _worth_keeping(steps: Integers, alarm: int, change: int) -> Flags:
    stride = 2 ** (int(steps[-1]) // MOST_THINNED).bit_length()
    near = (np.abs(steps - alarm) <= CONTEXT) | (np.abs(steps - change) <= CONTEXT) | (steps[-1] - steps <= 2 * CONTEXT)
    return near | (steps % stride == 0)


def _row(
    detector: Detector, entry: dict[str, Any], change: int | None, events: Any, rows: Any, words: Mapping[float, str]
) -> Row:
    """One episode. `change` is the step of its change, `NEVER` if there was none, and None if that is not known."""
    problem, tables = detector.problem, tables_of(detector.problem)
    alarm, length, came = entry["alarm"], entry["rows"], None if change == NEVER else change
    marks = [length if alarm is None else alarm, *([] if came is None else [came])]
    first, last = (0, length) if length <= 2 * CONTEXT else (min(marks) - CONTEXT, max(marks) + CONTEXT)
    shown = (first <= rows["step"]) & (rows["step"] <= last)
    events, rows, steps = events[shown], rows[shown], rows["step"][shown]

    is_false = alarm is not None and change is not None and alarm < change
    moments = []
    if alarm and entry["change_step"] is not None:
        moments.append(Mark("likeliest change", LIKELIEST_CHANGE, [entry["change_step"]]))
    if alarm is not None:
        moments.append(Mark("false alarm", FALSE_ALARM, [alarm]) if is_false else Mark("alarm", ALARM, [alarm]))
    if tables.public_gaussian:
        values, names = signals_in_units(events["reading"], problem), []
    else:
        values = events["first_action"].astype(float)
        names = [_name(detector, action, words) for action in range(tables.actions)]
    return Row(
        _title(entry, change, is_false, is_thinned=bool((np.diff(steps) > 1).any())),
        (int(steps[0]) - 1, int(steps[-1]) + 1),
        steps,
        rows["belief"],
        values,
        names,
        second_actions=events["second_action"],
        stopping_sets=detector._sets,
        bins=events["bin"],
        herding=steps[herds(tables, rows["before"], rows["after"], rows["last_bin"], events["bin"])],
        change=came,
        moments=moments,
    )


def _name(detector: Detector, action: int, words: Mapping[float, str]) -> str:
    if action in words:
        return short(words[action])
    return f"action {action}" if detector.problem._reveals_signal else action_name(detector.problem, action)


def _title(entry: dict[str, Any], change: int | None, is_false: bool, is_thinned: bool) -> str:
    title = "no alarm" if entry["alarm"] is None else f"{'false ' * is_false}alarm at step {entry['alarm']:,}"
    if details := [f"{short(key)} {short(str(value))}" for key, value in list(entry["columns"].items())[:2]]:
        title += f" ({', '.join(details)})"
    if change is not None:
        title += "; the change never came" if change == NEVER else f"; the change came at step {change:,}"
    if is_thinned:
        title += "; not every row is drawn"
    if entry["episode"] is None:
        return title[0].upper() + title[1:]
    return f"Episode {short(str(entry['episode']))}: {title}"
