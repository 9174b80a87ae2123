"""Refuse a log whose dates, times or steps do not rise within each episode, and sort a log by them."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers, brief, choice
from anticq_gym.logs._log import Log
from anticq_gym.logs._reading._cells import plain
from anticq_gym.logs._reading._times import Times, times_in

SURE_FALLS = 10
"""An episode that opens with so many falls is newest first. By chance, one in 40 million would."""
_SUFFIX = r"(_?(id|no|nr|num|number|index|idx|#|[(\[].*)|_(s|ms|ns|utc))?"
_RISING = re.compile(rf"((.*_)?(date|datum|datetime|time_?stamp)|(time_?)?step|year|ts|.*ed_at){_SUFFIX}")
_UNITS = "time|(time)?steps?|period|round|trial|turn|tick|day|week|month|quarter|hour|minute|epoch|iteration"
_COUNTERS = re.compile(rf"(?!reaction|response)((.*_)?({_UNITS})|t|seq|seconds){_SUFFIX}")
"""Plain numbers are times only under these two kinds of name. A counter may start again, as the day of a month does."""
KEEP_ORDER = "If the order is right, give --keep-order or keep_order=True"


class _Course:
    """Counts, by episode, how often times rise and fall from a row to its episode's next."""

    def __init__(self) -> None:
        self.rises, self.falls, self.first_fall = Counter[int](), Counter[int](), 0
        self._latest: dict[int, Any] = {}

    def take(self, times: Any, episodes: Integers, rows: Integers) -> None:
        places = np.flatnonzero(np.not_equal(times, None))  # type: ignore[call-overload]
        places = places[np.argsort(episodes[places], kind="stable")]
        times, episodes, earlier = times[places], episodes[places], np.roll(times[places], 1)
        firsts, lasts = np.diff(episodes, prepend=-1) != 0, np.diff(episodes, append=-1) != 0
        earlier[firsts] = np.fromiter(map(self._latest.get, episodes[firsts].tolist(), times[firsts]), object)
        self._latest.update(zip(episodes[lasts].tolist(), times[lasts], strict=True))
        self.rises.update(episodes[times > earlier].tolist())
        self.falls.update(episodes[fallen := times < earlier].tolist())
        self.first_fall = self.first_fall or (rows[places[fallen].min()] if fallen.any() else 0)

    def is_backwards(self, enough_falls: float) -> bool:
        """Whether it mostly falls, at least so often; or whether one episode surely does."""
        if enough_falls <= (falls := self.falls.total()) and falls > 3 * self.rises.total():
            return True
        return any(count >= SURE_FALLS and episode not in self.rises for episode, count in self.falls.items())


