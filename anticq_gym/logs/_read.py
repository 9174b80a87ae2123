"""Read a log from a file, a pipe, arrays or a data frame. Text is read in pieces, as soon as it arrives."""

import codecs
import collections
import contextlib
import csv
import io
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import IO, Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._text import marked_encoding
from anticq_gym.logs._cells import Vocabulary, plain
from anticq_gym.logs._log import Log, joined

MAX_LINE = 2**20
MAX_TITLE_LINES = 100
MAX_ROWS = 20_000_000
"""For a log that is held in memory. `detect` streams, and has no limit."""
_PIECE = 2**16
_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1")


def read_log(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    words: Mapping[str, Sequence[Any]] | None = None,
    encoding: str | None = None,
) -> Log:
    """Read a log of decisions.

    Args:
        source: A CSV file, by path or open; a data frame; a mapping of columns; or just the actions, as an array.
        columns: Your names for the format's columns, as in `{"action": "Choice", "episode": "Person"}`.
        words: The words of a column in order from 0, as in `{"action": ["hold", "sell"]}`.
        encoding: For a file that is neither Unicode nor Windows-1252.
    """
    if isinstance(source, Log):
        return source
    reader, parts, count = Reader(source, columns, words, encoding), [], 0
    for part in reader:
        parts.append(part)
        if (count := count + len(part)) > MAX_ROWS:
            raise ValueError(f"{reader.name} has more rows than the limit of {MAX_ROWS:,}")
    return joined(parts, reader.notes)


