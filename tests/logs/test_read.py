import bz2
import csv
import gzip
import io
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest

from anticq_gym.logs import LogWarning, first_model, log_likelihood, read_log, simulate_log
from anticq_gym.logs._reading import _csv

CLEAN = "episode,action,physical,changed,place\n1,0,0.25,0,Zürich\n1,1,0.5,1,Köln\n2,1,0.75,0,Bern\n"
SAVED = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": CLEAN.replace("0.25", '"0,25"').encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "a mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "a code page": CLEAN.encode("cp1252"),
    "an untidy header": CLEAN.replace("episode,action", " Episode , ACTION ").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "a title": b"Actions, by episode\nsaved in May\n\n" + CLEAN.encode(),
    "Excel's hint": b"sep=;\n" + CLEAN.replace(",", ";").encode(),
    "old line ends": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.strip().encode(),
    "words": CLEAN.replace("1,0,0.25,0", "1,Safe,0.25,FALSE").replace(",1,0.5,1", ", risky ,0.5,yes").encode(),
    "real numbers": CLEAN.replace("1,1,0.5,1", "1.0,1.0,5e-1,1.0").encode(),
    "spaces and quotes": CLEAN.replace(",", ", ").replace("Köln", '"Köln"').replace("action", '"action"').encode(),
    "a title that is a column's name": b"Action,,,,\n" + CLEAN.encode(),
    "two files joined": CLEAN.replace("2,1,0.75", "\ufeffepisode,action,physical,changed,place\n2,1,0.75").encode(),
}
PACKED = {"log.csv.gz": gzip.compress, "log.bz2": bz2.compress, "LOG.CSV.XZ": lzma.compress}


def columns(log):
    return {name: values.tolist() for name, values in log.to_dict().items()}


class Trickle(io.RawIOBase):
    """A pipe that gives a line at a time."""

    def __init__(self, content):
        self.content = io.BytesIO(content)

    def read(self, size=-1):
        return self.content.readline()


def read(text, **options):
    return read_log(io.BytesIO(text.encode()), **options)


@pytest.mark.filterwarnings("ignore:.*still waiting for a header")
@pytest.mark.parametrize("way", SAVED)
def test_a_log_reads_alike_however_it_was_saved(way, tmp_path):
    (tmp_path / "log.csv").write_bytes(SAVED[way])
    expected = {"episode": ["1", "1", "2"], "action": [0, 1, 1], "physical": [0.25, 0.5, 0.75], "changed": [0, 1, 0]}
    for source in (tmp_path / "log.csv", *[Trickle(SAVED[way])] * ("column's name" not in way)):
        assert columns(read_log(source)) == {**expected, "place": ["Zürich", "Köln", "Bern"]}