class OrderCheck:
    """Follows the columns of a log that hold times. Each has the course of the reading that is kindest to the log."""

    def __init__(self) -> None:
        self._times: dict[str, Times | None] = {}
        self._by_reading: dict[tuple[str, int], _Course] = defaultdict(_Course)
        self._courses: dict[str, _Course] = {}
        self._across_episodes: dict[str, _Course] = defaultdict(_Course)
        self._must_rise: set[str] = set()
        self._dates: list[str] = []
        self._episodes: dict[Any, int] = {}

    def take(self, log: Log) -> None:
        for name, cells in log._others.items():  # A column stays undecided while its cells are all empty.
            if name not in self._times and (sample := _sample(cells)):
                is_named = bool(_RISING.fullmatch(plain(name)) or _COUNTERS.fullmatch(plain(name)))
                self._times[name] = times = times_in(sample, may_be_numbers=is_named)
                self._dates += [name] if times and times.kind == "dates" else []
        for name, times in self._times.items():
            if times is None:
                continue
            cells = log._others[name].tolist()
            if times.kind == "dates" or (times.kind == "numbers" and _RISING.fullmatch(plain(name))):
                self._must_rise.add(name)
            elif times.kind == "times of day" and self._dates and _COUNTERS.fullmatch(plain(name)):
                self._must_rise.add(name)  # It belongs to the date beside it.
                cells = [time and f"{time} {day}" for time, day in zip(cells, log._others[self._dates[0]], strict=True)]
            readings = times.readings(cells)
            for reading, values in readings.items():
                self._by_reading[name, reading].take(values, log._number_episodes(self._episodes), log._rows)
            courses = [self._by_reading[name, reading] for reading in readings]
            self._courses[name] = min(courses, key=lambda course: course.falls.total())
            if name in self._must_rise and not self._courses[name].rises and _RISING.fullmatch(plain(name)):
                self._across_episodes[name].take(readings[min(readings)], np.zeros(len(log), int), log._rows)

    def newest_first(self, is_sure: bool) -> str:
        """Why the log seems newest first, if it does. A few falls of a counter prove that only if it `is_sure`.

        Where nothing rises within an episode, as when each has one date, the order of the episodes must tell.
        """
        has_risen = any(course.rises for course in self._courses.values())
        for name, course in [*self._courses.items(), *(() if has_risen else self._across_episodes.items())]:
            if course.is_backwards(enough_falls=1 if name in self._falling() else 2 if is_sure else SURE_FALLS):
                return f"{brief(name)} falls from row {course.first_fall} on"
        return ""

    def disorder(self) -> str:
        """Why the rows are out of order, if they are, and the ways out."""
        for name in self._falling():
            where = f"{brief(name)} falls within an episode at row {self._courses[name].first_fall}"
            ways = f"If a new episode begins there, name the episodes in a column. To sort, give --sort-by {name!r}"
            return f"the rows are out of order: {where}. {ways} or sort_by=. {KEEP_ORDER}"
        return ""

    def _falling(self) -> list[str]:
        """Beside dates that are in order, dates that go up and down are something else, such as birthdays."""
        in_order = any(self._courses[name].rises and not self._courses[name].falls for name in self._dates)
        suspects = self._must_rise - set(self._dates if in_order else ())
        return [name for name, course in self._courses.items() if course.falls and name in suspects]


def _sample(cells: Any) -> list[Any]:
    return list(itertools.islice((cell for cell in cells if cell not in (None, "") and cell == cell), 20))


def sorted_by(log: Log, names: Sequence[str], keeps_ties: bool) -> Log:
    """Sort a log by columns of dates, times or numbers. Rows that tie keep their order."""
    if not (spelled := {plain(name): name for name in log._others}):
        raise ValueError(f"there is no column to sort by: it has only {', '.join(log.columns)}")
    columns = [_readings(log, spelled[choice("column to sort by", plain(name), spelled)]) for name in names]
    keys, other_keys = (list(zip(*(column[reading] for column in columns), strict=True)) for reading in (0, -1))
    order = sorted(range(len(log)), key=keys.__getitem__)
    if keys != other_keys and order != sorted(range(len(log)), key=other_keys.__getitem__):
        raise ValueError(
            "cannot sort: the dates may have the day first or the month first, and the order depends on which. "
            "Write them like 2025-04-03, or give --reverse if that is enough"
        )
    (course := _Course()).take(np.fromiter(keys, object), log._number_episodes({}), log._rows)
    if course.is_backwards(1) and not keeps_ties and len(set(zip(log._names(), keys, strict=True))) < len(log):
        raise ValueError(f"the newest row comes first, and some tie. Give --reverse or reverse=True too. {KEEP_ORDER}")
    return log._take(order)


def _readings(log: Log, name: str) -> list[list[Any]]:
    cells = log._others[name].tolist()
    times = times_in(_sample(cells)[:1], may_be_numbers=True)
    readings = list(map(list, times.readings(cells).values())) if times and times.kind != "labels" else [[None]]
    if None in readings[0]:
        place = readings[0].index(None)
        raise ValueError(
            f"row {log._rows[place]}: cannot sort by {brief(name)}, since {brief(cells[place])} is no date, time or "
            "number like the others. Dates such as 2025-04-03 always work"
        )
    return readings
