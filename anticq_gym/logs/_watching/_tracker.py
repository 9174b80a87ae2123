"""Follow the public belief of many episodes, whose rows may interleave."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym._support._jit import kernel
from anticq_gym.logs._events import changes_back, events_of
from anticq_gym.logs._log import Log
from anticq_gym.logs._reading._notes import Notes
from anticq_gym.model._calibration import Calibration
from anticq_gym.model._events import Lanes, make_scratch
from anticq_gym.model._follow import TRACK, restart, take_as_unseen, take_record
from anticq_gym.model._mixture import widest
from anticq_gym.model._packing import layout_of, packed_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._detector import IMPOSSIBLE
from anticq_gym.solvers._mixture._bank import Banks

NEVER = 2**62
"""The step of an alarm or a change that has not come."""
ROW = np.dtype(
    [
        ("step", "i8"),  # In its episode, from 1.
        ("belief", "f8"),
        ("peak_step", "i8"),  # The likeliest first step after the change.
        ("last_belief", "f8"),  # As the row above it in its episode left them.
        ("last_bin", "i8"),
        ("last_action", "i8"),
        ("last_unchanged", "i8"),  # The last step that is known to lie before the change, or 0.
        ("changed", "?"),  # Whether the change is known to have come by this row.
        ("delayed", "?"),  # Whether the change is known to have come at a known, earlier step.
        ("outcome", "u1"),
    ],
    align=True,
)
"""What was found at one row."""
HISTORY = np.dtype(
    [
        ("rows", "i8"),
        ("last_unchanged", "i8"),
        ("change", "i8"),  # The first step that is known to lie after the change, or NEVER.
        ("timed", "?"),  # Whether the very step of the change is known, or that there was none.
        ("highest", "f8", 2),  # The belief's, before that step and from it on.
        ("alarm", "i8"),  # Its step, which `Alarms` fills in, or NEVER.
    ],
    align=True,
)
"""What was found in one episode so far."""
MOST_CALIBRATING = 100_000
"""Of more episodes, so many are kept, evenly spaced. They set a rate of 0.1% to within a tenth."""
_TAKEN, _IMPOSSIBLE, _UNFIT, _CHANGES_BACK, _BACKWARDS = range(5)
"""The outcomes of a row, from the best to the worst."""


class Part(NamedTuple):
    """Some rows of a log that were followed. Each array but the last has an entry for each row."""

    log: Log
    events: Any
    episodes: Integers
    """Numbered from 0, in order of first appearance."""
    rows: Any
    states: Any
    """What a detector decides by: the `rows`, or for a mixture the `SUMMARY` of its bank."""
    histories: Any


def grown(array: Any, count: int, fresh: Any) -> Any:
    """An array by episode, with room for `count` of them. It at least doubles, so that growing takes little time."""
    if count <= len(array):
        return array
    larger = np.empty((max(count, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)], larger[len(array) :] = array, fresh
    return larger


class Tracker:
    """Keeps a track and a history for each episode.

    Attributes:
        first_state: As in `states`, that of an episode before its first row.
        names: Those of the episodes so far.
        histories: A `HISTORY` for each of them.
    """

    _worst_accepted = _TAKEN

    def __init__(self, problem: Problem, notes: Notes) -> None:
        self._problem, self._notes, self._packed = problem, notes, packed_of(problem)
        self._scratch = make_scratch(self._packed, layout_of(problem).actions, 1)
        self.first_state = self._start = np.zeros(1, TRACK)
        restart(self._packed.problems, self._start[0])
        self.names: list[Any] = []
        self._numbers: dict[Any, int] = {}
        self._tracks, self._room = np.zeros(0, TRACK), np.zeros(0, HISTORY)
        self.histories = self._room

    def states(self) -> Any:
        """For each episode, a record with its latest `belief` and `peak_step`."""
        return self._tracks

    def take(self, log: Log, watchers: Sequence[Callable[[Part], object]] = ()) -> None:
        """Follow some rows, and show them to each of the `watchers`. A bad row is refused only after that."""
        with self._notes.naming_errors():
            part, faults = self._followed(log)
        for watcher in watchers:
            watcher(part)
        with self._notes.naming_errors():
            self._notes.refuse_or_skip(faults)

    def _followed(self, log: Log) -> tuple[Part, list[str]]:
        """Return the rows that could be followed, and the faults that were found. Unless it skips, it stops at one.

        Where it skips, a row that the model rules out is both: its agent did act, so it counts as a step. An
        episode that goes from changed to unchanged, with no unchanged row before, runs backwards and is never skipped.
        """
        events, unfit = events_of(log, self._problem)
        episodes, rows, count = log._number_episodes(self._numbers), np.zeros(len(log), ROW), len(self._numbers)
        self.names += reversed(list(itertools.islice(reversed(self._numbers), count - len(self.names))))
        self._tracks = grown(self._tracks, count, self._start)
        self._room = grown(self._room, count, (0, 0, NEVER, False, (self._problem.initial_belief, 0), NEVER))
        self.histories, rows["outcome"][list(unfit)] = self._room[:count], _UNFIT
        _follow(self._packed, self._tracks, self._scratch, self.histories, events, episodes, log._changed(), rows)
        bad = np.flatnonzero(rows["outcome"] > self._worst_accepted).tolist()
        if bad and not self._notes.skips:
            bad, rows["step"][bad[0] :] = bad[:1], 0
        faults = [unfit.get(place) or _fault(log._rows[place], rows[place]) for place in bad]
        if (backwards := rows["outcome"][bad] == _BACKWARDS).any():
            raise ValueError(faults[backwards.argmax()])
        good = rows["step"] > 0 if bad else slice(None)
        rows = rows[good]
        return Part(log._take(good), events[good], episodes[good], rows, rows, self.histories), faults


class MixtureTracker(Tracker):
    """One kind's tracks keep the books, and a bank for each episode gives the beliefs."""

    _worst_accepted = _IMPOSSIBLE

    def __init__(self, banks: Banks, notes: Notes) -> None:
        super().__init__(widest(banks.mixture), notes)
        self._filters, self._banks, self._ruled_out = banks, banks.start(0), 0
        self.first_state = banks.summaries(banks.start(1))

    def states(self) -> Any:
        return self._filters.summaries(self._banks)

    def _followed(self, log: Log) -> tuple[Part, list[str]]:
        part, faults = super()._followed(log)
        self._banks = grown(self._banks, len(self.names), self._filters.start(1))
        summaries = self._filters.follow(self._banks, part.episodes, part.events)
        part.rows["belief"] = summaries["belief"]
        self._ruled_out += int((summaries["event_chance"] == 0).sum())
        if self._ruled_out:
            self._notes.add_warning(
                "model",
                f"no kind that was left explains {self._ruled_out:,} of the rows, so their actions were taken as "
                "unseen. Real people slip, so give the kinds a lapse, such as lapse=0.02",
            )
        return part._replace(states=summaries), faults