@pytest.mark.parametrize("name", PACKED)
def test_a_file_is_unpacked_by_its_name(name, tmp_path):
    content = CLEAN.encode("utf-16")
    (tmp_path / name).write_bytes(packed := PACKED[name](content[:50]) + PACKED[name](content[50:]))
    assert columns(read_log(tmp_path / name)) == columns(read(CLEAN))
    (tmp_path / name).write_bytes(packed[:-9])
    with pytest.raises(ValueError, match=r"cannot be read.*ended before"):
        read_log(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_text_reads_alike_wherever_a_piece_ends_and_however_late_its_first_accent_comes(encoding, monkeypatch):
    names = ["Bern"] * 9 + ["Zürich", "São", "€", "Øre", "café"] * 3 + ["日本語"] * 9 * (encoding != "cp1252")
    content = ("place;action\r\n" + "".join(f"{name};1\r\n" for name in names)).encode(encoding)
    for size in range(20, 260, 2):
        monkeypatch.setattr(_csv, "PIECE", size)
        if encoding == "cp1252" and (content.index(b"\xfc") + 1) % size == 0:  # Its piece ends with the first accent.
            with pytest.raises(ValueError, match="--encoding"):
                read_log(io.BytesIO(content))
        else:
            assert read_log(io.BytesIO(content))["place"].tolist() == names, size


def test_another_code_page_can_be_named():
    content = "action,place\n1,Москва\n".encode("cp1251")
    assert "--encoding" in read_log(io.BytesIO(content)).notes[0]
    assert read_log(io.BytesIO(content), encoding="cp1251")["place"].tolist() == ["Москва"]
    for encoding in ("utf-8", "no such"):
        with pytest.raises(ValueError, match="--encoding"):
            read_log(io.BytesIO(content), encoding=encoding)


def test_a_comma_before_three_digits_is_decimal_where_the_file_shows_it():
    for text in ("action;x\n1,234;\n5;\n", "action\tx\n1,234\t\n5,0\t\n"):
        assert read(text)["action"].tolist() == [1.234, 5]


@pytest.mark.parametrize("units", [",,s", "-,-,s", "id,0/1,[s]", ",(choice),", "Episode,Decision,Time"])
def test_a_row_of_units_is_called_one(units):
    text = f"episode,action,time\n{units}\n1,0,1.5\n1,1,2.5\n"
    names, *rows = csv.reader(io.StringIO(text))
    for source in (io.StringIO(text), dict(zip(names, zip(*rows, strict=True), strict=True))):
        with pytest.raises(ValueError, match=r"row \d: \['.*'\] looks like units or a second header"):
            read_log(source)
    with pytest.warns(LogWarning, match="1 bad row"):
        assert read(text, skip_bad_rows=True)["action"].tolist() == [0, 1]


@pytest.mark.parametrize("first", ["north,,", "south,,1.5", "south,,2025-01-01"])
def test_a_first_row_that_only_lacks_its_action_is_no_row_of_units(first):
    with pytest.raises(ValueError, match="row 2: action is empty"):
        read(f"episode,action,time\n{first}\nnorth,0,\n")


def test_columns_and_words_can_be_named():
    text = io.StringIO("Person,Choice\nA,hold\nA,SELL\n")
    log = read_log(text, columns={"action": "choice", "episode": "Person"}, words={"action": ["sell", "hold"]})
    assert columns(log) == {"episode": ["A", "A"], "action": [1, 0]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no rows"),
        (b"action\n", "no rows"),
        (b"choice,day\n1,2\n", "no column 'action'.*--action-column"),
        (b"action,Action\n1,2\n", "2 columns are called"),
        (b"title\naction\n1\nmaybe\n", "row 4: action is 'maybe'.*--actions"),
        (b"action,day\n1,2\n,3\n", "row 3: action is empty"),
        (b"action,physical\n1,0,5\n", "row 2 has 3 cells.*decimal comma"),
        (b"action,changed\n1,2\n", "row 2: changed is '2'"),
        (b"episode,action\n1,1\n,1\n", "row 3: episode is empty"),
        (b'action,note\n1,"open\n0,a\n1,b\n', "row 2 opens a quote"),
        (b"action,anticq_format\n1,2\n", "upgrade"),
        (b"PK\x03\x04\x14\0\x81\x8d\n", "Save a workbook"),
        (b"ARROW1\0\0", "Save a workbook"),
        pytest.param(gzip.compress(CLEAN.encode()), "archive as CSV", id="packed"),
        (CLEAN.replace("ü", "u").replace("ö", "o").encode("utf-16-be"), "--encoding"),
        (b'{"action": 1}\n{"action": 0}\n', "no column 'action'.*separated by commas"),
        (b'action\n"1,234"\n', "row 2: action is '1,234'.*no mark between thousands"),
        (b"day,action\nMon,1.5\nTue,2\nTotal,3.5\n", "row 4: it looks like a row of totals"),
        (b"1,0\n1,1\n", "--header"),
        (b"episode action\n1 0\n", "separated by commas"),
        (b'action\n1\n""\n0\n', "row 3: action is empty"),
        (b"episode,action\n1,1\n#N/A,1\n", "row 3: episode is empty"),
        (b"episode,action\n1,1\nNA,1\n", "row 3: episode is empty"),
        (b"action\nF\nN\n", "row 3: action is 'N' here and 'F' above: two words"),
        (b"action,changed\n1,-1\n1,+1\n", "never 0.*--changed-words -1 \\+1"),
        (b"action,changed\n1,none\n1,yes\n", "never 0.*--changed-words none yes"),
        (b'action,note\n0,ok\n1,"\n1,"\n1,"\n1,"\n0,end\n', "row 3 opens a quote that takes in rows"),
        pytest.param(b"action\n" + b"1" * 2**21, "longer than the limit", id="long"),
    ],
)
def test_what_is_unclear_is_refused_with_its_row(content, message):
    with pytest.raises(ValueError, match=message):
        read_log(io.BytesIO(content))


def test_what_we_write_reads_back_and_text_stays_text(tmp_path):
    log = simulate_log("TeamAwareness", episodes=3, steps=4)
    log.to_csv(tmp_path / "log.csv")
    assert columns(read_log(tmp_path / "log.csv")) == {**columns(log), "episode": list("111122223333")}
    read_log({"action": [0, 1, 1], "=name": ["=1+1", "日本", "-3.5"]}).to_csv(tmp_path / "log.csv")
    with (tmp_path / "log.csv").open(encoding="utf-8-sig") as file:
        assert [row[1] for row in csv.reader(file)] == ["'=name", "'=1+1", "日本", "-3.5"]


def test_a_stored_log_of_format_1_opens_whole():
    stored = b"episode,action,second_action,physical,changed,anticq_format\r\n1,1,0,0.125,,1\r\n"
    expected = {"episode": ["1"], "action": [1], "second_action": [0], "physical": [0.125], "changed": [-1]}
    assert columns(read_log(io.BytesIO(stored))) == expected


