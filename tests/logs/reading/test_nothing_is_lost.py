"""On random files: every line is a row, or refused, or counted in a note; and no two episodes become one."""

import csv
import io
import itertools
import random
import re

import pytest

from anticq_gym.logs import read_log

pytestmark = pytest.mark.filterwarnings("ignore::anticq_gym.logs.LogWarning")
EPISODES = [
    "1",
    "1.0",
    "01",
    "1,000",
    "1.000",
    "1000",
    "１",
    "a",
    " a",
    "A",
    "é",
    "e\u0301",
    "a\nb",
    "a\r\nb",
    "action",
    '5"',
]
SAME = {"1.0": "1", "１": "1", " a": "a", "e\u0301": "é"}
ACTIONS = {"0": 0, "1": 1, "2": 2, "1.0": 1, " 1": 1, "no": 0, "NO": 0, "Yes": 1}
SCRAPS = [
    '"',
    '""',
    ",",
    ";",
    "\t",
    "|",
    "\n",
    "\r\n",
    "\r",
    " ",
    "'",
    "\\",
    "0",
    "1",
    "action",
    "note",
    "ü",
    "\u2028",
    "\x0c",
]
DAMAGE = ["", "  ", ",,,", '"', '1,"', "total: 7", "1", "1,1,1,1,1,1", "\x1a"]


class Pieces(io.BytesIO):
    """A file that arrives in pieces of random lengths. The first shows its encoding."""

    def read(self, size=-1):
        return super().read(random.Random(self.tell()).choice([1, 7, 60]) if self.tell() else 8)


def random_table(draw):
    names = draw.sample(["episode", "note", "more\nnotes"], draw.randint(0, 3))
    names.insert(draw.randint(0, len(names)), "action")
    pools = {"episode": draw.sample(EPISODES, 4), "action": list(ACTIONS)}

    def cell(name):
        return draw.choice(pools[name]) if name in pools else "".join(draw.choices(SCRAPS, k=draw.choice([0, 1, 5])))

    rows = draw.randint(1, 8)
    return {name: [cell(name) for _ in range(rows)] for name in names}


def written(table, draw, writer):
    delimiter, quoting = draw.choice(",;\t|"), draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC])
    # Old versions of `csv` quote a line break only if their own line end has it, and so write a broken file.
    ending = draw.choice(["\r\n", "\n", "\r"]) if quoting != csv.QUOTE_MINIMAL else "\r\n"
    if writer == "pandas":
        frame = pytest.importorskip("pandas").DataFrame(table)
        return frame.to_csv(sep=delimiter, quoting=quoting, lineterminator=ending, index=draw.random() < 0.5)
    text = io.StringIO(newline="")
    lines = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=ending)
    lines.writerows([table, *zip(*table.values(), strict=True)])
    return text.getvalue()


def read(text, draw, **options):
    encoding = draw.choice(["utf-8", "utf-8-sig", "utf-16"])
    return read_log(Pieces(text.encode(encoding)), encoding="utf-8" if encoding == "utf-8" else None, **options)


def lines_of(text):
    return io.StringIO(text, newline="").readlines()


def assert_every_line_is_accounted_for(log, text, header_lines):
    counted = 0
    for note in log.notes:
        if skipped := re.match(r"(\d+) bad row", note):
            counted += int(skipped[1])
        elif passed := re.fullmatch(r"row \d+: (?!fewer).*?(?: \(and (\d+) more\))?", note):
            counted += 1 + int(passed[1] or 0)
    assert counted + len(log) + header_lines == len(lines_of(text)), text


@pytest.mark.parametrize(("writer", "files"), [("csv", 400), ("pandas", 100)])
def test_a_written_table_reads_back(writer, files):
    refused = 0
    for draw in map(random.Random, range(files)):
        table = random_table(draw)
        text = written(table, draw, writer)
        try:
            log = read(text, draw)
        except ValueError as error:
            assert "takes in rows of their own" in str(error), text
            refused += 1
            continue
        assert_every_line_is_accounted_for(log, text, 1 + ("more\nnotes" in table))
        assert log["action"].tolist() == [ACTIONS[cell] for cell in table["action"]], text
        for name, cells in table.items():
            if "note" in name:
                assert [cell.lstrip(" ") for cell in log[name]] == [cell.lstrip(" ") for cell in cells], text
            elif name == "episode":
                for (one, first), (other, second) in itertools.combinations(zip(cells, log[name], strict=True), 2):
                    assert (first == second) == (SAME.get(one, one) == SAME.get(other, other)), text
    assert refused < 0.1 * files


@pytest.mark.parametrize("skip_bad_rows", [False, True])
def test_a_damaged_file_loses_no_line_in_silence(skip_bad_rows):
    were_read = 0
    for draw in map(random.Random, range(400)):
        table = random_table(draw)
        lines, header = lines_of(written(table, draw, "csv")), 1 + ("more\nnotes" in table)
        lines = [line.rstrip("\r\n") + "\n" for line in lines]
        for _ in range(draw.randint(1, 2)):
            lines.insert(draw.randint(header, len(lines)), draw.choice([*DAMAGE, lines[0][:-1]]) + "\n")
        text = "My log\n\n" + "".join(lines) + "\n"
        try:
            log = read(text, draw, skip_bad_rows=skip_bad_rows)
        except ValueError as error:
            assert re.search(r"row \d+|no rows", str(error)), text
            continue
        were_read += 1
        assert_every_line_is_accounted_for(log, text, header)
    assert were_read > 100
