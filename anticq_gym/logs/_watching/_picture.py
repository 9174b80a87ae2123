"""Draw some episodes of a log: the belief against the threshold, the alarm, the true change, and the actions."""

import io
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Integers
from anticq_gym._support._files import replace_file
from anticq_gym._support._style import own_style, short
from anticq_gym.envs._render._episode import Episode
from anticq_gym.envs._render._picture import ALARM, BELIEF, CHANGE, HERD, INK
from anticq_gym.envs._render._viewer import HERDING
from anticq_gym.logs._events import signals_in_units
from anticq_gym.logs._watching._tracker import NEVER, Part, Tracker
from anticq_gym.solvers import Detector

FIRST_EPISODES = 4
MOST_EPISODES = 40
CONTEXT = 150
"""A long episode is drawn from so many steps before its alarm or its change to so many after both."""
MOST_THINNED = 2000
"""Further from those, and from the end, at most so many rows are kept, evenly spaced."""
MOST_ACTION_LABELS = 8
NEARLY_SURE = 0.98
"""A higher threshold could not be told from 1, so the belief is then drawn on the scale of its log-odds."""
FALSE_ALARM, THRESHOLD = "#cc0077", "#666666"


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
        with own_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure = Figure((10, 0.7 + 2.4 * len(order)), layout="constrained")
            panels = figure.subplots(2 * len(order), height_ratios=[2.2, 1] * len(order))
            for episode, top, bottom in zip(order, panels[::2], panels[1::2], strict=True):
                change = int(tracker.changes[episode]) if tracker.timed[episode] else None
                _Panels(detector, entries[episode], change, *self._kept[episode]).draw(top, bottom, self._words)
            marks = {
                label: mark for axes in panels for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
            }
            some = f"the first {len(order)} of {len(entries):,} episodes"
            title = some if self._names is None and len(order) < len(entries) else None
            figure.legend(marks.values(), marks, loc="outside lower center", ncols=len(marks), title=title)
            panels[-1].set_xlabel("step")
            figure.savefig(image := io.BytesIO(), format=self._format, dpi=110)
        replace_file(self.path, [image.getvalue()])
        return True


