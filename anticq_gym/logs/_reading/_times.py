"""Read dates and times well enough to tell their order.

Nothing in 03/04/2025 says which number is the day. So each cell has two *readings*, day first and month first, which
are the same for most ways to write a date. A reading is dropped once a cell, such as 25/04/2025, rules it out.
"""

import contextlib
import datetime
import functools
import itertools
import math
import re
import warnings
from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags, Floats

DAY = 86_400.0
NO_YEAR = 4
"""The year of a date that has none. It is a leap year, and lies before any real one."""
_NO_TIME = math.nan, math.nan
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_FILLERS = (*_WEEKDAYS, "st", "nd", "rd", "th", "of", "at", "t", "utc", "gmt", "z", "年", "月", "日")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)? ?(?:([+-]\d\d):?(\d\d))?", re.I)
_DECIMAL = re.compile(r"[+-]?\d*[.,]?\d*")
_FIRST_MOMENT = datetime.datetime.min


def is_date(cell: Any) -> bool:
    """Whether a cell holds a date, a time of day, or both."""
    return not all(map(math.isnan, _seconds(cell)))


def readings_of(cells: Any) -> Floats:
    """For each cell, its seconds under the two readings, or NaN. A time of day alone is under `DAY`."""
    if (iso := iso_readings(cells)) is not None:
        return iso
    cells = cells.tolist()
    by_cell = {cell: _seconds(cell) for cell in set(cells)}
    pairs = itertools.chain.from_iterable(map(by_cell.__getitem__, cells))
    return np.fromiter(pairs, float, 2 * len(cells)).reshape(-1, 2)


def iso_readings(cells: Any) -> Floats | None:
    """The same, many times quicker, if all cells are empty or like 2025-04-03 or 2025-04-03T10:15:00."""
    if str(cells[0])[4:5] != "-":
        return None
    with warnings.catch_warnings(), contextlib.suppress(ValueError, TypeError, OverflowError):
        warnings.simplefilter("ignore")  # NumPy warns as it converts a time zone to UTC, which is what we want.
        moments = np.array(cells.tolist(), "datetime64[us]")
        return np.column_stack([DAY + (moments - np.datetime64(_FIRST_MOMENT)) / np.timedelta64(1, "s")] * 2)
    return None


def ruled_out(readings: Floats) -> Flags:
    """For each reading: whether some cell is a date only under the other."""
    return np.asarray((np.isnan(readings) & ~np.isnan(readings[:, ::-1])).any(axis=0))


def _seconds(cell: Any) -> tuple[float, float]:
    text = str(cell).strip()
    if text[4:5] == "-":
        with contextlib.suppress(ValueError, OverflowError):
            moment = datetime.datetime.fromisoformat(text)
            if moment.tzinfo:
                moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
            seconds = DAY + (moment - _FIRST_MOMENT).total_seconds()
            return seconds, seconds
    clock = _CLOCK.search(text)
    if clock is None:
        return _NO_TIME if _DECIMAL.fullmatch(text) else _start_of_day(text)
    hour, minute, second, half, zone_hour, zone_minute = clock.groups()
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    seconds = 3600.0 * hours + 60 * int(minute) + (float(second.replace(",", ".")) if second else 0)
    if zone_hour:
        seconds -= 3600 * int(zone_hour) + 60 * int(zone_hour[0] + zone_minute)
    date = f"{text[: clock.start()]} {text[clock.end() :]}"
    day_first, month_first = (0.0, 0.0) if date.isspace() else _start_of_day(date)
    return day_first + seconds, month_first + seconds


@functools.lru_cache(maxsize=4096)
def _start_of_day(text: str) -> tuple[float, float]:
    words = [word[:3] for word in re.findall(r"[^\W\d_]+", text.lower())]
    months = [_MONTHS.index(word) + 1 for word in words if word in _MONTHS]
    digits = re.findall(r"\d+", text)
    if len(months) > 1 or not all(word in _MONTHS or word in _FILLERS for word in words) or len(text) > 60:
        return _NO_TIME
    years = [int(each) for each in digits if len(each) == 4]
    small = [int(each) for each in digits if len(each) <= 2]
    if len(years) > 1 or len(years) + len(small) < len(digits):
        return _NO_TIME
    if not years and len(small) + len(months) == 3 and len(digits[-1]) == 2:
        year = small.pop()
        years = [year + (2000 if year < 69 else 1900)]  # The same rule as that of `strptime`.
    if months and len(small) <= 1:
        start = _day(years[0] if years else NO_YEAR, months[0], small[0] if small else 1)
        return start, start
    if months or not years or len(small) not in (1, 2):
        return _NO_TIME
    if len(small) == 1 or len(digits[0]) == 4:
        start = _day(years[0], small[0], small[1] if len(small) == 2 else 1)
        return start, start
    return _day(years[0], small[1], small[0]), _day(years[0], small[0], small[1])


def _day(year: int, month: int, day: int) -> float:
    try:
        return DAY * datetime.date(year, month, day).toordinal()
    except ValueError:
        return math.nan
