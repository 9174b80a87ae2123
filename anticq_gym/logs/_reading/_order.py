"""Check that a log's dates and times rise within each episode, and sort a log by them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Integers, brief
from anticq_gym.logs._log import Log
from anticq_gym.logs._reading._cells import MISSING, plain
from anticq_gym.logs._reading._notes import Notes
from anticq_gym.logs._reading._times import (
    DAY,
    NO_YEAR,
    date_readings,
    is_date,
    is_read,
    iso_readings,
    number_readings,
    ruled_out,
)

SAMPLE = 20
"""A column holds times if most of so many of its first cells do."""
FULLY_CHECKED, STRIDE = 100_000, 16
"""Times in other forms than ISO's are slow to read. After so many different ones, one row in `STRIDE` is checked."""
_NAMES_OF_TIMES = re.compile(r"(.*_)?(date|datum|datetime|timestamp|time_stamp)|year|ts|.*ed_at")
_NAMES_OF_COUNTERS = re.compile(r"time|t|step|period|round|trial|day|week|month|hour")
"""Plain numbers are times only under these names. Counters may start again, as the day of the month does."""


class _TimeColumn:
    """Counts how often one column rises and falls from a row to its episode's next, under each of its readings."""

    def __init__(self, name: str, first_cell: Any) -> None:
        self.name, self.holds_numbers = name, not is_date(first_cell)
        self._parsed = 0
        readings = self.readings(np.array([first_cell], object))
        first = readings[is_read(readings)].max()
        self.is_clock = not self.holds_numbers and first < DAY
        self.starts_again = (
            not _NAMES_OF_TIMES.fullmatch(plain(name)) if self.holds_numbers else first < 366 * (NO_YEAR + 1) * DAY
        )
        self._latest = np.full((0, 2), np.nan, object)
        """By episode and reading."""
        self._possible = np.ones(2, bool)
        self._rises, self._falls, self._first_falls = np.zeros(2, int), np.zeros(2, int), [""] * 2

    def readings(self, cells: Any) -> Any:
        if self.holds_numbers:
            return number_readings(cells)
        if (readings := iso_readings(cells)) is not None:
            return readings
        checked = slice(None, None, 1 if self._parsed < FULLY_CHECKED else STRIDE)
        readings = np.full((len(cells), 2), np.nan, object)
        readings[checked] = date_readings(cells[checked])
        self._parsed += len(set(cells[checked]))
        return readings

    def take(self, readings: Any, episodes: Integers, log: Log) -> None:
        self._possible &= ~ruled_out(readings)
        if (missing := episodes.max() + 1 - len(self._latest)) > 0:
            self._latest = np.vstack([self._latest, np.full((max(missing, len(self._latest)), 2), np.nan)])
        by_episode = np.argsort(episodes, kind="stable")
        for reading in range(2):
            places = by_episode[is_read(readings[by_episode, reading])]
            times, own = readings[places, reading], episodes[places]
            firsts, lasts = np.diff(own, prepend=-1) != 0, np.diff(own, append=-1) != 0
            earlier = np.where(firsts, self._latest[own, reading], np.roll(times, 1))
            self._latest[own[lasts], reading] = times[lasts]
            places, times, earlier = (each[is_read(earlier)] for each in (places, times, earlier))
            if len(fallen := places[times < earlier]) and not self._falls[reading]:
                place = fallen.min()
                self._first_falls[reading] = f"row {log._rows[place]} ({brief(str(log._others[self.name][place]))})"
            self._rises[reading] += (times > earlier).sum()
            self._falls[reading] += len(fallen)

    def counts(self) -> tuple[int, int, str]:
        """Its rises, its falls and its first fall, under the possible reading that is kindest to the log."""
        reading = min(range(2), key=lambda reading: (not self._possible[reading], self._falls[reading]))
        return int(self._rises[reading]), int(self._falls[reading]), self._first_falls[reading]


