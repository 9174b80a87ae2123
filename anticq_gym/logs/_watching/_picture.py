"""Draw some episodes of a log: the belief against the threshold, the alarm, the true change, and the actions."""

import io
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Integers
from anticq_gym._support._files import replace_file
from anticq_gym._support._style import own_style, short
from anticq_gym.envs._render._picture import ALARM, Mark, Row, draw
from anticq_gym.logs._events import signals_in_units
from anticq_gym.logs._watching._tracker import Part, Tracker
from anticq_gym.model._mixture import widest
from anticq_gym.model._packing import PublicGaussian, layout_of
from anticq_gym.solvers import Detector

FIRST_EPISODES = 4
MOST_EPISODES = 40
MOST_STEPS = 300
"""Of a longer episode, so many steps are drawn: those around its alarm, or else the last."""
WIDTH, ROW_HEIGHT = 1000, 200
FALSE_ALARM = "#cc0077"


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
                last = min(max(alarms[episode] + MOST_STEPS // 2, MOST_STEPS), rows["step"][-1])
                kept = (last - MOST_STEPS < rows["step"]) & (rows["step"] <= last)
                self._kept[episode] = events[kept], rows[kept]

    def save(self, detector: Detector, entries: list[dict[str, Any]], tracker: Tracker) -> bool:
        """Return whether there was anything to draw."""
        if not self._kept:
            return False
        order = sorted(self._kept, key=lambda each: self._names.index(self._episodes[each]) if self._names else each)
        rows = [self._row(detector, entries[episode], tracker, episode) for episode in order]
        are_first = self._names is None and len(order) < len(entries)
        heading = f"the first {len(order)} of {len(entries):,} episodes" if are_first else ""
        with own_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure = draw(heading, rows, WIDTH, ROW_HEIGHT)
            figure.savefig(image := io.BytesIO(), format=self._format, dpi=110)
        replace_file(self.path, [image.getvalue()])
        return True

    def _row(self, detector: Detector, entry: dict[str, Any], tracker: Tracker, episode: int) -> Row:
        layout, (events, rows) = layout_of(problem := widest(detector.problem)), self._kept[episode]
        alarm, change = entry["alarm"], entry.get("changed")
        is_false = alarm is not None and tracker.timed[episode] and alarm < tracker.changes[episode]
        label, colour = ("false alarm", FALSE_ALARM) if is_false else ("alarm", ALARM)
        title = "no alarm" if alarm is None else f"{label} at step {alarm:,}"
        if tracker.timed[episode]:
            title += "; the change never came" if change is None else f"; the change came at step {change:,}"
        if layout.kind is PublicGaussian:
            values, names = signals_in_units(events["reading"], problem), []
        else:
            values = events["first_action"].astype(float)
            names = [short(self._words.get(each, f"action {each}")) for each in range(layout.actions)]
        return Row(
            title.capitalize() if entry["episode"] is None else f"Episode {short(str(entry['episode']))}: {title}",
            (int(rows["step"][0]) - 1, int(rows["step"][-1]) + 1),
            rows["step"],
            rows["belief"],
            values,
            names,
            second_actions=events["second_action"],
            stopping_sets=detector._sets,
            bins=events["bin"],
            change=change,
            moments=[] if alarm is None else [Mark(label, colour, [alarm])],
        )
