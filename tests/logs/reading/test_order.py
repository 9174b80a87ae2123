import datetime
import io

import numpy as np
import pytest

from anticq_gym.cli import main
from anticq_gym.logs import LogWarning, read_log
from anticq_gym.logs._reading._order import moments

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


class Pipe(io.BytesIO):
    """It gives a line at a time."""

    def seekable(self):
        return False

    def read1(self, size=-1):
        return self.readline()


@pytest.mark.parametrize("form", FORMATS)
def test_dates_are_checked_for_order_and_can_be_sorted(form):
    cells, rising = [moment.strftime(form) for moment in MOMENTS], list(range(30))
    assert read(cells) == read(cells[::-1], keep_order=True) == rising
    with pytest.raises(ValueError, match=r"newest row comes first: 'date' falls from row 3 on. Give --reverse"):
        read(cells[::-1])
    with pytest.raises(ValueError, match=r"out of order.*row 17.*--sort-by.*--keep-order"):
        read(cells[15:] + cells[:15])
    with pytest.raises(ValueError, match="Leave out --reverse"):
        read(cells, reverse=True)
    assert read(cells[::-1], reverse=True) == read(cells[::-1], sort_by="Date") == rising[::-1]


RISING = {
    "when": [f"{moment:%d.%m.%Y}" for moment in MOMENTS],
    "clock": [f"{hour % 12 or 12}:30 {'pm' if hour > 11 else 'am'}" for hour in range(24)],
    "Date": [f"{day}. März 2025" for day in range(1, 30)],
    "date (UTC)": range(45000, 45020),
    "created_at": range(1_700_000_000, 1_700_000_020),
    "step": range(20),
    "Trial No": range(20),
    "Time (s)": [step / 4 for step in range(20)],
    "unix_time": range(20),
    "week": [f"2025-W{week:02}" for week in range(1, 20)],
    "quarter": [f"Q{quarter} {year}" for year in range(2020, 2025) for quarter in range(1, 5)],
    "round": [f"Round {step}" for step in range(20)],
    "day": [*range(20, 32), *range(1, 10)],
    "sold": [f"{moment:%b %d}" for moment in MOMENTS],
}


@pytest.mark.parametrize("name", RISING)
@pytest.mark.parametrize("layout", ["one episode", "in turn", "interleaved"])
def test_a_log_that_is_newest_first_is_refused_in_every_form(name, layout):
    rows = [(episode, time) for episode in "abc"[: 1 if layout == "one episode" else 3] for time in RISING[name]]
    rows = sorted(rows, key=lambda row: list(RISING[name]).index(row[1])) if layout == "interleaved" else rows

    def sources(rows):
        text = f"episode;{name};action\n" + "".join(f"{episode};{time};1\n" for episode, time in rows)
        records = [{"episode": episode, name: time, "action": 1} for episode, time in rows]
        return io.StringIO(text), Pipe(text.encode()), records

    for source in sources(rows):
        assert len(read_log(source)) == len(rows)
    for source in sources(rows[::-1]):
        with pytest.raises(ValueError, match=r"newest row comes first.*--reverse"):
            read_log(source, skip_bad_rows=True)
    for source in sources(rows[::-1]):
        assert read_log(source, reverse=True)[name].astype(str).tolist() == [str(time) for _, time in rows]


def test_one_episode_that_is_newest_first_is_enough():
    steps = [*range(20)] * 9 + [*range(20)][::-1]
    with pytest.raises(ValueError, match="'step' falls from row 182 on"):
        read_log({"episode": np.repeat(range(10), 20), "step": steps, "action": [0] * 200})


def test_episodes_of_one_day_each_tell_by_their_own_order():
    table = {"episode": list("ccbbaa"), "date": [f"2025-05-0{day}" for day in "332211"], "action": [0] * 6}
    with pytest.raises(ValueError, match="newest row comes first"):
        read_log(table)
    assert len(read_log(table | {"step": [1, 2] * 3})) == len(read_log(table, reverse=True)) == 6


def test_steps_that_are_shuffled_or_start_again_are_refused():
    for steps in ([1, 3, 2, 4], [1, 2, 3, 1, 2]):
        with pytest.raises(ValueError, match=r"out of order.*name the episodes.*--sort-by 'step'"):
            read(steps, "step")