def _worth_keeping(steps: Integers, alarm: int, change: int) -> Flags:
    stride = 2 ** (int(steps[-1]) // MOST_THINNED).bit_length()
    near = (np.abs(steps - alarm) <= CONTEXT) | (np.abs(steps - change) <= CONTEXT) | (steps[-1] - steps <= 2 * CONTEXT)
    return near | (steps % stride == 0)


class _Panels:
    """One episode. `change` is the step of its change, `NEVER` if there was none, and None if that is not known."""

    def __init__(self, detector: Detector, entry: dict[str, Any], change: int | None, events: Any, rows: Any) -> None:
        self._detector, self._entry, self._change, self._model = detector, entry, change, Episode(detector.problem)
        alarm, length = entry["alarm"], entry["rows"]
        marks = [length if alarm is None else alarm, *([] if change in (None, NEVER) else [change])]
        first, last = (0, length) if length <= 2 * CONTEXT else (min(marks) - CONTEXT, max(marks) + CONTEXT)
        shown = (first <= rows["step"]) & (rows["step"] <= last)
        self._events, self._rows, self._steps = events[shown], rows[shown], rows["step"][shown]
        self._is_false = alarm is not None and change is not None and alarm < change

    def draw(self, top: Any, bottom: Any, words: Mapping[float, str]) -> None:
        self._draw_belief(top)
        self._draw_marks(top)
        self._draw_actions(bottom, words)
        herding = self._herding()
        for axes in (top, bottom):
            if herding.any():
                spans = [(step - 0.5, 1) for step in self._steps[herding]]
                style = {"color": HERD, "linewidth": 0, "zorder": 0, "antialiased": False, "label": "agents herd"}
                axes.broken_barh(spans, (0, 1), transform=axes.get_xaxis_transform(), **style)
            margin = 0.01 * (self._steps[-1] - self._steps[0])
            axes.set_xlim(self._steps[0] - 1.2 - margin, self._steps[-1] + 1 + margin)
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
        bottom.ticklabel_format(axis="x", style="plain", useOffset=False)
        top.set_title(self._title(), loc="left")

    def _herding(self) -> Flags:
        """The rows whose actions say nothing of the change."""
        tables, rows = self._model.tables, self._rows
        before, after = tables.moves[:, rows["last_bin"], self._events["bin"]]
        with np.errstate(all="ignore"):
            evidence = np.log(rows["after"] / rows["before"] * before / after)
        return (np.abs(evidence) < HERDING) & (not tables.reveals_signal)

    def _draw_belief(self, axes: Any) -> None:
        sets, beliefs = self._detector._sets, self._rows["belief"]
        lows = [low for own in sets for low, _ in own if low < 1]
        if lows and max(lows) > NEARLY_SURE:
            least = max((1 - max(lows)) / 30, 1e-15)
            beliefs, ticks = np.clip(beliefs, 1e-3, 1 - least), [0.01, 0.5, 1 - 10 ** np.ceil(np.log10(least))]
            axes.set(yscale="logit", ylim=(5e-4, 1 - least / 2))
            axes.set_yticks(ticks, [f"{tick:.15g}" for tick in ticks])
            axes.yaxis.set_minor_locator(NullLocator())
        else:
            axes.set_ylim(-0.03, 1.03)
        axes.plot(self._steps, beliefs, color=BELIEF, linewidth=2, marker="." if len(beliefs) == 1 else "")
        axes.set(ylabel="belief", xticks=[])
        # A stopping set may have several intervals, and depends on the bin of the physical state.
        for place in range(max(map(len, sets))):
            by_bin = np.array([own[place] if place < len(own) else (np.nan, np.nan) for own in sets])
            low, high = np.clip(by_bin[self._events["bin"]].T, *axes.get_ylim())
            axes.fill_between(self._steps, low, high, step="mid", color=THRESHOLD, alpha=0.12, linewidth=0)
            label = f"threshold {_digits(lows[0])}" if len(set(lows)) == 1 else "threshold"
            axes.step(self._steps, low, where="mid", color=THRESHOLD, linestyle="--", linewidth=1, label=label)

    def _draw_marks(self, axes: Any) -> None:
        alarm = self._entry["alarm"]
        if self._change not in (None, NEVER):
            axes.axvline(self._change, color=CHANGE, linewidth=5, zorder=1, label="true change")
        if self._is_false:
            axes.axvline(
                alarm, color=FALSE_ALARM, linewidth=2, label="false alarm", marker="X", markersize=8, clip_on=False
            )
        elif alarm is not None:
            axes.axvline(alarm, color=ALARM, linewidth=2, label="alarm")
        if alarm and self._entry["change_step"] is not None:
            axes.axvline(
                self._entry["change_step"], color=ALARM, linestyle=":", linewidth=1.5, label="likeliest change"
            )

    def _draw_actions(self, axes: Any, words: Mapping[float, str]) -> None:
        tables, events = self._model.tables, self._events
        if tables.public_gaussian:
            axes.plot(self._steps, signals_in_units(events["reading"], self._detector.problem), ".", color=INK)
            axes.set_ylabel("signal")
            return
        fills = np.where(events["second_action"], "white", INK)
        axes.scatter(self._steps, events["first_action"], 12, fills, edgecolors=INK, zorder=3)
        shown = range(0, tables.actions, -(-tables.actions // MOST_ACTION_LABELS))
        labels = [short(words[action]) if action in words else self._action_name(action) for action in shown]
        axes.set_yticks(shown, labels, fontsize=9 if len(shown) <= 4 else 6)
        axes.set_ylim(-0.5, tables.actions - 0.5)

    def _action_name(self, action: int) -> str:
        return f"action {action}" if self._model.tables.reveals_signal else self._model.action_name(action)

    def _title(self) -> str:
        entry, change = self._entry, self._change
        title = "no alarm" if entry["alarm"] is None else f"{'false ' * self._is_false}alarm at step {entry['alarm']:,}"
        if details := [f"{short(key)} {short(str(value))}" for key, value in list(entry["columns"].items())[:2]]:
            title += f" ({', '.join(details)})"
        if change is not None:
            title += "; the change never came" if change == NEVER else f"; the change came at step {change:,}"
        if (np.diff(self._steps) > 1).any():
            title += "; not every row is drawn"
        return (
            title[0].upper() + title[1:]
            if entry["episode"] is None
            else f"Episode {short(str(entry['episode']))}: {title}"
        )


def _digits(belief: float) -> str:
    """With enough digits to tell it from 1."""
    return f"{belief:.{max(3, 2 - int(np.log10(max(1 - belief, 1e-15))))}g}"