class Reader:
    """Yields a log in pieces. The rows before a bad one are yielded before it is refused."""

    def __init__(self, source: Any, columns: Any = None, words: Any = None, encoding: str | None = None) -> None:
        self._source, self._vocabulary, self._encoding = source, Vocabulary(columns, words), encoding
        self.name = os.fspath(source) if isinstance(source, str | os.PathLike) else "the log"
        self.notes: list[str] = []
        self._lines: collections.deque[str] = collections.deque()
        self._exhausted = False

    def __iter__(self) -> Iterator[Log]:
        count = 0
        try:
            for part, fault in self._parts():
                count += len(part)
                yield from [part] * bool(len(part))
                if fault:
                    raise ValueError(fault)
            if not count:
                raise ValueError("it has no rows")
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None

    def _parts(self) -> Iterator[tuple[Log, str]]:
        source = self._source
        if isinstance(source, Log):
            self.notes = source.notes
            yield source, ""
        elif isinstance(source, str | os.PathLike) or (hasattr(source, "read") and not hasattr(source, "columns")):
            with contextlib.nullcontext(source) if hasattr(source, "read") else open(source, "rb") as file:
                yield from self._from_text(file)
        else:
            yield self._from_table(source)

    def _from_table(self, table: Any) -> tuple[Log, str]:
        names = getattr(table, "column_names", None) or getattr(getattr(table, "dtype", None), "names", None)
        if names is None:
            names = list(table) if isinstance(table, Mapping) else getattr(table, "columns", None)
        self._vocabulary.read_header([self._vocabulary.action_name] if names is None else list(names))
        columns = [np.asarray(table)] if names is None else [np.asarray(table[name]) for name in names]
        if len({column.shape for column in columns}) > 1 or columns[0].ndim != 1:
            raise ValueError(
                "give a path, a data frame, a mapping of columns of one length, or one array of actions; "
                f"got {_checks.brief(table)}"
            )
        columns = [
            column.astype("datetime64[us]").astype(object) if column.dtype.kind == "M" else column for column in columns
        ]
        return self._vocabulary.read_columns(columns, np.arange(1, len(columns[0]) + 1))

    def _from_text(self, file: IO[Any]) -> Iterator[tuple[Log, str]]:
        lines = self._all_lines(file)
        header, delimiter, skipped, first_row = self._find_header(lines)
        self._vocabulary.read_header(header)
        table = csv.reader(itertools.chain(first_row, lines), delimiter=delimiter, skipinitialspace=True, strict=False)
        cells: list[str] = []  # One list, since a list for each row would keep the garbage collector busy.
        numbers: list[int] = []
        width, waiting, fault, last = len(header), self._lines, "", 0
        try:
            for row in table:
                if self._exhausted:  # The reader only asks for a line beyond a row's end if it is inside quotes.
                    fault = f"row {skipped + (numbers[-1] if numbers else last) + 1} opens a quote that is never closed"
                    break
                if len(row) != width or not row[0] or row == header:
                    if "".join(row[width:]).strip():
                        hint = "; a decimal comma needs quotes" * (delimiter == ",")
                        fault = f"row {skipped + table.line_num} has {len(row)} cells under {width} columns{hint}"
                        break
                    row = [*row, *[""] * width][:width] if row != header else []
                if row and (row[0].strip() or "".join(row).strip()):
                    cells += row
                    numbers.append(table.line_num)
                if not waiting and cells:
                    yield self._vocabulary.read_columns(_columns(cells, width), np.array(numbers) + skipped)
                    cells, numbers, last = [], [], numbers[-1]
        except csv.Error as error:
            fault = f"row {skipped + table.line_num}: {error}; is a quote left open?"
        part, earlier = self._vocabulary.read_columns(_columns(cells, width), np.array(numbers, np.int64) + skipped)
        yield part, earlier or fault

    def _find_header(self, lines: Iterator[str]) -> tuple[list[str], str, int, list[str]]:
        """The last of the leading lines that names the action column, its delimiter, its end, and the first row."""
        header: Any = None
        seen: list[list[str]] = []
        for number, line in enumerate(lines):
            if not line.strip(" \t,;|\n"):
                continue
            splits = [(_split(line, mark), mark) for mark in "\t;,|"]
            if named := [each for each in splits if self._vocabulary.action_name in map(plain, each[0])]:
                header = max(named, key=lambda each: len(each[0]))
            elif header:
                return header[0], header[1], number, [line]
            elif len(seen) == MAX_TITLE_LINES:
                break
            else:
                seen.append(max(splits, key=lambda each: len(each[0]))[0])
        if not header:
            self._vocabulary.read_header(max(seen[:5], key=len, default=[]) if seen else [self._vocabulary.action_name])
        raise ValueError("it has no rows")

    def _all_lines(self, file: IO[Any]) -> Iterator[str]:
        rest, waiting, newlines = "", self._lines, io.IncrementalNewlineDecoder(None, translate=True)
        for text in itertools.chain(self._decoded(file), ["\n"]):
            *whole, rest = (rest + newlines.decode(text)).split("\n")
            if len(rest) > MAX_LINE:
                raise ValueError(f"a line is longer than the limit of {MAX_LINE:,} characters")
            waiting.extend([line + "\n" for line in whole])
            while waiting:
                yield waiting.popleft()
        self._exhausted = True

    def _decoded(self, file: IO[Any]) -> Iterator[str]:
        if isinstance(file, io.TextIOBase):
            yield from iter(lambda: file.read(_PIECE) if file.seekable() else file.readline(_PIECE), "")
            return
        read, start = getattr(file, "read1", file.read), b""
        while len(start) < 4 and (more := read(_PIECE)):
            start += more
        if start.startswith(_WORKBOOKS):
            raise ValueError("it is a workbook or an archive, not text; save it as CSV")
        known = marked_encoding(start) or self._encoding
        try:
            decoder = codecs.getincrementaldecoder(known or "utf-8")("strict" if known else "surrogateescape")
            for piece in itertools.chain([start], iter(lambda: read(_PIECE), b""), [b""]):
                text = decoder.decode(piece, final=not piece)
                if not known and not text.isascii() and re.search("[\udc80-\udcff]", text):
                    self.notes[:] = [
                        "it is not UTF-8, and was read as Windows-1252; for another code page, give its encoding"
                    ]
                    text = text.translate(_WESTERN)
                yield text.replace("\x1a", "")
        except LookupError:
            raise ValueError(f"there is no encoding called {known!r}") from None
        except UnicodeError as error:
            raise ValueError(f"it is not {known} text: {error}") from None


def _columns(cells: list[str], width: int) -> list[list[str]]:
    return [cells[place::width] for place in range(width)]


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []
