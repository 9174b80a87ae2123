"""Follow the public belief of many episodes, whose rows may interleave."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.logs._events import changes_back, events_of
from anticq_gym.logs._log import Log
from anticq_gym.logs._reading._notes import Fault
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
MOST_CALIBRATING = 100_000
"""Of more episodes, so many are kept, evenly spaced. They set a rate of 0.1% to within a tenth."""
_TAKEN, _UNFIT, _IMPOSSIBLE, _CHANGES_BACK, _BACKWARDS = range(5)
_HISTORY = np.dtype([("last_unchanged", "i8"), ("first_changed", "i8"), ("last_action", "i8"), ("highest", "f8", 2)])


class Part(NamedTuple):
    """Some rows of a log that were followed. Each array has an entry for each row."""

    log: Log
    events: Any
    episodes: Integers
    """Numbered from 0, in order of first appearance."""
    rows: Any
    summaries: Any = None
    """For a mixture, the `SUMMARY` of the bank after each row."""


def grown(array: Any, count: int, fresh: Any) -> Any:
    """An array by episode, with room for `count` of them. It at least doubles, so that growing takes little time."""
    if count <= len(array):
        return array
    larger = np.empty((max(count, 2 * len(array)), *array.shape[1:]), array.dtype)
    larger[: len(array)], larger[len(array) :] = array, fresh
    return larger


class Tracker:
    """Keeps a track for each episode, and what is known of its change.

    Attributes:
        first_state: As in `states`, that of an episode before its first row.
        names: Those of the episodes so far.
    """

    _refuses_impossible = True

    def __init__(self, problem: Problem) -> None:
        self._problem, self._packed = problem, packed_of(problem)
        self._scratch = make_scratch(self._packed, layout_of(problem).actions, 1)
        self.first_state = self._start = np.zeros(1, TRACK)
        restart(self._packed.problems, self._start[0])
        self.names: list[Any] = []
        self._numbers: dict[Any, int] = {}
        self._tracks, self._histories = np.zeros(0, TRACK), np.zeros(0, _HISTORY)

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def tracks(self) -> Lanes:
        return self._tracks[: len(self)]

    @property
    def states(self) -> Any:
        """For each episode, a record with its latest `belief` and `peak_step`."""
        return self.tracks

    @property
    def changes(self) -> Integers:
        """For each episode, its first step that is known to lie after the change, or `NEVER`."""
        return self._histories["first_changed"][: len(self)]

    @property
    def labelled(self) -> Flags:
        """For each episode, whether anything is known of its change."""
        return (self.changes < NEVER) | (self._histories["last_unchanged"][: len(self)] > 0)

    @property
    def timed(self) -> Flags:
        """For each episode, whether the very step of its change is known, or that there was none."""
        last_unchanged = self._histories["last_unchanged"][: len(self)]
        return self.labelled & ((self.changes == last_unchanged + 1) | (last_unchanged == self.tracks["steps"]))

    @property
    def peaks(self) -> Floats:
        """For each episode, its highest belief before its change and after it, and its rows. NaN is not known.

        Every row that may lie before the change counts as before it, which errs on the safe side.
        """
        known = np.column_stack([self.labelled, self.changes < NEVER])
        return np.column_stack([np.where(known, self._histories["highest"][: len(self)], np.nan), self.tracks["steps"]])

    def take(self, log: Log, skip_bad_rows: bool) -> tuple[Part, list[Fault]]:
        """Return the rows that could be followed, and the faults that were found. Unless it skips, it stops at one.

        Where it skips, a row that the model rules out is both: its agent did act, so it counts as a step. An
        episode that goes from changed to unchanged, with no unchanged row before, runs backwards and is never skipped.
        """
        events, faults = events_of(log, self._problem)
        episodes, rows = log._number_episodes(self._numbers), np.zeros(len(log), ROW)
        self.names += reversed(list(itertools.islice(reversed(self._numbers), len(self) - len(self.names))))
        self._tracks = grown(self._tracks, len(self), self._start)
        self._histories = grown(self._histories, len(self), (0, NEVER, 0, (self._problem.initial_belief, 0)))
        rows["outcome"][list(faults)] = _UNFIT
        count = _follow(
            self._packed,
            self._tracks,
            self._scratch,
            self._histories,
            events,
            episodes,
            log._changed(),
            rows,
            skip_bad_rows,
            self._refuses_impossible,
        )
        outcomes = rows["outcome"][:count]
        if not outcomes.any():
            return Part(log, events, episodes, rows), []
        if (backwards := outcomes == _BACKWARDS).any():
            raise ValueError(changes_back(log._rows[backwards.argmax()]))
        bad, good = np.flatnonzero(outcomes).tolist(), np.flatnonzero(rows["step"] > 0)
        found = [faults.get(place) or _fault(int(log._rows[place]), rows[place]) for place in bad]
        return Part(log._take(good), events[good], episodes[good], rows[good]), found


class MixtureTracker(Tracker):
    """One kind's tracks keep the books, and a bank for each episode gives the beliefs.

    Attributes:
        ruled_out: How many rows had an event that ruled out every kind, and was taken as unseen.
    """

    _refuses_impossible = False

    def __init__(self, banks: Banks) -> None:
        super().__init__(widest(banks.mixture))
        self._filters, self._banks, self.ruled_out = banks, banks.start(0), 0
        self.first_state = banks.summaries(banks.start(1))
        self._summaries = self.first_state[:0]

    def take(self, log: Log, skip_bad_rows: bool) -> tuple[Part, list[Fault]]:
        part, faults = super().take(log, skip_bad_rows)
        self._banks = grown(self._banks, len(self), self._filters.start(1))
        self._summaries = grown(self._summaries, len(self), self.first_state)
        summaries = self._filters.follow(self._banks, part.episodes, part.events)
        episodes, from_the_end = np.unique(part.episodes[::-1], return_index=True)
        self._summaries[episodes] = summaries[::-1][from_the_end]
        self.ruled_out += int((summaries["event_chance"] == 0).sum())
        part.rows["belief"], part.rows["peak_step"] = summaries["belief"], summaries["peak_step"]
        return part._replace(summaries=summaries), faults

    @property
    def states(self) -> Any:
        return self._summaries


def calibration_of(problem: Problem, peaks: Floats) -> Calibration:
    """From `Tracker.peaks`, of which some must be known."""
    known = peaks[~np.isnan(peaks[:, 0])]
    before, after, rows = known[:: math.ceil(len(known) / MOST_CALIBRATING)].T
    return Calibration(problem._belief_digest, int(rows.max()), tuple(before), tuple(after[~np.isnan(after)]))


def _fault(number: int, row: Any) -> Fault:
    if row["outcome"] == _CHANGES_BACK:
        return Fault(number, changes_back(number))
    unseen = ". It still counts as a step, in which the action was not seen" if row["step"] else ""
    return Fault(number, f"row {number} " + IMPOSSIBLE.format(when=f"at the belief {row['last_belief']:.4g}") + unseen)


@kernel
def _follow(
    packed: Any,
    tracks: Lanes,
    scratch: Any,
    histories: Any,
    events: Any,
    episodes: Integers,
    changed: Integers,
    rows: Any,
    skip_bad_rows: bool,
    refuses_impossible: bool,
) -> int:
    """Fill in `rows`, and return how many were looked at. A row that is not followed keeps the step 0."""
    for index in range(len(events)):
        track, history, row = tracks[episodes[index]], histories[episodes[index]], rows[index]
        row["last_belief"], row["last_bin"], row["last_action"] = track["belief"], track["bin"], history["last_action"]
        row["last_unchanged"] = history["last_unchanged"]
        if row["outcome"] == _TAKEN:
            if changed[index] == 0 and history["first_changed"] < NEVER:
                row["outcome"] = _CHANGES_BACK if history["last_unchanged"] else _BACKWARDS
            elif take_record(packed, track, scratch, events[index]) == 0.0:
                if refuses_impossible:
                    row["outcome"] = _IMPOSSIBLE
                else:
                    take_as_unseen(packed, track, events[index]["bin"])
        if row["outcome"] != _TAKEN:
            if not skip_bad_rows:
                return index + 1
            if row["outcome"] != _IMPOSSIBLE:
                continue
            take_as_unseen(packed, track, events[index]["bin"])
        step = track["steps"]
        history["last_action"] = track["first_action"]
        if changed[index] == 0:
            history["last_unchanged"] = step
        elif changed[index] == 1:
            history["first_changed"] = min(history["first_changed"], step)
        row["step"], row["belief"], row["peak_step"] = step, track["belief"], track["peak_step"]
        row["changed"] = history["first_changed"] <= step
        side = int(row["changed"])
        history["highest"][side] = max(history["highest"][side], track["belief"])
        row["delayed"] = history["first_changed"] < step and history["first_changed"] == history["last_unchanged"] + 1
    return len(events)
