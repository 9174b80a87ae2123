"""Raise at most one alarm in each episode, and keep the entry that `Detection` has for it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym.logs._watching._tracker import NEVER, Part, Tracker, grown
from anticq_gym.solvers import Detector


class Alarms:
    """Watches the beliefs that a tracker finds.

    Attributes:
        steps: For each episode, the step of its alarm, or `NEVER`.
    """

    def __init__(
        self, detector: Detector, tracker: Tracker, on_alarm: Callable[[dict[str, Any]], object] | None
    ) -> None:
        self._detector, self._tracker, self._on_alarm = detector, tracker, on_alarm
        self._at_once = detector._alarms_at(tracker.start["belief"], tracker.start["bin"])[0]
        self.steps = np.zeros(0, np.int64)
        self._entries: dict[int, dict[str, Any]] = {}

    def take(self, part: Part) -> None:
        self.steps = grown(self.steps, len(self._tracker), NEVER)
        stops = self._at_once | self._detector._alarms_at(part.rows["belief"], part.events["bin"])
        places = np.flatnonzero(stops & (self.steps[part.episodes] == NEVER))
        firsts = np.sort(places[np.unique(part.episodes[places], return_index=True)[1]])
        for place, episode in zip(firsts.tolist(), part.episodes[firsts].tolist(), strict=True):
            if self._at_once:
                entry = self._entry(episode, 0, self._tracker.start[0])
            else:
                entry = self._entry(episode, int(part.rows["step"][place]), part.rows[place])
                entry["row"] = int(part.log._rows[place])
                entry["columns"] = {name: _plain(values[place]) for name, values in part.log._others.items()}
            self.steps[episode], self._entries[episode] = entry["alarm"], entry
            if self._on_alarm:
                self._on_alarm(dict(entry))

    def entries(self, has_changed: bool) -> list[dict[str, Any]]:
        """`Detection.episodes`. An episode whose rows were all skipped is there too, with none."""
        tracker, entries = self._tracker, []
        changes = np.where(tracker.timed, tracker.changes, NEVER).tolist()
        for episode, (rows, change) in enumerate(zip(tracker.tracks["steps"].tolist(), changes, strict=True)):
            entry = self._entries.get(episode) or self._entry(episode, None, tracker.tracks[episode])
            entry["rows"] = rows
            if has_changed:
                entry["changed"] = change if change < NEVER else None
            entries.append(entry)
        return entries

    def _entry(self, episode: int, alarm: int | None, state: Any) -> dict[str, Any]:
        belief = float(state["belief"])
        return {
            "episode": self._tracker.names[episode],
            "alarm": alarm,
            "belief": belief,
            "change_step": int(state["peak_step"]) if belief > 0 else None,
            "row": None,
            "columns": {},
        }


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