def test_a_log_that_release_8eb3372_pickled_or_wrote_opens_whole():
    folder = Path(__file__).parents[1] / "release"
    expected = {"episode": ["Köln", "Köln", "b"], "action": [1, 0, 1], "changed": [0, 1, -1]}
    expected |= {"date": ["2025-01-01", "2025-01-02", "2025-01-01"], "note": ["a,b", "two\nlines", ""]}
    pickled = pickle.loads((folder / "8eb3372_log.pickle").read_bytes())
    assert columns(pickled) == columns(read_log(folder / "8eb3372_log.csv")) == expected
    assert first_model(pickled).action_words == ("hold", "sell")


def test_a_row_that_looks_like_the_header_is_a_row():
    log = read("sell\nhold\nsell\nsell\nsell", columns={"action": "sell"}, words={"action": ["sell", "hold"]})
    assert columns(log) == {"action": [1, 0, 0, 0]}
    assert columns(read("genre,action\nAction,1\nDrama,0")) == {"action": [1, 0], "genre": ["Action", "Drama"]}


def test_cells_may_be_long_and_hold_line_breaks():
    long = "x" * 100_000
    log = read(f'"Day of\r\nsale",action\r\n"first\nsecond",1\r\n{long},0\r\n')
    assert columns(log) == {"action": [1, 0], "Day of\r\nsale": ["first\nsecond", long]}
    assert log.notes == ["row 4: read as part of a quoted cell in the row above"]
    with pytest.raises(ValueError, match="field limit"):
        read(f"note,action\n{2 * long},0\n")


@pytest.mark.parametrize(
    ("cells", "episodes", "note"),
    [
        (["1", '"1,000"', "1.000"], ["1", "1,000", "1.000"], "look alike"),
        (["12", "１２"], ["12"], ""),
        (["Ann", "Ann ", "ann"], ["Ann", "ann"], "'Ann' and 'ann' look alike"),
        (["north", "north."], ["north", "north."], "look alike"),
        (["ｎｏｒｔｈ", "north"], ["ｎｏｒｔｈ"], ""),
        (["EU", "NA"], ["EU", "NA"], "'NA' was read as the name"),
    ],
)
def test_episodes_are_joined_or_kept_apart_with_a_note(cells, episodes, note):
    log = read("episode,action\n" + "".join(f"{cell},1\n" for cell in cells))
    assert log.episodes == episodes and (note in " ".join(log.notes) if note else not log.notes)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Episode ID,action\n1,0\n2,0\n", "one episode. If 'Episode ID' is that column, say so with --episode-column"),
        ("action,has changed\n1,0\n", "--changed-column"),
        ("action,changed\n1,\n1,1\n", "never 0. If '' means before"),
        ("action\n1\n\n0\n", "row 3: empty, and passed over"),
        ("action,changed\n1,0\n1\n", "row 3: fewer cells"),
        ("action\n0\nN\n", "'0' and 'N' were both read as 0"),
    ],
)
def test_what_was_assumed_is_noted(text, note):
    assert note in " ".join(read(text).notes)


def test_a_function_with_no_place_for_notes_warns_of_them():
    with pytest.warns(LogWarning, match="one episode"):
        log_likelihood("Classical", {"action": [1, 0], "session": [1, 2]})


def test_listed_words_settle_what_is_in_doubt():
    assert columns(read("action,changed\nF,-1\nN,1\n", words={"action": ["N", "F"], "changed": [-1, 1]})) == {
        "action": [1, 0],
        "changed": [0, 1],
    }
    assert columns(read("action\na\nA\n", words={"action": ["A", "a"]})) == {"action": [1, 0]}


def test_bad_rows_can_be_skipped_and_counted():
    text = 'action,note\n1,a\n,b\n0,"late\n1,c\nmaybe,d\n0,e,f\n0,g\n'
    with pytest.warns(LogWarning, match=r"4 bad rows were skipped. The first: row 3"):
        assert columns(read(text, skip_bad_rows=True)) == {"action": [1, 1, 0], "note": ["a", "c", "g"]}


def test_a_header_can_be_given():
    for text in ("7;1\n7;0\n", "episode;action\n7;1\n7;0\n"):
        assert columns(read(text, header=["episode", "action"])) == {"episode": ["7", "7"], "action": [1, 0]}


def test_real_numbers_read_alike_however_many_there_are():
    signals = np.random.default_rng(0).normal(size=9000).tolist()
    text = "action;day\n" + "".join(f"{signal};x\n".replace(".", ",") for signal in signals)
    assert read(text)["action"].tolist() == signals
    with pytest.raises(ValueError, match="row 9002: action is 'inf'"):
        read(text + "inf;x\n")
