"""From a CSV file to the rows of a log, a piece at a time, so that a live pipe is read as soon as it speaks."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from anticq_gym._support._text import encoding_of
from anticq_gym.logs._log import Log
from anticq_gym.logs._reading._columns import Columns
from anticq_gym.logs._reading._notes import Notes

PIECE, MAX_LINE_LENGTH = 2**16, 2**20
MAX_LINES = 100
"""For a title, and for one row whose quoted cells hold line breaks."""
DELIMITERS = "\t;,|"
"""Where several would do, as with a single column, the first is taken. A decimal comma is then no delimiter."""
_NO_HEADER = "If the log has no header, as after `tail -f`, name its columns with --header episode,action or header="
_NO_TEXT = "If it is text, name its encoding with --encoding or encoding=. Save a workbook or an archive as CSV"


def _lines_of(file: Any, encoding: str | None, notes: Notes) -> Iterator[list[str]]:
    """Yield the whole lines that have arrived, each with its own line end, and last an empty list."""
    rest = ""
    try:
        for text in _text_of(file, encoding, notes):
            lines = io.StringIO(rest + text.replace("\ufeff", ""), newline="").readlines()
            rest = lines.pop() if lines and not lines[-1].endswith("\n") else ""  # After \r, a \n may yet follow.
            if len(rest) > MAX_LINE_LENGTH:
                raise ValueError(f"a line is longer than the limit of {MAX_LINE_LENGTH:,} characters")
            yield from [lines] if lines else []
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"{error}. {_NO_TEXT}") from None
    yield from [[rest], []] if rest else [[]]


def _text_of(file: Any, encoding: str | None, notes: Notes) -> Iterator[str]:
    read = file.read
    if notes.live:  # Plain `read` would wait for a whole piece.
        read = file.readline if isinstance(file, io.TextIOBase) else getattr(file, "read1", read)
    while piece := read(PIECE):
        if isinstance(piece, str) or (piece.isascii() and not encoding):
            yield piece if isinstance(piece, str) else piece.decode()
            continue
        codec = encoding or encoding_of(piece)
        if codec == "cp1252" and not encoding:
            notes.add("it is not UTF-8, and was read as Windows-1252; for another code page, give --encoding")
        yield from codecs.iterdecode(itertools.chain([piece], iter(lambda: read(PIECE), b"")), codec)


class Splitter:
    """Finds the header, unless it is `given`, and splits the lines under it into cells."""

    def __init__(self, given: Sequence[str] | None, columns: Columns, notes: Notes) -> None:
        self._given, self._columns, self._notes, self._delimiter = given, columns, notes, ""
        self._lines: list[str] = []
        self._lines_before = 0

    def parts(self, file: Any, encoding: str | None) -> Iterator[tuple[Log, dict[int, str]]]:
        for arrived in _lines_of(file, encoding, self._notes):
            self._lines += arrived
            if self._delimiter or self._find_header(arrived):
                yield self._part(ended=not arrived)

    def _parsed(self, lines: Sequence[str], delimiter: str) -> Any:
        """A `csv.reader` with one more line. A quote that is still open swallows that, and so it shows."""
        return csv.reader([*lines, "end"], delimiter=delimiter, skipinitialspace=True)

    def _record(self, start: int, delimiter: str) -> tuple[list[str], int]:
        """The cells of the row that starts at a line, and where it ends."""
        records = self._parsed(self._lines[start : start + MAX_LINES], delimiter)
        return next(records), start + records.line_num

    def _find_header(self, arrived: list[str]) -> bool:
        """It is the first line that names the action column, split by the delimiter that gives it the most cells."""
        widest: list[str] = []
        for start in (start for start, line in enumerate(self._lines[: MAX_LINES + 1]) if line.strip()):
            splits = [(*self._record(start, delimiter), delimiter) for delimiter in DELIMITERS]
            cells, end, delimiter = max(splits, key=lambda split: (self._fits(split[0]), len(split[0])))
            if self._given or (self._fits(cells) and end <= len(self._lines) and not self._is_title(cells, end)):
                for row in range(1, 1 if self._given else start + 1):
                    self._notes.add_row(row, "above the header, and passed over")
                self._delimiter, self._lines_before = delimiter, 0 if self._given else end
                self._columns.take_header(self._given or cells, decimal_commas=delimiter == ";")
                del self._lines[: self._lines_before]
                return True
            widest = max(widest, cells, key=len)
        if widest and (not arrived or len(self._lines) > MAX_LINES):
            advice = _NO_TEXT if "\0" in "".join(self._lines) else _NO_HEADER
            hint = " Cells must be separated by commas, semicolons, tabs or bars." * (len(widest) == 1)
            raise ValueError(f"{self._columns.lacking('action', widest)}.{hint} {advice}")
        if widest and self._notes.live and self._lines == arrived:
            self._notes.warn(f"still waiting for a header. {_NO_HEADER}")
        return False

    def _fits(self, cells: list[str]) -> bool:
        return len(cells) == len(self._given) if self._given else self._columns.names_action(cells)

    def _is_title(self, cells: list[str], end: int) -> bool:
        """A title may be the action column's name. It stands alone then, above another line that has that name."""
        below = re.split(f"[{DELIMITERS}]", next(filter(str.strip, self._lines[end:]), ""))
        is_header = self._columns.names_action(below) and not any(map(self._columns.is_action, below))
        return is_header and sum(map(bool, cells)) == 1

    def _part(self, ended: bool) -> tuple[Log, dict[int, str]]:
        lines, width, faults = self._lines, len(self._columns.header), dict[int, str]()
        if cells := self._plain_cells():
            rows, used = np.arange(len(lines)) + self._lines_before + 1, len(lines)
        else:
            cells, rows, used = self._cells_row_by_row(ended, faults)
        self._lines, self._lines_before = lines[used:], self._lines_before + used
        return self._columns.read([cells[place::width] for place in range(width)], rows, faults)

    def _plain_cells(self) -> list[str]:
        """All the cells at once if each line is plainly one row, as most are. Otherwise none."""
        header, action = self._columns.header, self._columns.places["action"]
        if set(map(str.count, self._lines, itertools.repeat(self._delimiter))) != {len(header) - 1}:
            return []
        *cells, _ = itertools.chain.from_iterable(self._parsed(self._lines, self._delimiter))
        is_plain = len(cells) == len(header) * len(self._lines)
        return cells if is_plain and {"", header[action]}.isdisjoint(cells[action :: len(header)]) else []

    def _cells_row_by_row(self, ended: bool, faults: dict[int, str]) -> tuple[list[str], Any, int]:
        """Return the cells, the rows that they make, and how many lines are used up.

        To a CSV parser, a stray quote such as a ditto mark opens a cell that swallows the rows below it. Real cells
        hold line breaks too, so a cell may span lines unless two of those would be rows by themselves.
        """
        lines, header, cells, rows = self._lines, self._columns.header, [], []
        records, offset, start = self._parsed(lines, self._delimiter), 0, 0
        while start < len(lines):
            record, end, row = next(records), offset + records.line_num, self._lines_before + start + 1
            if end > start + 1:
                swallows = sum(map(self._looks_like_row, lines[start:end][:MAX_LINES])) > 1
                if swallows or end > start + MAX_LINES or (ended and end > len(lines)):
                    cause = "takes in rows of their own" if swallows else "is not closed"
                    faults[row] = f"row {row} opens a quote that {cause}. Delete it, or pass a data frame"
                    records, offset, start = self._parsed(lines[start + 1 :], self._delimiter), start + 1, start + 1
                    continue
                if end > len(lines):
                    break
                for inner in range(row + 1, row + end - start):
                    self._notes.add_row(inner, "read as part of a quoted cell in the row above")
            is_plain = len(record) == len(header) and record != header and any(record)
            if is_plain or (record := self._mended(record, row, lines[start], faults)):
                cells += record
                rows.append(row)
            start = end
        return cells, rows, start

    def _looks_like_row(self, line: str) -> bool:
        cells = line.split(self._delimiter)
        return len(cells) >= len(self._columns.header) and any(map(self._columns.is_action, cells))

    def _mended(self, record: list[str], row: int, line: str, faults: dict[int, str]) -> list[str]:
        """Give an odd record the header's width. If it is no row, account for it and return nothing."""
        width = len(self._columns.header)
        if not "".join(record).strip("\x1a \t") and (width > 1 or '"' not in line):  # A lone "" is a missing value.
            self._notes.add_row(row, "empty, and passed over")
        elif record == self._columns.header and not self._columns.is_action(self._columns.action_name):
            self._notes.add_row(row, "the header again, and passed over")
        elif any(record[width:]):
            hint = "; a decimal comma needs quotes" * (self._delimiter == ",")
            faults[row] = f"row {row} has {len(record)} cells under {width} columns{hint}"
        else:
            if len(record) < width:
                self._notes.add_row(row, "fewer cells than the header has, so the last ones were read as empty")
            return [*record, *[""] * width][:width]
        return []
