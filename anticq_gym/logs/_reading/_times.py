"""Read dates, times and numbers well enough to tell their order.

Nothing in 03/04/2025 says which number is the day, so a date has two *readings*: day first and month first. pandas and
dateutil would settle on one in silence. Values are exact, since a float cannot tell nanoseconds apart within a date.
"""

import contextlib
import datetime
import functools
import re
import warnings
from collections.abc import Callable, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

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
