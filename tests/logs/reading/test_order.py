import datetime
import io

import numpy as np
import pytest

from anticq_gym.logs import LogWarning, read_log
from anticq_gym.logs._reading import _order

pytestmark = pytest.mark.filterwarnings("error::anticq_gym.logs.LogWarning")
MOMENTS = [datetime.datetime(2024, 12, 20) + datetime.timedelta(hours=31 * step, seconds=step) for step in range(30)]
FORMATS = [
    "%Y-%m-%d",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y/%m/%d %H:%M",
    "%d/%m/%Y",
    "%m/%d/%y %I:%M:%S %p",
    "%d.%m.%Y",
    "%d-%b-%y",
    "%A, %B %d, %Y",
    "%a %b %d %H:%M:%S %Y",
    "%Y%m%d",
]


def read(cells, name="date", **options):
    text = f"{name};action\n" + "".join(f"{cell};{place}\n" for place, cell in enumerate(cells))
    return read_log(io.StringIO(text), **options)["action"].tolist()


@pytest.mark.parametrize("form", FORMATS)
def test_dates_are_checked_for_order_and_can_be_sorted(form):
    cells, rising = [moment.strftime(form) for moment in MOMENTS], list(range(30))
    assert read(cells) == rising
    with pytest.warns(LogWarning, match="'date' falls 29 times.*row 3.*--reverse"):
        read(cells[::-1])
    with pytest.warns(LogWarning, match="falls 1 time .*row 17.*--sort-by"):
        read(cells[15:] + cells[:15])
    assert read(cells[::-1], reverse=True) == read(cells[::-1], sort_by="Date") == rising[::-1]


def test_a_long_log_is_still_checked_where_it_is_thinned(monkeypatch):
    monkeypatch.setattr(_order, "FULLY_CHECKED", 0)
    cells = [moment.strftime("%d.%m.%Y") for moment in MOMENTS]
    with pytest.warns(LogWarning, match="out of order"):
        read(cells[15:] + cells[:15])


def test_each_episode_has_its_own_order():
    table = {"episode": [1, 2, 1, 2], "action": [0] * 4, "when": [MOMENTS[place] for place in (5, 0, 6, 1)]}
    assert not read_log(table).notes
    with pytest.warns(LogWarning, match="row 2"):
        read_log(table | {"episode": [1] * 4})


def test_what_may_fall_is_not_warned_of():
    read(["23:58", "23:59", "00:01"], "clock")
    read([30, 31, 1, 2], "day")
    read([0.9, 0.5, 0.4, 0.1], "reaction time")
    read(["2025-03-30 02:30+01:00", "2025-03-30 01:45+00:00"])
    days, times = ["1 May 2025", "1 May 2025", "2 May 2025"], ["9:00", "17:00", "8:00"]
    read_log({"action": [0] * 3, "date": days, "time": times, "born": ["1990-01-01", "1980-01-01", "1985-01-01"]})
    with pytest.warns(LogWarning, match="'time' falls"):
        read_log({"action": [0] * 3, "date": days, "time": ["17:00", "9:00", "8:00"]})


def test_a_sort_that_would_be_a_guess_is_refused_or_warned_of():
    with pytest.raises(ValueError, match="day first or the month first"):
        read(["01/02/2025", "02/01/2025"], sort_by="date")
    with pytest.raises(ValueError, match=r"row 3: cannot sort.*'soon'"):
        read(["2025-01-01", "soon"], sort_by="date")
    newest_first = ["2025-01-02", "2025-01-01", "2025-01-01"]
    with pytest.warns(LogWarning, match="--reverse"):
        read(newest_first, sort_by="date")
    assert read(newest_first, sort_by="date", reverse=True) == [2, 1, 0]


@pytest.mark.parametrize(
    "form",
    [
        "17000000000000000{:02}",
        "1700000000.0000000{:02}",
        "1700000000,0000000{:02}",
        "2025-04-03T10:15:00.0000{:02}",
        "2025-04-03 10:15:00.0000000{:02}+02:00",
        "1500-04-03T10:15:00.0000000{:02}",
        "25/04/2025 10:15:00.0000000{:02}",
    ],
)
def test_times_that_a_float_cannot_tell_apart_are_checked_and_sorted(form):
    ticks = [30, 10, 20, 11]
    cells = [form.format(tick) for tick in ticks]
    with pytest.warns(LogWarning, match="falls 2 times"):
        read(cells, "timestamp")
    assert read(cells, "timestamp", sort_by="timestamp") == [1, 3, 2, 0]


@pytest.mark.parametrize("kind", ["int64", "uint64", "datetime64[ns]"])
def test_nanoseconds_in_an_array_are_sorted(kind):
    table = {"action": [0, 1, 2], "timestamp": (1_700_000_000 * 10**9 + np.array([30, 10, 20])).astype(kind)}
    assert read_log(table, sort_by="timestamp")["action"].tolist() == [1, 2, 0]


@pytest.mark.parametrize("cell", ["5", "1.5", "3 m", "sat", "31/31/2025", "30 Feb 2025", "May June", "a 1 2 2025"])
def test_what_only_looks_like_a_date_is_none(cell):
    assert not _order.is_date(cell)


def test_dates_without_a_year_or_a_day_and_in_chinese_are_sorted():
    for cells in (["1st of Mar", "Feb 29"], ["Jan 2025", "2024 Dec"], ["2025年10月1日", "2025年9月30日"]):
        assert read(cells, sort_by="date") == [1, 0]
