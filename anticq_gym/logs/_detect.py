"""Run the detector over a log as it streams in. What is kept grows with the episodes, not with the rows."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym import baselines
from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._extras import require
from anticq_gym._support._jit import kernel
from anticq_gym.logs._events import changes_back, events_of, number_episodes
from anticq_gym.logs._log import Log
from anticq_gym.logs._read import Reader
from anticq_gym.model._events import Lanes, make_scratch
from anticq_gym.model._follow import TRACK, restart, take_record
from anticq_gym.model._packing import layout_of, packed_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import Detector
from anticq_gym.solvers._detector import IMPOSSIBLE
from anticq_gym.solvers._optimal_policy import edges_of, stops_at

ROW = np.dtype([("belief", "f8"), ("ratio", "f8"), ("step", "i8"), ("peak_step", "i8"), ("last_bin", "i8")])
_EPISODE = np.dtype([("alarms", "i8", 3), ("statistics", "f8", 2), ("last_unchanged", "i8"), ("first_changed", "i8")])
METHODS = ("optimal", "cusum", "shiryaev")
_NEVER = 2**62


@dataclass(frozen=True)
class Detection:
    """What the detector made of a log.

    Attributes:
        episodes: For each, its name (`episode`), its `rows`, and the step of its `alarm` or None. At the alarm, or else
            at the end: the `belief` and the likeliest first step after the change, `change_step`. For an alarm, its
            `row` in the log and that row's other `columns`. Where it is known, the step at which it `changed`.
        methods: Where the log has `changed`, for `optimal`, `cusum` and `shiryaev`: on how many `episodes`; the
            `false_alarms` and their `false_alarm_rate`; the changes `missed`; the mean `delay` of the true alarms;
            and the mean `cost`, in which a missed change counts as delay to the episode's end.
        notes: What had to be assumed to read the log.
    """

    episodes: list[dict[str, Any]]
    methods: dict[str, dict[str, Any]] | None
    notes: list[str]


def detect(
    problem: Problem | Detector | str,
    log: Any,
    *,
    false_alarm_rate: float | None = None,
    on_alarm: Callable[[dict[str, Any]], object] | None = None,
    out: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> Detection:
    """Raise at most one alarm in each episode of a log.

    Args:
        problem: What `Detector` takes, with `false_alarm_rate`; or a `Detector`, which is left untouched.
        log: Anything that `read_log` takes, and `reading` is that function's keywords.
        on_alarm: Called with an episode's entry as soon as the row of its alarm has been read.
        out: A picture to draw the first episodes in, such as "alarm.png". It needs the `plot` extra.
    """
    if isinstance(problem, Detector) and false_alarm_rate is not None:
        raise ValueError("give false_alarm_rate to the Detector when you make it")
    detector, picture = problem if isinstance(problem, Detector) else Detector(problem, false_alarm_rate), None
    if out is not None:
        require("plot")
        from anticq_gym.logs._picture import Picture

        picture = Picture(detector.problem, out)
    reader, stream = Reader(log, **reading), _Stream(detector, on_alarm or (lambda entry: None))
    for part in reader:
        for start in range(0, len(part), 2**16):
            followed, fault = stream.take(part._take(slice(start, start + 2**16)))
            if fault:
                raise ValueError(f"{reader.name}: {fault}")
            if picture:
                picture.take(*followed, stream.entries)
    result = Detection(stream.finish(), stream.scores(), reader.notes)
    if picture:
        picture.save(result.episodes)
    return result


@kernel
def _follow(packed: Any, lanes: Lanes, scratch: Any, events: Any, episodes: Integers, rows: Any) -> int:
    """Return how many rows were possible."""
    for index in range(len(events)):
        event, lane, row = events[index], lanes[episodes[index]], rows[index]
        row["last_bin"] = lane["bin"]
        if take_record(packed, lane, scratch, event) == 0.0:
            return index
        row["belief"], row["ratio"] = lane["belief"], lane["after"] / lane["before"]
        row["step"], row["peak_step"] = lane["steps"], lane["peak_step"]
    return len(events)


class _Stream:
    def __init__(self, detector: Detector, on_alarm: Callable[[dict[str, Any]], object]) -> None:
        self._problem, self._on_alarm, self._edges = detector.problem, on_alarm, edges_of([detector._sets])[0]
        self._packed = packed_of(self._problem)
        self._scratch = make_scratch(self._packed, layout_of(self._problem).actions, 1)
        self._fresh, self._lanes, self._states = np.zeros(1, TRACK), np.zeros(0, TRACK), np.zeros(0, _EPISODE)
        restart(self._packed.problems, self._fresh[0])
        self._known: dict[Any, int] = {}
        self._rivals: list[baselines.StreamDetector] = []
        self.entries: list[dict[str, Any]] = []

    def take(self, log: Log) -> tuple[tuple[Any, Integers, Any], str]:
        events, fault = events_of(log, self._problem)
        episodes, rows = number_episodes(log, self._known), np.zeros(len(events), ROW)
        self._admit(log, episodes)
        count = _follow(self._packed, self._lanes, self._scratch, events, episodes, rows)
        if count < len(events):
            when = f"at the belief {self._lanes['belief'][episodes[count]]:.4g}"
            fault = f"row {log._rows[count]} " + IMPOSSIBLE.format(when=when)
        events, episodes, rows = events[:count], episodes[:count], rows[:count]
        alarmed = self._stops(rows["belief"], events["bin"]) & (self._states["alarms"][episodes, 0] == _NEVER)
        for index in np.sort(np.flatnonzero(alarmed)[np.unique(episodes[alarmed], return_index=True)[1]]).tolist():
            columns = {name: _plain(values[index]) for name, values in log._others.items()}
            self._raise(episodes[index], rows[index]["step"], rows[index], int(log._rows[index]), columns)
        if "changed" in log._roles:
            fault = self._note_changes(log._roles["changed"][:count], log._rows, episodes, rows) or fault
            self._run_rivals(events, episodes, rows)
        return (events, episodes, rows), fault

    def _stops(self, beliefs: Floats, bins: Any) -> Any:
        return stops_at(self._edges[bins], beliefs) == 1

    def _admit(self, log: Log, episodes: Integers) -> None:
        if (missing := len(self._known) - len(self._lanes)) > 0:
            spare = max(missing, len(self._lanes))
            states = np.zeros(spare, _EPISODE)
            states["alarms"], states["first_changed"], states["statistics"] = _NEVER, _NEVER, np.nan
            self._lanes, self._states = (
                np.concatenate([self._lanes, self._fresh.repeat(spare)], dtype=TRACK),
                np.append(self._states, states),
            )
        indices, firsts = np.unique(episodes, return_index=True)
        names, at_once = log._names(), self._stops(self._fresh["belief"], self._fresh["bin"])[0]
        for first in firsts[indices >= len(self.entries)].tolist():
            self.entries.append({"episode": names[first], "alarm": None})
            if at_once:
                self._raise(episodes[first], 0, self._fresh[0], None, {})

    def _raise(self, episode: int, step: int, state: Any, row: int | None, columns: dict[str, Any]) -> None:
        self._states["alarms"][episode, 0] = step
        self.entries[episode] |= {"alarm": int(step), **_findings(state), "row": row, "columns": columns}
        self._on_alarm(dict(self.entries[episode]))

    def _note_changes(self, changed: Integers, numbers: Integers, episodes: Integers, rows: Any) -> str:
        states = self._states
        np.minimum.at(states["first_changed"], episodes[changed == 1], rows["step"][changed == 1])
        np.maximum.at(states["last_unchanged"], episodes[changed == 0], rows["step"][changed == 0])
        back = (changed == 0) & (rows["step"] > states["first_changed"][episodes])
        return changes_back(numbers[back.argmax()]) if back.any() else ""

    def _run_rivals(self, events: Any, episodes: Integers, rows: Any) -> None:
        self._rivals = self._rivals or [baselines.cusum(self._problem), baselines.shiryaev(self._problem)]
        evidence = self._rivals[0]._evidence.of_events(events, rows["last_bin"])
        for place, rival in enumerate(self._rivals):
            statistics, alarms = self._states["statistics"][:, place], self._states["alarms"][:, place + 1]
            fresh = episodes[np.isnan(statistics[episodes])]
            statistics[fresh], alarms[fresh] = rival._start(), 0 if rival._start() >= rival.threshold else _NEVER
            _accumulate(
                place == 0, self._problem.change_rate, rival.threshold, evidence, episodes, rows, statistics, alarms
            )

    def finish(self) -> list[dict[str, Any]]:
        for entry, lane, state in zip(self.entries, self._lanes, self._states, strict=False):
            if entry["alarm"] is None:
                entry |= {**_findings(lane), "row": None, "columns": {}}
            entry["rows"] = int(lane["steps"])
            if self._rivals:
                entry["changed"] = (
                    int(state["first_changed"]) if state["first_changed"] == state["last_unchanged"] + 1 else None
                )
        return self.entries

    def scores(self) -> dict[str, dict[str, Any]] | None:
        """Over the episodes in which the step of the change is known, or known not to have come."""
        states, lengths = self._states[: len(self.entries)], self._lanes["steps"][: len(self.entries)]
        known = (states["first_changed"] == states["last_unchanged"] + 1) | (states["last_unchanged"] == lengths)
        if not known.any():
            return None
        changes, lengths, found = states["first_changed"][known], lengths[known], {}
        for method, alarms in zip(METHODS, states["alarms"][known].T, strict=True):
            false, true = alarms < changes, (changes <= alarms) & (alarms < _NEVER)
            delays = np.maximum(np.minimum(alarms, lengths) - changes, 0)
            found[method] = {
                "episodes": len(alarms),
                "false_alarms": int(false.sum()),
                "false_alarm_rate": float(false.mean()),
                "missed": int(((changes < _NEVER) & (alarms == _NEVER)).sum()),
                "delay": float(delays[true].mean()) if true.any() else None,
                "cost": float((self._problem.delay_cost * delays + self._problem.false_alarm_cost * false).mean()),
            }
        return found


@kernel
def _accumulate(
    cusum: bool,
    rate: float,
    threshold: float,
    evidence: Floats,
    episodes: Integers,
    rows: Any,
    statistics: Floats,
    alarms: Integers,
) -> None:
    """`StreamDetector`'s recursions, row by row. Rows of one episode depend on each other, so NumPy cannot."""
    for index in range(len(episodes)):
        episode = episodes[index]
        if alarms[episode] == _NEVER:
            last = statistics[episode]
            carried = max(last, 0.0) if cusum else math.log((math.exp(last) + rate) / max(1.0 - rate, 1e-300))
            statistics[episode] = carried + evidence[index]
            if statistics[episode] >= threshold:
                alarms[episode] = rows[index]["step"]


def _findings(state: Any) -> dict[str, Any]:
    return {"belief": float(state["belief"]), "change_step": int(state["peak_step"]) if state["belief"] > 0 else None}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