class OrderCheck:
    """Finds the columns of a log that hold times, and warns if they fall."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._columns: dict[str, _TimeColumn | None] = {}
        """By name; None for a column that holds something else."""
        self._episodes: dict[Any, int] = {}

    def take(self, log: Log) -> None:
        for name, cells in log._others.items():
            if name not in self._columns:
                self._classify(name, cells)
        columns = [column for column in self._columns.values() if column]
        if not columns:
            return
        episodes = log._number_episodes(self._episodes)
        readings = {column: column.readings(log._others[column.name]) for column in columns}
        dates = [column for column in columns if not (column.holds_numbers or column.starts_again)]
        for column in columns:
            if column.is_clock and dates:  # A time of day belongs to the date beside it.
                readings[column], column.starts_again = readings[column] + readings[dates[0]], False
            column.take(readings[column], episodes, log)
        if self._notes.live:
            self.report()

    def report(self) -> None:
        counts = {column: column.counts() for column in self._columns.values() if column}
        dates = {column for column in counts if not (column.holds_numbers or column.starts_again or column.is_clock)}
        dated_in_order = any(counts[column][0] and not counts[column][1] for column in dates)
        for column, (rises, falls, first_fall) in counts.items():
            newest_first = falls > 1 and falls > 3 * rises
            # Beside dates that are in order, dates that go up and down are something else, such as birthdays.
            if newest_first or (falls and not column.starts_again and not (column in dates and dated_in_order)):
                way_out = (
                    "It seems to run from the newest row to the oldest: give --reverse or reverse=True"
                    if falls > 3 * rises
                    else f"To sort the rows, give --sort-by {column.name!r} or sort_by={column.name!r}"
                )
                self._notes.add_warning(
                    f"order of {column.name}",
                    f"the rows are out of order: {brief(column.name)} falls {falls:,} time{'s' * (falls > 1)} within "
                    f"an episode, first at {first_fall}. Rows are taken as they come, so the alarms may be wrong. "
                    f"{way_out}",
                )

    def _classify(self, name: str, cells: Any) -> None:
        """A column stays undecided while its cells are all empty."""
        filled = cells[np.flatnonzero(cells != "")[:SAMPLE]] if cells.dtype.kind in "OU" else cells[:SAMPLE]
        if not (sample := [cell for cell in filled if plain(cell) not in MISSING]):
            return
        named_as_time = _NAMES_OF_TIMES.fullmatch(plain(name))
        times = list(filter(is_date, sample))
        if not times and (named_as_time or _NAMES_OF_COUNTERS.fullmatch(plain(name))):
            times = [cell for cell in sample if is_read(number_readings(np.array([cell]))).all()]
        self._columns[name] = _TimeColumn(name, times[0]) if 2 * len(times) > len(sample) else None
        if named_as_time and not self._columns[name]:
            self._notes.add(f"{brief(name)} could not be read as dates, so the order of the rows was not checked")


def sorted_by(log: Log, names: Sequence[str], notes: Notes) -> Log:
    """Sort a log by columns of dates, times or numbers. Rows that tie keep their order."""
    spelled = {plain(name): name for name in log._others}
    if not spelled:
        raise ValueError(f"there is no column to sort by: it has only {', '.join(log.columns)}")
    names = [spelled.get(plain(name)) or _checks.choice("column to sort by", name, log._others) for name in names]
    keys = [_sort_key(log, name) for name in names]
    order = np.lexsort(keys[::-1])
    steps = np.diff(keys[0])[np.diff(log._number_episodes({})) == 0]
    ties = np.all([np.diff(key[order]) == 0 for key in keys], axis=0) & (np.diff(log._number_episodes({})[order]) == 0)
    if ties.any() and (steps < 0).sum() > 3 * (steps > 0).sum():
        notes.add_warning(
            "ties",
            f"rows with the same {brief(names[0])} were left in the file's order, which seems to be newest first. "
            "If so, give --reverse or reverse=True as well",
        )
    return log._take(order)


def _sort_key(log: Log, name: str) -> Integers:
    """Each row's rank in a column. Rows that tie have the same."""
    cells = log._others[name]
    readings = date_readings(cells) if is_date(cells[0]) else number_readings(cells)
    readings = readings[:, ~ruled_out(readings)] if not ruled_out(readings).all() else readings[:, :1]
    if (unread := ~is_read(readings[:, 0])).any():
        place = unread.argmax()
        raise ValueError(
            f"row {log._rows[place]}: cannot sort by {brief(name)}, since {brief(cells[place])} is no date, time or "
            "number like the others. Dates such as 2025-04-03 always work"
        )
    ranks = _ranks(readings[:, 0])
    if (readings[:, 0] != readings[:, -1]).any() and (ranks != _ranks(readings[:, -1])).any():
        raise ValueError(
            f"cannot sort by {brief(name)}: dates such as {brief(cells[0])} may have the day first or the month "
            "first, and the order depends on which. Write them like 2025-04-03, or give --reverse if that is enough"
        )
    return ranks


def _ranks(values: Any) -> Integers:
    """Python sorts its own numbers several times as quickly as NumPy does."""
    by_value = {value: rank for rank, value in enumerate(sorted(set(values)))}
    return np.fromiter(map(by_value.__getitem__, values), np.int64, len(values))
