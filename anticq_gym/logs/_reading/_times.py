"""Read dates, times and numbers well enough to tell their order.

Nothing in 03/04/2025 says which number is the day. So each cell has two *readings*, day first and month first, which
are the same for most ways to write a date. A reading is dropped once a cell, such as 25/04/2025, rules it out.

A float cannot tell nanoseconds apart within a date, so readings are arrays of Python's exact numbers. NaN marks a cell
that could not be read. dateutil's parser would not do: it never refuses a reading, and takes "5" for a date.
"""

import contextlib
import datetime
import decimal
import functools
import itertools
import math
import re
import warnings
from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags
from anticq_gym.logs._reading._cells import number

SECOND = 10**9
DAY = 86_400 * SECOND
NO_YEAR = 4
"""The year of a date that has none. It is a leap year, and lies before any real one."""
_EXACT_LENGTH = 15
"""A float tells apart all numbers that are written with up to so many characters."""
_NO_TIME = math.nan, math.nan

# A date is brought to a plain form before `strptime` reads it: "Friday, 3rd of May 2025" becomes "3 m5 2025".
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_FILLERS = (*_WEEKDAYS, "st", "nd", "rd", "th", "of", "at", "t", "utc", "gmt", "z", "年", "月", "日")
_WITH_A_NAMED_MONTH = ("%d m%m %Y", "m%m %d %Y", "%Y m%m %d", "%Y %d m%m", "%d m%m %y", "m%m %d %y", "m%m %Y", "%Y m%m")
_WITHOUT_A_YEAR = ("%d m%m", "m%m %d", "m%m")
_IN_NUMBERS = ("%Y %m %d", "%Y %m", "%m %Y")
_BY_READING = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")
_CLOCK = re.compile(r"(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d+))?)? ?(?:([ap])\.?m\.?)? ?(?:([+-]\d\d):?(\d\d))?", re.I)
_DECIMAL = re.compile(r"[+-]?\d*[.,]?\d*")
_FIRST_MOMENT = datetime.datetime.min


def is_date(cell: Any) -> bool:
    """Whether a cell holds a date, a time of day, or both."""
    return not all(map(math.isnan, _nanoseconds(cell)))


def is_read(readings: Any) -> Flags:
    return np.asarray(readings == readings)  # Only NaN differs from itself.


def ruled_out(readings: Any) -> Flags:
    """For each reading: whether some cell is a date only under the other."""
    read = is_read(readings)
    return np.asarray((~read & read[:, ::-1]).any(axis=0))


def number_readings(cells: Any) -> Any:
    """For each cell its number, twice."""
    try:
        values = np.array(cells, float).astype(object)
    except (ValueError, TypeError):
        values = np.array([number(cell) for cell in cells], float).astype(object)
    if cells.dtype.kind != "f" and max(map(len, texts := list(map(str, cells.tolist()))), default=0) > _EXACT_LENGTH:
        values[:] = list(map(_exact, texts, values))
    return np.column_stack([values] * 2)


def _exact(text: str, rounded: float) -> Any:
    with contextlib.suppress(decimal.InvalidOperation):
        if (value := decimal.Decimal(text.replace(",", "."))).is_finite():
            return value
    return rounded


def date_readings(cells: Any) -> Any:
    """For each cell, its nanoseconds under the two readings. A time of day alone is under `DAY`."""
    if (iso := iso_readings(cells)) is not None:
        return iso
    cells = cells.tolist()
    by_cell = {cell: _nanoseconds(cell) for cell in set(cells)}
    pairs = itertools.chain.from_iterable(map(by_cell.__getitem__, cells))
    return np.fromiter(pairs, object, 2 * len(cells)).reshape(-1, 2)


def iso_readings(cells: Any) -> Any:
    """The same, many times quicker, if all cells are empty or like 2025-04-03 or 2025-04-03T10:15:00. Else None."""
    if str(cells[0])[4:5] != "-":
        return None
    with warnings.catch_warnings(), contextlib.suppress(ValueError, TypeError, OverflowError):
        warnings.simplefilter("ignore")  # NumPy warns as it converts a time zone to UTC, which is what we want.
        texts = cells.tolist() if isinstance(cells[0], str) else list(map(str, cells))
        seconds = np.array(texts, "datetime64[s]")
        # NumPy's nanoseconds span only a few centuries, so they are used for the part of a second alone.
        parts = (np.array(texts, "datetime64[ns]") - seconds).astype(np.int64)
        whole = (seconds - np.datetime64(_FIRST_MOMENT, "s") + np.timedelta64(1, "D")).astype(np.int64)
        return np.column_stack([np.where(np.isnat(seconds), math.nan, SECOND * whole.astype(object) + parts)] * 2)
    return None


def _nanoseconds(cell: Any) -> tuple[float, float]:
    text = str(cell).strip()
    clock = _CLOCK.search(text)
    hour, minute, second, part, half, zone_hour, zone_minute = clock.groups("") if clock else [""] * 7
    within_second = int(part[:9].ljust(9, "0"))
    if text[4:5] == "-":
        with contextlib.suppress(ValueError, OverflowError):
            moment = datetime.datetime.fromisoformat(text)
            if moment.tzinfo:
                moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
            seconds = (moment - _FIRST_MOMENT) // datetime.timedelta(seconds=1)
            return (DAY + SECOND * seconds + (within_second or 1000 * moment.microsecond),) * 2
    if clock is None:
        return _NO_TIME if _DECIMAL.fullmatch(text) else _start_of_day(text)
    hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
    seconds = 3600 * hours + 60 * int(minute) + int(second or 0)
    if zone_hour:
        seconds -= 3600 * int(zone_hour) + 60 * int(zone_hour[0] + zone_minute)
    date, time = f"{text[: clock.start()]} {text[clock.end() :]}", SECOND * seconds + within_second
    day_first, month_first = (0, 0) if date.isspace() else _start_of_day(date)
    return day_first + time, month_first + time


@functools.lru_cache(maxsize=4096)
def _start_of_day(text: str) -> tuple[float, float]:
    parts = [part if part.isdigit() else part[:3] for part in re.findall(r"[^\W\d_]+|\d+", text.lower())]
    plain = " ".join(
        f"m{_MONTHS.index(part) + 1}" if part in _MONTHS else part for part in parts if part not in _FILLERS
    )
    if "m" in plain:
        start = _parsed(f"{plain} {NO_YEAR:04}", *(f"{form} %Y" for form in _WITHOUT_A_YEAR))
        return (_parsed(plain, *_WITH_A_NAMED_MONTH) if math.isnan(start) else start,) * 2
    day_first, month_first = (_parsed(plain, *forms, *_IN_NUMBERS) for forms in _BY_READING)
    return day_first, month_first


def _parsed(text: str, *forms: str) -> float:
    for form in forms:
        with contextlib.suppress(ValueError):
            return DAY * datetime.datetime.strptime(text, form).toordinal()
    return math.nan
