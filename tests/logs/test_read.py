import csv
import io

import numpy as np
import pytest

from anticq_gym.logs import read_log, simulate_log

CLEAN = "episode,action,physical,changed,place\n1,0,0.25,0,Zürich\n1,1,0.5,1,Köln\n2,1,0.75,0,Bern\n"
SAVED = {
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": CLEAN.replace("0.25", '"0,25"').encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "a mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "a code page": CLEAN.encode("cp1252"),
    "an untidy header": CLEAN.replace("episode,action", " Episode , ACTION ").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n").encode(),
    "a title": b"Actions, by episode\nsaved in May\n\n" + CLEAN.encode(),
    "Excel's hint": b"sep=;\n" + CLEAN.replace(",", ";").encode(),
    "old line ends": CLEAN.replace("\n", "\r").encode(),
    "no last line end": CLEAN.strip().encode(),
    "words": CLEAN.replace("1,0,0.25,0", "1,Safe,0.25,FALSE").replace(",1,0.5,1", ", risky ,0.5,yes").encode(),
    "real numbers": CLEAN.replace("1,1,0.5,1", "1.0,1.0,5e-1,1.0").encode(),
}


def columns(log):
    return {name: values.tolist() for name, values in log.to_dict().items()}


class Trickle(io.RawIOBase):
    """A pipe that gives a byte at a time."""

    def __init__(self, content):
        self.content = io.BytesIO(content)

    def read(self, size=-1):
        return self.content.read(1)


@pytest.mark.parametrize("way", SAVED)
def test_a_log_reads_alike_however_it_was_saved(way, tmp_path):
    (tmp_path / "log.csv").write_bytes(SAVED[way])
    expected = {"episode": ["1", "1", "2"], "action": [0, 1, 1], "physical": [0.25, 0.5, 0.75], "changed": [0, 1, 0]}
    for source in (tmp_path / "log.csv", Trickle(SAVED[way])):
        assert columns(read_log(source)) == {**expected, "place": ["Zürich", "Köln", "Bern"]}


def test_columns_and_words_can_be_named():
    text = io.StringIO("Person,Choice\nA,hold\nA,SELL\n")
    log = read_log(text, columns={"action": "choice", "episode": "Person"}, words={"action": ["sell", "hold"]})
    assert columns(log) == {"episode": ["A", "A"], "action": [1, 0]}


def test_arrays_and_frames():
    assert (
        columns(read_log(np.array([True, False]))) == columns(read_log({"Action": ["yes", "no"]})) == {"action": [1, 0]}
    )
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"action": [1, 0], "changed": pandas.array([None, True], "boolean")}, index=[7, 3])
    assert columns(read_log(frame)) == {"action": [1, 0], "changed": [-1, 1]}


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
        (b"PK\x03\x04....", "workbook"),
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
