"""Refuse a log whose dates, times or steps do not rise within each episode, and sort a log by them.

Nothing in 03/04/2025 says which number is the day, so a date has two *readings*: day first and month first. pandas and
dateutil would settle on one in silence. Values are exact, since a float cannot tell nanoseconds apart within a date.
"""

import contextlib
import datetime
import functools
import itertools
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers, brief, choice
from anticq_gym.logs._log import Log
from anticq_gym.logs._reading._cells import plain
from anticq_gym.logs._reading._notes import Notes

DAY = 86_400 * 10**9
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:size]: number for number, name in enumerate(_NAMES.split(), 1) for size in (3, 4, 9)}
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun).*|st|nd|rd|th|of|z|utc|[a-z]{0,3}t|[年月日]")
"""Weekdays, the names of time zones and the like."""
_ORDERS = {"nnY": ("dmy", "mdy"), "nnn": ("dmy", "mdy"), "Ynn": ("ymd",), "Yn": ("ym",), "nY": ("my",)}
_ORDERS |= {"nMY": ("dmy",), "nMn": ("dmy",), "MnY": ("mdy",), "Mnn": ("mdy",), "YMn": ("ymd",), "YnM": ("ydm",)}
_ORDERS |= {"MY": ("my",), "YM": ("ym",), "nM": ("dm",), "Mn": ("md",), "M": ("m",)}
"""How a date may be read, by its shape: Y is a number of four digits, n another number, and M a month's name."""
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(?:([ap])\.?m\.?)? ?(?:([+-]\d\d):?(\d\d))?", re.I)


class Times:
    """Reads one column of times. `read` gives a cell's readings, and `kind` says what the column holds."""

    def __init__(self, read: Callable[[Any], tuple[Any, ...]], kind: str) -> None:
        self._read, self.kind, self._ruled_out = read, kind, set[int]()

    def readings(self, cells: Sequence[Any]) -> dict[int, Any]:
        """An array for each reading that no cell has ruled out, as 25/04/2025 does the month first."""
        with contextlib.suppress(ValueError, TypeError), warnings.catch_warnings(action="ignore"):
            if self.kind == "numbers" and isinstance(cells[0], str | int):  # Two quick ways, for the usual forms.
                return {0: np.array(list(map(int, map(str, cells))), object)}
            if self.kind == "dates" and re.match(r"(19|20)\d\d-", str(cells[0])):
                iso = np.array(list(map(str, cells)), "datetime64[ns]")  # It warns as it converts a time zone.
                if not np.isnat(iso).any():
                    return {0: iso.astype(object) + DAY * datetime.date(1970, 1, 1).toordinal()}
        by_cell = {cell: self._read(cell) for cell in set(cells)}
        self._ruled_out |= {values.index(None) for values in by_cell.values() if None in values and any(values)}
        possible = set(range(len(by_cell[cells[0]]))) - self._ruled_out or {0}
        return {reading: np.fromiter([by_cell[cell][reading] for cell in cells], object) for reading in possible}


def times_in(sample: Sequence[Any], may_be_numbers: bool) -> Times | None:
    """A column holds times of some kind if most of its first cells do."""
    readers: dict[str, Any] = {"dates": moments, "numbers": _exact_number, "labels": _numbers_within}
    for kind, read in readers.items():
        values = [value for cell in sample for value in [each for each in read(cell) if each is not None][:1]]
        if 2 * len(values) > len(sample) and (kind == "dates" or may_be_numbers):
            if kind == "dates" and values[0] < 10_000 * DAY:
                kind = "times of day" if values[0] < 2 * DAY else "dates without a year"
            return Times(read, kind)
    return None


def moments(cell: Any) -> tuple[int | None, ...]:
    """A date or a time of day in nanoseconds, under each reading. It is None under one that does not fit."""
    if not (clock := _CLOCK.search(text := str(cell))):
        return (None, None) if re.fullmatch(r"[+-]?\d*[.,]?\d*", text.strip()) else _days(text)
    hour, minute, second, fraction, half, zone_hour, zone_minute = clock.groups()
    minutes = 60 * (int(hour) % 12 + 12 * (half in "pP") if half else int(hour)) + int(minute)
    minutes -= 60 * int(zone_hour) + int(zone_hour[0] + zone_minute) if zone_hour else 0
    time = 10**9 * (60 * minutes + int(second or 0)) + (int(fraction[:9].ljust(9, "0")) if fraction else 0)
    day_first, month_first = _days(f"{text[: clock.start()]} {text[clock.end() :]}", has_clock=True)
    return day_first and day_first + time, month_first and month_first + time


