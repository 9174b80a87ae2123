"""Draw some episodes of a log: the belief against the threshold, the alarm, the true change, and the actions."""

import io
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._files import replace_file
from anticq_gym._support._style import own_style, short
from anticq_gym.envs._render._picture import ALARM, Mark, Row, draw
from anticq_gym.logs._events import signals_in_units
from anticq_gym.logs._reading._notes import Notes
from anticq_gym.logs._watching._tracker import Part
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
        self._kept: dict[int, tuple[Any, Any]] = {}
        """By episode, its events and its rows."""
        self._words: Mapping[float, str] = {}

    def take(self, part: Part) -> None:
        self._words = part.log._words
        for episode, name in dict(zip(part.episodes.tolist(), part.log._names(), strict=True)).items():
            if episode < FIRST_EPISODES if self._names is None else str(name) in self._names:
                events, rows = self._kept.get(episode, (part.events[:0], part.rows[:0]))
                own = part.episodes == episode
                events, rows = np.append(events, part.events[own]), np.append(rows, part.rows[own])
                last = min(max(part.histories["alarm"][episode] + MOST_STEPS // 2, MOST_STEPS), rows["step"][-1])
                kept = (last - MOST_STEPS < rows["step"]) & (rows["step"] <= last)
                self._kept[episode] = events[kept], rows[kept]

    def save(self, detector: Detector, entries: list[dict[str, Any]], histories: Any, notes: Notes) -> None:
        names = {episode: str(entries[episode]["episode"]) for episode in self._kept}
        if (absent := [name for name in self._names or () if name not in names.values()]) or not names:
            lacks = f"there is no episode {_checks.brief(absent)[1:-1]} to draw" if absent else "no row came"
            notes.add_warning("picture", lacks + ", so the picture was not written" * (not names))
        if not names:
            return
        order = sorted(names, key=lambda episode: self._names.index(names[episode]) if self._names else episode)
        rows = [self._row(detector, entries[episode], histories[episode], *self._kept[episode]) for episode in order]
        are_first = self._names is None and len(order) < len(entries)
        heading = f"the first {len(order)} of {len(entries):,} episodes" if are_first else ""
        with own_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure = draw(heading, rows, WIDTH, ROW_HEIGHT)
            figure.savefig(image := io.BytesIO(), format=self._format, dpi=110)
        replace_file(self.path, [image.getvalue()])

    def _row(self, detector: Detector, entry: dict[str, Any], history: Any, events: Any, rows: Any) -> Row:
        layout = layout_of(problem := widest(detector.problem))
        alarm, change = entry["alarm"], entry.get("changed")
        is_false = history["timed"] and history["alarm"] < history["change"]
        label, colour = ("false alarm", FALSE_ALARM) if is_false else ("alarm", ALARM)
        title = "no alarm" if alarm is None else f"{label} at step {alarm:,}"
        if history["timed"]:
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
