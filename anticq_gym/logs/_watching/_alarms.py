"""What a monitor puts out as a log streams in, whole even after Ctrl-C: each episode's alarm, and each row's belief."""

import contextlib
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from anticq_gym.logs._log import Log
from anticq_gym.logs._watching._tracker import NEVER, Part, Tracker
from anticq_gym.model._mixture import Mixture
from anticq_gym.solvers import Detector

OnAlarm = Callable[[dict[str, Any]], object]


class Alarms:
    """Raises the alarms on the beliefs that a tracker finds, and keeps an entry for each."""

    def __init__(self, detector: Detector, tracker: Tracker, on_alarm: OnAlarm | None) -> None:
        self._detector, self._tracker, self._on_alarm = detector, tracker, on_alarm
        self._entries: dict[int, dict[str, Any]] = {}

    def take(self, part: Part) -> None:
        at_once, alarms = self._detector.alarm_step == 0, part.histories["alarm"]
        stops = at_once | self._detector._alarms_at(part.states, part.events["bin"])
        places = np.flatnonzero(stops & (alarms[part.episodes] == NEVER))
        firsts = np.sort(places[np.unique(part.episodes[places], return_index=True)[1]])
        for place, episode in zip(firsts.tolist(), part.episodes[firsts].tolist(), strict=True):
            if at_once:
                entry = self._entry(episode, 0, self._tracker.first_state[0])
            else:
                entry = self._entry(episode, int(part.rows["step"][place]), part.states[place])
                entry["row"] = int(part.log._rows[place])
                entry["columns"] = {name: _plain(values[place]) for name, values in part.log._others.items()}
            alarms[episode], self._entries[episode] = entry["alarm"], entry
            if self._on_alarm:
                self._on_alarm(dict(entry))

    def entries(self, has_changed: bool) -> list[dict[str, Any]]:
        """`Detection.episodes`. An episode whose rows were all skipped is there too, with none."""
        states, entries = self._tracker.states(), []
        for episode, (rows, change, timed) in enumerate(self._tracker.histories[["rows", "change", "timed"]].tolist()):
            entries.append((self._entries.get(episode) or self._entry(episode, None, states[episode])) | {"rows": rows})
            if has_changed:
                entries[-1]["changed"] = change if timed and change < NEVER else None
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

    def take(self, part: Part) -> None:
        if not len(part.log):
            return
        log, steps = part.log, part.rows["step"]
        at_alarm = steps == np.maximum(part.histories["alarm"][part.episodes], 1)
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
def handling(signals: Iterable[int], handler: Any) -> Iterator[None]:
    """Give some signals another handler until the end of the block. No thread but the main one gets signals."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    with contextlib.ExitStack() as restoring:
        for number in signals if in_main_thread else ():
            restoring.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until the end of the block. A second one gets through, in case the block hangs."""
    held: list[int] = []

    def hold(number: int, frame: object) -> None:
        if held:
            raise KeyboardInterrupt
        held.append(number)

    with handling([each for each in (signal.SIGINT, signal.SIGTERM) if callable(signal.getsignal(each))], hold):
        yield
    if held:
        signal.raise_signal(held[0])