@functools.lru_cache(maxsize=2**14)
def _days(text: str, has_clock: bool = False) -> tuple[int | None, int | None]:
    words = re.findall(r"[^\W\d_]+|\d+", _CLOCK.sub("", text).lower())
    parts = [word for word in words if word in _MONTHS or not _FILLER.fullmatch(word)]
    if has_clock and not parts:
        return DAY, DAY
    shape = "".join("M" if part in _MONTHS else "nY"[len(part) == 4] if part.isdecimal() else "?" for part in parts)
    days = [_day(dict(zip(order, parts, strict=True))) for order in _ORDERS.get(shape, ())] or [None]
    return days[0], days[-1]


def _day(parts: dict[str, str]) -> int | None:
    year = int(parts.get("y", 4))  # A date without a year gets the first leap year.
    year += (2000 if year < 69 else 1900) if len(parts.get("y", "")) == 2 else 0
    with contextlib.suppress(ValueError, OverflowError):
        return DAY * datetime.date(year, int(_MONTHS.get(parts["m"], parts["m"])), int(parts.get("d", 1))).toordinal()
    return None


def _exact_number(cell: Any) -> tuple[Decimal | None]:
    try:
        value = Decimal(str(cell).replace(",", "."))
    except InvalidOperation:
        return (None,)
    return (value if value.is_finite() else None,)


def _numbers_within(cell: Any) -> tuple[tuple[int, ...] | None]:
    """For labels such as "Week 12", "Q1 2025" or "3. März 2025": their numbers, with a year first."""
    return (tuple(map(int, sorted(re.findall(r"\d+", str(cell)), key=lambda part: len(part) != 4))) or None,)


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

    def __init__(self, notes: Notes, is_reversed: bool) -> None:
        self._notes, self._is_reversed = notes, is_reversed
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
        self.refuse_disorder(is_sure=len(log) > 1)

    def refuse_disorder(self, is_sure: bool) -> None:
        """A few falls of a counter prove that the log is newest first only if it `is_sure`.

        Where nothing rises within an episode, as when each has one date, the order of the episodes must tell.
        """
        has_risen = any(course.rises for course in self._courses.values())
        for name, course in [*self._courses.items(), *(() if has_risen else self._across_episodes.items())]:
            if course.is_backwards(enough_falls=1 if name in self._falling() else 2 if is_sure else SURE_FALLS):
                raise ValueError(
                    f"the newest row comes first{' once it is reversed' * self._is_reversed}: {brief(name)} falls from "
                    f"row {course.first_fall} on. {'Leave out' if self._is_reversed else 'Give'} --reverse or "
                    f"read_log's reverse=True, or use --sort-by. {KEEP_ORDER}"
                )
        for name in self._falling()[:1]:
            where = f"{brief(name)} falls within an episode at row {self._courses[name].first_fall}"
            ways = f"If a new episode begins there, name the episodes in a column. To sort, give --sort-by {name!r}"
            disorder = f"the rows are out of order: {where}. {ways} or sort_by=. {KEEP_ORDER}"
            if not (self._notes.live and self._notes.skips):
                raise ValueError(disorder)
            self._notes.add_warning("order", disorder)  # A monitor that must go on outlives a clock that is set back.

    def _falling(self) -> list[str]:
        """Beside dates that are in order, dates that go up and down are something else, such as birthdays."""
        in_order = any(self._courses[name].rises and not self._courses[name].falls for name in self._dates)
        suspects = self._must_rise - set(self._dates if in_order else ())
        return [name for name, course in self._courses.items() if course.falls and name in suspects]


def _sample(cells: Any) -> list[Any]:
    return list(itertools.islice((cell for cell in cells if cell not in (None, "") and cell == cell), 20))


def sorted_by(log: Log, names: str | Sequence[str], keeps_ties: bool) -> Log:
    """Sort a log by columns of dates, times or numbers. Rows that tie keep their order."""
    if not (spelled := {plain(name): name for name in log._others}):
        raise ValueError(f"there is no column to sort by: it has only {', '.join(log.columns)}")
    names = [names] if isinstance(names, str) else names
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
