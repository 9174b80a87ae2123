"""Read a log from a file, a pipe, arrays or a data frame. `_reading` has the steps."""

import bz2
import contextlib
import csv
import gzip
import lzma
import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support._checks import brief
from anticq_gym.logs._log import Log, joined
from anticq_gym.logs._reading._columns import Columns, renumbered
from anticq_gym.logs._reading._csv import Splitter, lines_of
from anticq_gym.logs._reading._notes import Fault, Notes
from anticq_gym.logs._reading._order import KEEP_ORDER, OrderCheck, sorted_by
from anticq_gym.logs._reading._tables import columns_of

MAX_ROWS = 20_000_000
"""For a log that is held in memory. `detect` streams, and has no limit."""
PART_ROWS = 2**16
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def read_log(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    words: Mapping[str, Sequence[Any]] | None = None,
    encoding: str | None = None,
    header: Sequence[str] | None = None,
    sort_by: str | Sequence[str] | None = None,
    reverse: bool = False,
    keep_order: bool = False,
    skip_bad_rows: bool = False,
) -> Log:
    """Read a log of decisions. Every line is read as a row, or refused, or counted in the log's `notes`.

    Args:
        source: A CSV file, by path or open, whose name may end in .gz, .bz2 or .xz; a data frame; a mapping of
            columns; a list of records; or just the actions, as an array.
        columns: Your names for the format's columns, as in `{"action": "Choice", "episode": "Person"}`.
        words: The words of a column in order from 0, as in `{"action": ["hold", "sell"]}`.
        encoding: For a file that is neither Unicode nor Windows-1252.
        header: The names of the columns, for a file that has no header.
        sort_by: A column of dates, times or numbers to sort the rows by, or several.
        reverse: Whether the newest row comes first. The rows are reversed before they are sorted.
        keep_order: Whether to take the rows as they come, although their dates or steps fall. Otherwise that is
            refused.
        skip_bad_rows: Whether to skip and count the rows that cannot be read, in place of refusing the log.
    """
    if isinstance(source, Log) and not (sort_by or reverse):
        return source
    return Reader(source, columns, words, encoding, header, sort_by, reverse, keep_order, skip_bad_rows).whole()


def read_and_warn(source: Any, **reading: Any) -> Log:
    """For a function whose result has no place for the notes on its log: they become warnings."""
    log = (reader := Reader(source, **reading)).whole()
    already_told = [*reader.notes.warnings.values(), *(source.notes if isinstance(source, Log) else ())]
    for note in log.notes:
        if note not in already_told:
            reader.notes.warn(note)
    return log


@contextlib.contextmanager
def errors_of(name: str) -> Iterator[None]:
    """Put a log's name before whatever is refused in it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


@dataclass
class Reader:
    """Yields a log in parts, as they arrive. The rows before a bad one are yielded before it is refused.

    Beside `read_log`'s arguments, `known_words` are those that a problem remembers, and the log may lack the
    `optional_roles` although `columns` names them.
    """

    source: Any
    columns: Mapping[str, str] | None = None
    words: Mapping[str, Sequence[Any]] | None = None
    encoding: str | None = None
    header: Sequence[str] | None = None
    sort_by: str | Sequence[str] | None = None
    reverse: bool = False
    keep_order: bool = False
    skip_bad_rows: bool = False
    known_words: Mapping[str, Sequence[str]] | None = None
    optional_roles: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._is_path = isinstance(self.source, str | os.PathLike)
        self._is_text = self._is_path or (hasattr(self.source, "read") and not hasattr(self.source, "columns"))
        if self.header is not None and (isinstance(self.header, str) or not self._is_text):
            raise ValueError(f"header must be a list of names, and is for a file only; got {brief(self.header)}")
        self.name = os.fspath(self.source) if self._is_path else "the log"
        self.notes = Notes(self.name)

    def __iter__(self) -> Iterator[Log]:
        reorders, order = self.sort_by or self.reverse, OrderCheck()
        with errors_of(self.name):
            for part in [self._reordered(_held(self._parts()))] if reorders else self._parts():
                if not self.keep_order and (reorders or not isinstance(self.source, Log)):
                    order.take(part)
                    self._refuse_disorder(order, is_sure=len(part) > 1)
                for start in range(0, len(part), PART_ROWS):
                    yield part._take(slice(start, start + PART_ROWS))
            self._refuse_disorder(order, is_sure=True)
        self.notes.finish()

    def whole(self) -> Log:
        log = _held(iter(self))
        log.notes = self.notes.texts()
        return log

    def refuse_or_skip(self, faults: Sequence[Fault]) -> None:
        for fault in faults:
            if not self.skip_bad_rows:
                hint = ". For a monitor that goes on past such rows, give --skip-bad-rows or skip_bad_rows=True"
                raise ValueError(fault.text + hint * self.notes.live)
            self.notes.skip(fault)

    def _refuse_disorder(self, order: OrderCheck, is_sure: bool) -> None:
        if evidence := order.newest_first(is_sure):
            way_out = "Leave out" if self.reverse else "Give"
            raise ValueError(
                f"the newest row comes first{' once it is reversed' * self.reverse}: {evidence}. {way_out} --reverse "
                f"or read_log's reverse=True, or use --sort-by. {KEEP_ORDER}"
            )
        if disorder := order.disorder():
            if not (self.notes.live and self.skip_bad_rows):
                raise ValueError(disorder)
            self.notes.add_warning("order", disorder)  # A monitor that must go on outlives a clock that is set back.

    def _reordered(self, log: Log) -> Log:
        log = log._take(slice(None, None, -1)) if self.reverse else log
        names = [self.sort_by] if isinstance(self.sort_by, str) else self.sort_by
        return sorted_by(log, names, self.keep_order) if names else log

    def _parts(self) -> Iterator[Log]:
        count, known_words = 0, dict(self.known_words or {})
        columns = Columns(self.columns or {}, self.words or {}, known_words, self.optional_roles, self.notes)
        for part, faults in self._parts_and_faults(columns):
            part = part._take(part._rows < faults[0].row) if faults and not self.skip_bad_rows else part
            if len(part):
                count += len(part)
                yield renumbered(part, known_words, self.notes)
            self.refuse_or_skip(faults)
        if not count:
            raise ValueError("; ".join(["it has no rows", *self.notes.warnings.values()]))
        columns.finish(trust_minus_one=isinstance(self.source, Mapping))  # `Log.to_dict` writes -1 for "not known".

    def _parts_and_faults(self, columns: Columns) -> Iterator[tuple[Log, list[Fault]]]:
        if isinstance(self.source, Log):
            for note in self.source.notes:
                self.notes.add(note)
            yield self.source, []
        elif not self._is_text:
            header, cells = columns_of(self.source, columns.action_name)
            columns.take_header(header, table=cells)
            yield columns.read(cells, np.arange(1, len(cells[0]) + 1), [])
        else:
            opener = _OPENERS.get(Path(self.name).suffix.lower(), open)
            with opener(self.source, "rb") if self._is_path else contextlib.nullcontext(self.source) as file:
                self.notes.live = not (hasattr(file, "seekable") and file.seekable())
                try:
                    yield from Splitter(self.header, columns, self.notes).parts(
                        lines_of(file, self.encoding, self.notes)
                    )
                except (csv.Error, EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                    raise ValueError(f"it cannot be read: {error}") from None


def _held(parts: Iterator[Log]) -> Log:
    held, count = [], 0
    for part in parts:
        held.append(part)
        if (count := count + len(part)) > MAX_ROWS:
            raise ValueError(f"there are more rows than the limit of {MAX_ROWS:,} for a log in memory")
    return joined(held)
