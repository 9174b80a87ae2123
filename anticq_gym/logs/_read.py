"""Read a log from a file, a pipe, arrays or a data frame. `_reading` has the steps."""

import bz2
import contextlib
import csv
import gzip
import lzma
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support._checks import brief
from anticq_gym.logs._log import Log
from anticq_gym.logs._reading._columns import Columns, renumbered
from anticq_gym.logs._reading._csv import Splitter
from anticq_gym.logs._reading._notes import Notes
from anticq_gym.logs._reading._order import OrderCheck, sorted_by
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


@dataclass
class Reader:
    """Yields a log in parts, as they arrive. The rows before a bad one are yielded before it is refused.

    Beside `read_log`'s arguments, `known_words` are those that a problem remembers, the log may lack the
    `optional_roles` although `columns` names them, and messages call it by `name` unless it has a path.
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
    name: str = "the log"

    def __post_init__(self) -> None:
        self._is_path = isinstance(self.source, str | os.PathLike)
        self._is_text = self._is_path or (hasattr(self.source, "read") and not hasattr(self.source, "columns"))
        if self.header is not None and (isinstance(self.header, str) or not self._is_text):
            raise ValueError(f"header must be a list of names, and is for a file only; got {brief(self.header)}")
        earlier_notes = self.source.notes if isinstance(self.source, Log) else []
        self.notes = Notes(os.fspath(self.source) if self._is_path else self.name, self.skip_bad_rows, earlier_notes)

    def __iter__(self) -> Iterator[Log]:
        reorders, order = self.sort_by or self.reverse, OrderCheck(self.notes, self.reverse)
        with self.notes.naming_errors():
            for part in [self._reordered()] if reorders else self._parts():
                if not self.keep_order and (reorders or not isinstance(self.source, Log)):
                    order.take(part)
                for start in range(0, len(part), PART_ROWS):
                    yield part._take(slice(start, start + PART_ROWS))
            order.refuse_disorder(is_sure=True)

    def whole(self, warn_of_notes: bool = False) -> Log:
        log = _joined(self)
        log.notes = [*self.notes.warnings.values(), *self.notes.texts()]
        self.notes.finish(warn_of_notes)
        return log

    def _reordered(self) -> Log:
        log = _joined(self._parts())._take(slice(None, None, -1 if self.reverse else 1))
        return sorted_by(log, self.sort_by, self.keep_order) if self.sort_by else log

    def _parts(self) -> Iterator[Log]:
        count, known_words = 0, dict(self.known_words or {})
        columns = Columns(self.columns or {}, self.words or {}, known_words, self.optional_roles, self.notes)
        for part, faults in self._parts_and_faults(columns):
            part = part._take(part._rows < min(faults)) if faults and not self.skip_bad_rows else part
            if len(part):
                count += len(part)
                yield renumbered(part, known_words, self.notes)
            self.notes.refuse_or_skip(faults[row] for row in sorted(faults))
        if not count:
            raise ValueError("; ".join(["it has no rows", *self.notes.warnings.values()]))
        columns.finish(trust_minus_one=isinstance(self.source, Mapping))  # `Log.to_dict` writes -1 for "not known".

    def _parts_and_faults(self, columns: Columns) -> Iterator[tuple[Log, dict[int, str]]]:
        if isinstance(self.source, Log):
            yield self.source, {}
        elif not self._is_text:
            header, cells = columns_of(self.source, columns.action_name)
            columns.take_header(header, table=cells)
            yield columns.read(cells, np.arange(1, len(cells[0]) + 1), {})
        else:
            opener = _OPENERS.get(Path(self.notes.name).suffix.lower(), open)
            with opener(self.source, "rb") if self._is_path else contextlib.nullcontext(self.source) as file:
                self.notes.live = not (hasattr(file, "seekable") and file.seekable())
                try:
                    yield from Splitter(self.header, columns, self.notes).parts(file, self.encoding)
                except (csv.Error, EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                    raise ValueError(f"it cannot be read: {error}") from None


def _joined(parts: Iterable[Log]) -> Log:
    held, count = [], 0
    for part in parts:
        held.append(part)
        if (count := count + len(part)) > MAX_ROWS:
            raise ValueError(f"there are more rows than the limit of {MAX_ROWS:,} for a log in memory")
    roles = {name: np.concatenate([part._roles[name] for part in held]) for name in held[0]._roles}
    others = {name: np.concatenate([part._others[name] for part in held]) for name in held[0]._others}
    rows = np.concatenate([part._rows for part in held])
    return Log(roles, others, rows, words=held[0]._words, _listed=held[0]._listed)