@pytest.mark.parametrize("command", [["detect", "Classical"], ["fit"], ["fit", "Classical"]])
def test_the_commands_refuse_it_before_any_alarm(command, tmp_path, capsys):
    (tmp_path / "log.csv").write_text("date,action\n" + "".join(f"{moment},0\n" for moment in MOMENTS[::-1]))
    assert main([*command, str(tmp_path / "log.csv")]) == 2
    printed = capsys.readouterr()
    assert "--reverse" in printed.err and not printed.out


def test_a_monitor_that_must_go_on_outlives_a_clock_that_is_set_back():
    text = "date,action\n" + "".join(f"2025-10-26 {time},1\n" for time in ("2:30", "2:50", "2:10", "2:40"))
    with pytest.raises(ValueError, match="out of order"):
        read_log(Pipe(text.encode()))
    with pytest.warns(LogWarning, match="out of order"):
        assert len(read_log(Pipe(text.encode()), skip_bad_rows=True)) == 4


def test_each_episode_has_its_own_order():
    table = {"episode": [1, 2, 1, 2], "action": [0] * 4, "when": [MOMENTS[place] for place in (5, 0, 6, 1)]}
    assert not read_log(table).notes
    with pytest.raises(ValueError, match="row 2"):
        read_log(table | {"episode": [1] * 4})


def test_what_may_fall_is_not_refused():
    read(["23:58", "23:59", "00:01"], "clock")
    read([30, 31, 1, 2], "day")
    read([0.9, 0.5, 0.4, 0.1], "reaction time")
    read(range(20, 0, -1), "days left")
    read(["2025-03-30 02:30+01:00", "2025-03-30 01:45+00:00"])
    read_log(Pipe(b"time,action\n0.9,1\n0.5,1\n0.4,1\n0.7,1\n0.8,1\n"))
    days, times = ["1 May 2025", "1 May 2025", "2 May 2025"], ["9:00", "17:00", "8:00"]
    read_log({"action": [0] * 3, "date": days, "time": times, "born": ["1990-01-01", "1980-01-01", "1985-01-01"]})
    with pytest.raises(ValueError, match="'time' falls"):
        read_log({"action": [0] * 3, "date": days, "time": ["17:00", "9:00", "8:00"]})


def test_a_sort_that_would_be_a_guess_is_refused():
    with pytest.raises(ValueError, match="day first or the month first"):
        read(["01/02/2025", "02/01/2025"], sort_by="date")
    with pytest.raises(ValueError, match=r"row 3: cannot sort.*'soon'"):
        read(["2025-01-01", "soon"], sort_by="date")
    newest_first = ["2025-01-02", "2025-01-01", "2025-01-01"]
    with pytest.raises(ValueError, match=r"some tie. Give --reverse"):
        read(newest_first, sort_by="date")
    assert read(newest_first, sort_by="date", reverse=True) == [2, 1, 0]
    assert read(newest_first, sort_by="date", keep_order=True) == [1, 2, 0]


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
    with pytest.raises(ValueError, match=r"out of order.*row 3"):
        read(cells, "timestamp")
    assert read(cells, "timestamp", sort_by="timestamp") == [1, 3, 2, 0]


@pytest.mark.parametrize("kind", ["int64", "uint64", "datetime64[ns]"])
def test_nanoseconds_in_an_array_are_sorted(kind):
    table = {"action": [0, 1, 2], "timestamp": (1_700_000_000 * 10**9 + np.array([30, 10, 20])).astype(kind)}
    assert read_log(table, sort_by="timestamp")["action"].tolist() == [1, 2, 0]


@pytest.mark.parametrize("cell", ["5", "1.5", "3 m", "sat", "31/31/2025", "30 Feb 2025", "May June", "a 1 2 2025"])
def test_what_only_looks_like_a_date_is_none(cell):
    assert moments(cell) == (None, None)


def test_dates_without_a_year_or_a_day_and_in_chinese_are_sorted():
    for cells in (["1st of Mar", "Feb 29"], ["Jan 2025", "2024 Dec"], ["2025年10月1日", "2025年9月30日"]):
        assert read(cells, sort_by="date") == [1, 0]
