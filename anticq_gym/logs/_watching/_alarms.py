"""What a monitor puts out as a log streams in, whole even after Ctrl-C: each episode's alarm, and each row's belief."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym.logs._log import Log
from anticq_gym.logs._watching._tracker import NEVER, Part, Tracker, grown
from anticq_gym.model._mixture import Mixture, widest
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
        self._at_once = detector._alarms_at(tracker.first_state, widest(detector.problem).initial_bin)[0]
        self.steps = np.zeros(0, np.int64)
        self._entries: dict[int, dict[str, Any]] = {}

    def take(self, part: Part) -> None:
        self.steps = grown(self.steps, len(self._tracker), NEVER)
        states = part.rows if part.summaries is None else part.summaries
        stops = self._at_once | self._detector._alarms_at(states, part.events["bin"])
        places = np.flatnonzero(stops & (self.steps[part.episodes] == NEVER))
        firsts = np.sort(places[np.unique(part.episodes[places], return_index=True)[1]])
        for place, episode in zip(firsts.tolist(), part.episodes[firsts].tolist(), strict=True):
            if self._at_once:
                entry = self._entry(episode, 0, self._tracker.first_state[0])
            else:
                entry = self._entry(episode, int(part.rows["step"][place]), states[place])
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
            entry = self._entries.get(episode) or self._entry(episode, None, tracker.states[episode])
            entry["rows"] = rows
            if has_changed:
                entry["changed"] = change if change < NEVER else None
            entries.append(entry)
        return entries

    def _entry(self, episode: int, alarm: int | None, state: Any) -> dict[str, Any]:
        belief, of_kind = float(state["belief"]), {}
        if isinstance(mixture := self._detector.problem, Mixture):
            kind = int(state["kind"])
            of_kind = {"kind": kind, "kind_name": mixture._names[kind], "kind_chance": float(state["kind_chance"])}
        return {
            "episode": self._tracker.names[episode],
            "alarm": alarm,
            "belief": belief,
            "change_step": int(state["peak_step"]) if belief > 0 else None,
            "row": None,
            "columns": {},
            **of_kind,
        }


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


class BeliefsFile:
    """The file is opened at the first row, so a log that is refused at once leaves an older file as it was.

    It is written in place and not swapped in at the end, so that it can be followed while a monitor runs.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)
        self._file: IO[str] | None = None

    def take(self, part: Part, alarms: Integers) -> None:
        log, steps = part.log, part.rows["step"]
        at_alarm = steps == np.maximum(alarms[part.episodes], 1)
        columns = {"row": log._rows, "step": steps, "belief": part.rows["belief"], "alarm": at_alarm.astype(np.int64)}
        for name, cells in log._others.items():
            while name in columns:
                name += " (in the log)"
            columns[name] = cells
        text = Log(log._roles, columns, log._rows)._text(header=self._file is None)
        try:
            if self._file is None:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._file = self._path.open("w", encoding="utf-8", errors="replace", newline="")
            self._file.writelines(text)
            self._file.flush()
        except OSError as error:
            raise OSError(error.errno, f"cannot write {self._path}: {error.strerror}") from error

    def close(self) -> None:
        if self._file:
            self._file.close()


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the end of the block. A second one gets through, in case the block hangs."""
    held: list[int] = []
    in_main_thread = threading.current_thread() is threading.main_thread()  # No other gets signals.
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if in_main_thread}
    handlers = {number: handler for number, handler in handlers.items() if callable(handler)}

    def restore() -> None:
        for number, handler in handlers.items():
            signal.signal(number, handler)

    def hold(number: int, frame: object) -> None:
        held.append(number)
        restore()

    for number in handlers:
        signal.signal(number, hold)
    try:
        yield
    finally:
        restore()
    if held:
        signal.raise_signal(held[0])