def labelled(histories: Any) -> Any:
    """Those of the episodes in which anything is known of the change."""
    return histories[(histories["change"] < NEVER) | (histories["last_unchanged"] > 0)]


def calibration_of(problem: Problem, histories: Any) -> Calibration:
    """Some episodes must be `labelled`. A row that may lie before the change counts so, which errs on the safe side."""
    known = labelled(histories)
    kept = known[:: math.ceil(len(known) / MOST_CALIBRATING)]
    before, after = kept["highest"][:, 0], kept["highest"][kept["change"] < NEVER, 1]
    return Calibration(problem._belief_digest, int(kept["rows"].max()), tuple(before), tuple(after))


def _fault(number: int, row: Any) -> str:
    if row["outcome"] != _IMPOSSIBLE:
        return changes_back(number)
    unseen = ". It still counts as a step, in which the action was not seen" if row["step"] else ""
    return f"row {number} " + IMPOSSIBLE.format(when=f"at the belief {row['last_belief']:.4g}") + unseen


@kernel
def _follow(
    packed: Any, tracks: Lanes, scratch: Any, histories: Any, events: Any, episodes: Integers, changed: Any, rows: Any
) -> None:
    """Fill in `rows` and `histories`. A row that is not followed keeps the step 0."""
    for index in range(len(events)):
        track, history, row = tracks[episodes[index]], histories[episodes[index]], rows[index]
        if row["outcome"] == _TAKEN and changed[index] == 0 and history["change"] < NEVER:
            row["outcome"] = _CHANGES_BACK if history["last_unchanged"] else _BACKWARDS
        if row["outcome"] != _TAKEN:
            continue
        row["last_belief"], row["last_bin"], row["last_action"] = track["belief"], track["bin"], track["first_action"]
        row["last_unchanged"] = history["last_unchanged"]
        if take_record(packed, track, scratch, events[index]) == 0.0:
            row["outcome"] = _IMPOSSIBLE
            take_as_unseen(packed, track, events[index]["bin"])
        history["rows"] = step = track["steps"]
        if changed[index] == 0:
            history["last_unchanged"] = step
        elif changed[index] == 1:
            history["change"] = min(history["change"], step)
        history["timed"] = history["last_unchanged"] == min(history["change"] - 1, step)
        row["step"], row["belief"], row["peak_step"] = step, track["belief"], track["peak_step"]
        row["changed"], row["delayed"] = history["change"] <= step, history["timed"] and history["change"] < step
        side = int(row["changed"])
        history["highest"][side] = max(history["highest"][side], track["belief"])
