"""Find a file's header among its first lines, and with it what separates the cells."""

import contextlib
import csv
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from anticq_gym.logs._reading._columns import Columns
from anticq_gym.logs._reading._notes import Notes
from anticq_gym.logs._reading._text import MAX_ROW_LENGTH, refuse_other_text
from anticq_gym.logs._warnings import warn

MAX_TITLE_LINES = 100
MAX_HEADER_LINES = 20
"""A header spans several lines where its cells hold line breaks."""
ROWS_WITHOUT_HEADER = 3
"""A pipe that opens with so many lines that look like rows is taken to have no header."""
DELIMITERS = "\t;,|"
"""Where several would do, as with a single column, the first is taken. A decimal comma is then no delimiter."""


class Header(NamedTuple):
    names: Sequence[str]
    delimiter: str
    start: int
    end: int
    """The header is `lines[start:end]`."""

    @property
    def padded(self) -> bool:
        """Whether a space follows each delimiter, as when people type."""
        return len(self.names) > 1 and all(name.startswith(" ") for name in self.names[1:])


@contextlib.contextmanager
def long_cells() -> Iterator[None]:
    """Python's `csv` has one limit on cells for the whole process, so we lift it only while we parse."""
    limit = csv.field_size_limit(4 * MAX_ROW_LENGTH)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


def is_blank(line: str) -> bool:
    return not line.strip(f" \r\n\x1a{DELIMITERS}")


def read_header(
    arrivals: Iterator[list[str]], columns: Columns, names: Sequence[str] | None, notes: Notes
) -> tuple[Header, list[str]]:
    """Return the header, and all the lines that were taken from `arrivals` to find it.

    `names` stands in for the header of a file that has none.
    """
    lines: list[str] = []
    warned = False
    while True:
        lines += (arrived := next(arrivals, []))
        with long_cells():
            candidates = list(_candidates(lines, columns)) if names is None else []
            header = _chosen(candidates, lines, columns, not arrived) if names is None else _given(names, lines)
            if header:
                return header, lines
            if names is None and not candidates:
                refuse_other_text("".join(lines[:MAX_TITLE_LINES]))
                if not arrived or len(lines) > MAX_TITLE_LINES or (notes.live and _look_like_rows(lines, columns)):
                    _refuse(lines, columns)
                if notes.live and not warned and (warned := not all(map(is_blank, lines))):
                    warn(f"{notes.name}: still waiting for a header. {columns.advice_without_header}")
        if not arrived:
            raise ValueError("it has no rows")


def _split(lines: Sequence[str], start: int, delimiter: str) -> Header:
    reader = csv.reader(lines[start : start + MAX_HEADER_LINES], delimiter=delimiter)
    header = Header(next(reader), delimiter, start, start + reader.line_num)
    if any(name.lstrip().startswith('"') for name in header.names):  # Quotes that come after a space.
        reader = csv.reader(lines[start : start + MAX_HEADER_LINES], delimiter=delimiter, skipinitialspace=True)
        return Header([f" {name}" for name in next(reader)], delimiter, start, start + reader.line_num)
    return header


def _splits(lines: Sequence[str], start: int) -> list[Header]:
    """The ways to split one line into cells, the widest first."""
    return sorted((_split(lines, start, mark) for mark in DELIMITERS), key=lambda header: -len(header.names))


def _filled(lines: Sequence[str], start: int = 0) -> Iterator[int]:
    return (place for place in range(start, len(lines)) if not is_blank(lines[place]))


def _candidates(lines: Sequence[str], columns: Columns) -> Iterator[Header]:
    """The lines that name the action column. One that lies inside another's quotes is not counted."""
    end = 0
    for start in itertools.islice(_filled(lines), MAX_TITLE_LINES + 1):
        if "\0" in lines[start]:
            return
        splits = (split for split in _splits(lines, start) if columns.place_of_action(split.names) is not None)
        if start >= end and (header := next(splits, None)):
            end = header.end
            yield header


def _chosen(candidates: Sequence[Header], lines: Sequence[str], columns: Columns, ended: bool) -> Header | None:
    """A title may name the action column too, and so may a row. The header is the first line under which rows follow.

    If rows follow none, it is the first, and its bad rows are refused in their turn. None asks for more lines.
    """
    for header, following in itertools.zip_longest(candidates, candidates[1:]):
        place = columns.place_of_action(header.names) or 0
        below = list(itertools.islice(_filled(lines, header.end), MAX_TITLE_LINES))
        if not below and not ended:
            return None
        for start in below:
            if following and start > following.start:
                break
            cells = _split(lines, start, header.delimiter).names
            if place < len(cells) and columns.is_action(cells[place]):
                return header
    return candidates[0] if candidates else None


def _given(names: Sequence[str], lines: Sequence[str]) -> Header | None:
    if (start := next(_filled(lines), None)) is None:
        return None
    if len(names) == 1:
        return Header(names, DELIMITERS[0], 0, 0)
    splits = _splits(lines, start)
    fitting = next((split for split in splits if len(split.names) == len(names)), splits[0])
    return Header(names, fitting.delimiter, 0, 0)


def _look_like_rows(lines: Sequence[str], columns: Columns) -> bool:
    rows = [_splits(lines, start)[0].names for start in itertools.islice(_filled(lines), ROWS_WITHOUT_HEADER)]
    if len(rows) < ROWS_WITHOUT_HEADER or len(set(map(len, rows))) > 1:
        return False
    return any(all(map(columns.is_action, cells)) for cells in zip(*rows, strict=True))


def _refuse(lines: Sequence[str], columns: Columns) -> None:
    first = [_splits(lines, start)[0].names for start in itertools.islice(_filled(lines), 5)]
    if first:
        widest = max(first, key=len)
        hint = " Cells must be separated by commas, semicolons, tabs or bars." * (len(widest) == 1)
        raise ValueError(f"{columns.lacking('action', widest)}.{hint} {columns.advice_without_header}")
