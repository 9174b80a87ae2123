"""Draw the first episodes of a log: the actions, the herding, the belief and the alarm."""

import io
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from anticq_gym._support import _checks
from anticq_gym._support._checks import Integers
from anticq_gym._support._files import replace_file
from anticq_gym._support._style import own_style, short
from anticq_gym.envs._render._episode import Episode
from anticq_gym.envs._render._picture import ALARM, BELIEF, CHANGE, HERD, INK
from anticq_gym.envs._render._viewer import HERDING
from anticq_gym.model._problem import Problem

EPISODES = 4
STEPS = 400
"""Of a longer episode, so many are drawn: those around its alarm, or else its last."""


class Picture:
    def __init__(self, problem: Problem, out: str | os.PathLike[str]) -> None:
        self.path = Path(out) if Path(out).suffix and not Path(out).is_dir() else Path(out, "detect.png")
        self._format = _checks.choice("picture format", self.path.suffix[1:].lower(), ["png", "svg", "pdf", "jpg"])
        self._words = Episode(problem)
        self._kept: dict[int, tuple[Any, Any]] = {}

    def take(self, events: Any, episodes: Integers, rows: Any, entries: list[dict[str, Any]]) -> None:
        for episode in range(min(EPISODES, len(entries))):
            alarm = entries[episode]["alarm"]
            own = (episodes == episode) & (
                rows["step"] <= (np.inf if alarm is None else max(alarm + STEPS // 8, STEPS))
            )
            earlier = self._kept.get(episode, (events[:0], rows[:0]))
            self._kept[episode] = np.append(earlier[0], events[own])[-STEPS:], np.append(earlier[1], rows[own])[-STEPS:]

    def save(self, entries: list[dict[str, Any]]) -> None:
        with own_style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure = Figure((10, 0.5 + 2.2 * len(self._kept)), layout="constrained")
            grid = figure.subplots(2 * len(self._kept), height_ratios=[2.2, 1] * len(self._kept))
            for episode, kept in self._kept.items():
                self._draw(grid[2 * episode], grid[2 * episode + 1], entries[episode], *kept)
            marks = {"agents herd": Patch(color=HERD), "alarm": Line2D([], [], color=ALARM)}
            marks["likeliest change"] = Line2D([], [], color=ALARM, linestyle=":")
            if "changed" in entries[0]:
                marks["true change"] = Line2D([], [], color=CHANGE, linewidth=4)
            title = f"the first {EPISODES} of {len(entries):,} episodes" if len(entries) > EPISODES else None
            figure.legend(marks.values(), marks, loc="outside lower center", ncols=4, title=title)
            grid[-1].set_xlabel("step")
            figure.savefig(image := io.BytesIO(), format=self._format, dpi=110)
        replace_file(self.path, [image.getvalue()])

    def _draw(self, top: Any, bottom: Any, entry: dict[str, Any], events: Any, rows: Any) -> None:
        tables, steps = self._words.tables, rows["step"]
        before, after = tables.moves[:, rows["last_bin"], events["bin"]]
        with np.errstate(all="ignore"):
            herding = (np.abs(np.log(rows["ratio"] * before / after)) < HERDING) & (not tables.reveals_signal)
        top.plot(steps, rows["belief"], color=BELIEF, linewidth=2)
        top.set(ylim=(-0.03, 1.03), ylabel="belief", xticks=[])
        if tables.public_gaussian:
            bottom.plot(steps, events["reading"] * np.sign(self._words.problem.signal_shift or 1), ".", color=INK)
        else:
            bottom.scatter(
                steps,
                events["first_action"],
                12,
                np.where(events["second_action"], "white", INK),
                edgecolors=INK,
                zorder=3,
            )
            shown = range(0, tables.actions, 1 + tables.actions // 4)
            bottom.set_yticks(shown, [self._words.action_name(action) for action in shown])
            bottom.set_ylim(-0.5, tables.actions - 0.5)
        for axes in (top, bottom):
            axes.broken_barh(
                [(step - 0.5, 1) for step in steps[herding]],
                (0, 1),
                color=HERD,
                linewidth=0,
                transform=axes.get_xaxis_transform(),
                zorder=0,
                antialiased=False,
            )
            axes.set_xlim(steps[0] - 1.2, steps[-1] + 1)
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True))
        likeliest = entry["change_step"] if entry["alarm"] else None
        for step, colour, width, style in (
            (entry.get("changed"), CHANGE, 5, "-"),
            (entry["alarm"], ALARM, 2, "-"),
            (likeliest, ALARM, 1.5, ":"),
        ):
            if step is not None:
                top.axvline(step, color=colour, linewidth=width, linestyle=style, zorder=1)
        name = "" if entry["episode"] is None else f"Episode {short(str(entry['episode']))}: "
        details = ", ".join(f"{short(key)} {short(str(value))}" for key, value in list(entry["columns"].items())[:2])
        verdict = (
            "no alarm"
            if entry["alarm"] is None
            else f"alarm at step {entry['alarm']}" + f" ({details})" * bool(details)
        )
        top.set_title(name + verdict if name else verdict.capitalize()[:1] + verdict[1:], loc="left")
