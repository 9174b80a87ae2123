"""Split the lines under a header into cells, and account for each line that does not become a row of its own.

The danger is a stray quote, such as a ditto mark. To a CSV parser it opens a cell that swallows the rows below it.
Real cells hold line breaks too, so a cell may span lines unless two of those lines would be rows by themselves.
"""

import csv
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from anticq_gym.logs._reading._columns import Columns
from anticq_gym.logs._reading._header import Header, is_blank, long_cells
from anticq_gym.logs._reading._notes import EMPTY, EMPTY_IN_ONE_COLUMN, Block, Fault, Notes
from anticq_gym.logs._reading._text import MAX_ROW_LENGTH

MAX_LIVE_CELL_LINES = 20
"""On a live pipe an open quote silences the monitor, so it may stay open only for so many lines."""
_QUOTE_ADVICE = "If quotes are only text here, as ditto marks are, give --multiline no or multiline=False"


class Records:
    """Turns lines into blocks of cells.

    Args:
        multiline: Whether a quoted cell may span lines. None allows it where the lines do not look like rows.
    """

    def __init__(self, header: Header, columns: Columns, multiline: bool | None, notes: Notes) -> None:
        self._header, self._columns, self._multiline, self._notes = header, columns, multiline, notes
        self._width, self._action = len(header.names), columns.place_of_action(header.names) or 0
        self._unread: list[str] = []
        self._lines_before = header.end
        # The block in the making. Its cells are one flat list: a list for each row would keep the collector busy.
        self._cells: list[str] = []
        self._rows: list[int] = []
        self._faults: list[Fault] = []

    def blocks(self, first_lines: list[str], arrivals: Iterator[list[str]]) -> Iterator[Block]:
        """`first_lines` are those that came with the header, from the file's start."""
        for row, line in enumerate(first_lines[: self._header.start], 1):
            self._notes.add_rows(EMPTY if is_blank(line) else "above the header, and passed over", [row])
        for lines in itertools.chain([first_lines[self._header.end :]], arrivals):
            yield self._block(self._unread + lines, ended=False)
        yield self._block(self._unread, ended=True)

    def _block(self, lines: list[str], ended: bool) -> Block:
        self._cells, self._rows, self._faults = [], [], []
        done, waiting = len(lines) if self._take_plain(lines) else 0, False
        with long_cells():
            while done < len(lines) and not waiting:
                done, waiting = self._read_from(done, lines, ended)
        rows = np.array(self._rows, np.int64)
        self._unread, self._lines_before = lines[done:], self._lines_before + done
        return Block([self._cells[place :: self._width] for place in range(self._width)], rows, self._faults)

    def _take_plain(self, lines: list[str]) -> bool:
        """Take all the lines at once if they hold no quote and each has the right number of cells, as most do."""
        delimiter, text = self._header.delimiter, "".join(lines).replace("\r\n", "\n")
        if '"' in text or "\r" in text or not text.endswith("\n") or "\n\n" in f"\n{text}" or self._header.padded:
            return False
        if set(map(str.count, lines, itertools.repeat(delimiter))) != {self._width - 1}:
            return False
        self._cells = text[:-1].replace("\n", delimiter).split(delimiter)
        self._rows = list(range(self._lines_before + 1, self._lines_before + len(lines) + 1))
        return True

    def _read_from(self, start: int, lines: list[str], ended: bool) -> tuple[int, bool]:
        """Read up to the end, or to a stray quote. Return how many lines are done, and whether to wait for more."""
        # A quote that is still open at the end swallows this extra line, which is how it shows.
        remaining = itertools.chain(itertools.islice(lines, start, None), ["\n"])
        reader = csv.reader(remaining, delimiter=self._header.delimiter, skipinitialspace=self._header.padded)
        done, width, all_cells, rows, before = start, self._width, self._cells, self._rows, self._lines_before
        for cells in reader:
            end = start + reader.line_num
            if end - done == 1 and len(cells) == width:
                all_cells += cells
                rows.append(before + end)
            elif done == len(lines):
                break
            elif end - done == 1:
                self._take_uneven(cells, before + end, lines[done:end])
            else:
                row, spanned, closed = before + done + 1, lines[done:end], end <= len(lines)
                if self._multiline is False:
                    self._take_uneven(self._literal(spanned[0]), row, spanned[:1])
                    return done + 1, False
                if fault := self._quote_fault(spanned, closed, ended):
                    self._faults.append(Fault(row, f"row {row} opens a quote {fault}"))
                    return done + 1, False
                if not closed:
                    return done, True
                self._take_uneven(cells, row, spanned)
                self._notes.add_rows("read as part of a quoted cell in the row above", range(row + 1, before + end + 1))
            done = end
        return done, False

    def _take_uneven(self, cells: list[str], row: int, lines: Sequence[str]) -> None:
        """Take a row that may have too few cells, or too many."""
        width = self._width
        if "".join(cells[width:]).strip():
            spaced = next(csv.reader(lines, delimiter=self._header.delimiter, skipinitialspace=True))
            cells = spaced if len(spaced) == width else cells
        if not "".join(cells).strip("\x1a \t"):
            self._notes.add_rows(EMPTY if width > 1 else EMPTY_IN_ONE_COLUMN, [row])
        elif "".join(cells[width:]).strip():
            hint = "; a decimal comma needs quotes" * (self._header.delimiter == ",")
            self._faults.append(Fault(row, f"row {row} has {len(cells)} cells under {width} columns{hint}"))
        else:
            if len(cells) < width:
                self._notes.add_rows("fewer cells than the header has, so the last ones were read as empty", [row])
            self._cells += [*cells, *[""] * width][:width]
            self._rows.append(row)

    def _quote_fault(self, lines: Sequence[str], closed: bool, ended: bool) -> str:
        """What is wrong, if anything, with a quoted cell that spans these lines."""
        if not closed and ended:
            return f"that is never closed. {_QUOTE_ADVICE}"
        if sum(map(len, lines)) > MAX_ROW_LENGTH:
            return f"that runs past the limit of {MAX_ROW_LENGTH:,} characters. {_QUOTE_ADVICE}"
        if self._multiline:
            return ""
        advice = f"{_QUOTE_ADVICE}. If a cell really holds those lines, give --multiline yes or multiline=True"
        if sum(map(self._looks_like_row, lines)) > 1:
            return f"that takes in what look like rows of their own. {advice}"
        if not closed and self._notes.live and len(lines) > MAX_LIVE_CELL_LINES:
            return f"that is still open {MAX_LIVE_CELL_LINES} lines later. {advice}"
        return ""

    def _looks_like_row(self, line: str) -> bool:
        parsed = next(csv.reader([line], delimiter=self._header.delimiter))
        return any(
            len(cells) >= self._width and self._columns.is_action(cells[self._action])
            for cells in (parsed, self._literal(line))
        )

    def _literal(self, line: str) -> list[str]:
        """A line's cells, if its last quote is only text."""
        closed, _, rest = line.rstrip("\r\n").rpartition('"')
        *cells, last = next(csv.reader([closed], delimiter=self._header.delimiter), []) or [""]
        first, *others = rest.split(self._header.delimiter)
        return [*cells, f'{last}"{first}' if '"' in line else first, *others]
