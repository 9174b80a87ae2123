"""Read a log from a file, a pipe, arrays or a data frame. `_reading` has the steps, and the rules that they keep."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from anticq_gym._support import _checks
from anticq_gym.logs._log import Log, joined
from anticq_gym.logs._reading._columns import Columns
from anticq_gym.logs._reading._header import read_header
from anticq_gym.logs._reading._known_words import renumbered
from anticq_gym.logs._reading._notes import Block, Fault, Notes
from anticq_gym.logs._reading._order import OrderCheck, sorted_by
from anticq_gym.logs._reading._records import Records
from anticq_gym.logs._reading._tables import read_table
from anticq_gym.logs._reading._text import is_live, lines_of
from anticq_gym.logs._warnings import warn

MAX_ROWS = 20_000_000
"""For a log that is held in memory. `detect` streams, and has no limit."""
PART_ROWS = 2**16


def read_log(
    source: Any,
    *,
    columns: Mapping[str, str] | None = None,
    words: Mapping[str, Sequence[Any]] | None = None,
    encoding: str | None = None,
    header: Sequence[str] | None = None,
    sort_by: str | Sequence[str] | None = None,
    reverse: bool = False,
    skip_bad_rows: bool = False,
    multiline: bool | None = None,
    keep_order: bool = False,
) -> Log:
    """Read a log of decisions. Every line is read as a row, or refused, or named in the log's `notes`.

    Args:
        source: A CSV file, by path or open, which may be packed with gzip, bzip2 or xz; a data frame; a mapping of
            columns; a list of records; or just the actions, as an array.
        columns: Your names for the format's columns, as in `{"action": "Choice", "episode": "Person"}`.
        words: The words of a column in order from 0, as in `{"action": ["hold", "sell"]}`.
        encoding: For a file that is neither Unicode nor Windows-1252.
        header: The names of the columns, for a file that has no header.
        sort_by: A column of dates, times or numbers to sort the rows by, or several.
        reverse: Whether the newest row comes first. The rows are reversed before they are sorted.
        keep_order: Whether to take the rows as they come, although their dates or steps fall.
        skip_bad_rows: Whether to skip and count the rows that cannot be read, in place of refusing the log.
        multiline: Whether a quoted cell may span lines. By default it may, unless those lines look like rows.
    """
    if isinstance(source, Log) and not (sort_by or reverse):
        return source
    options = header, sort_by, reverse, skip_bad_rows, multiline
    return Reader(source, columns, words, encoding, *options, keep_order=keep_order).whole()


def read_and_warn(source: Any, **reading: Any) -> Log:
    """For a function whose result has no place for the notes on its log: they become warnings."""
    log = (reader := Reader(source, **reading)).whole()
    already_told = [*reader.notes.warnings.values(), *(source.notes if isinstance(source, Log) else ())]
    for note in log.notes:
        if note not in already_told:
            warn(f"{reader.name}: {note}")
    return log


@contextlib.contextmanager
def errors_of(name: str) -> Iterator[None]:
    """Put a log's name before whatever is refused in it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


class Reader:
    """Yields a log in parts, as they arrive. The rows before a bad one are yielded before it is refused.

    The arguments are those of `read_log`, and `known_words` are the ones that a problem remembers.

    Attributes:
        optional_roles: Those that the log may lack although `columns` names them.
    """

    def __init__(
        self,
        source: Any,
        columns: Mapping[str, str] | None = None,
        words: Mapping[str, Sequence[Any]] | None = None,
        encoding: str | None = None,
        header: Sequence[str] | None = None,
        sort_by: str | Sequence[str] | None = None,
        reverse: bool = False,
        skip_bad_rows: bool = False,
        multiline: bool | None = None,
        known_words: Mapping[str, Sequence[str]] | None = None,
        keep_order: bool = False,
    ) -> None:
        self._keep_order = keep_order
        self._is_path = isinstance(source, str | os.PathLike)
        self._is_text = self._is_path or (hasattr(source, "read") and not hasattr(source, "columns"))
        if header is not None and (isinstance(header, str) or not self._is_text):
            raise ValueError(f"header must be a list of names, and is for a file only; got {_checks.brief(header)}")
        if multiline not in (None, True, False):
            raise ValueError(f"multiline must be True, False or None, got {_checks.brief(multiline)}")
        self.name = os.fspath(source) if self._is_path else "the log"
        self.notes = Notes(self.name)
        self.skips_bad_rows = skip_bad_rows
        self.optional_roles: Sequence[str] = ()
        self._source, self._encoding, self._header, self._multiline = source, encoding, header, multiline
        self._known_words = known_words or {}
        self._columns = Columns(columns, words, self._known_words, self.notes)
        self._sort_by, self._reverse = [sort_by] if isinstance(sort_by, str) else list(sort_by or ()), reverse

    def __iter__(self) -> Iterator[Log]:
        reorders = bool(self._sort_by or self._reverse)
        order = OrderCheck(self.notes)
        with errors_of(self.name):
            for part in [self._reordered(self._held(self._parts()))] if reorders else self._parts():
                if not self._keep_order and (reorders or not isinstance(self._source, Log)):
                    order.take(part)
                for start in range(0, len(part), PART_ROWS):
                    yield part._take(slice(start, start + PART_ROWS))
        order.report()
        self.notes.finish()

    def whole(self) -> Log:
        log = self._held(iter(self))
        log.notes = self.notes.texts()
        return log

    def refuse_or_skip(self, faults: Sequence[Fault]) -> None:
        for fault in faults:
            if not self.skips_bad_rows:
                hint = ". For a monitor that goes on past such rows, give --skip-bad-rows or skip_bad_rows=True"
                raise ValueError(fault.text + hint * self.notes.live)
            self.notes.skip(fault)

    def _held(self, parts: Iterator[Log]) -> Log:
        held, count = [], 0
        for part in parts:
            held.append(part)
            if (count := count + len(part)) > MAX_ROWS:
                raise ValueError(f"there are more rows than the limit of {MAX_ROWS:,} for a log in memory")
        return joined(held)

    def _reordered(self, log: Log) -> Log:
        log = log._take(slice(None, None, -1)) if self._reverse else log
        return sorted_by(log, self._sort_by, self.notes) if self._sort_by else log

    def _parts(self) -> Iterator[Log]:
        count = 0
        for part, faults in self._parts_and_faults():
            refuses = bool(faults) and not self.skips_bad_rows
            part = part._take(part._rows < faults[0].row) if refuses else part
            if len(part):
                count += len(part)
                yield renumbered(part, self._known_words, self.notes)
            self.refuse_or_skip(faults)
        if not count:
            raise ValueError("; ".join(["it has no rows", *self.notes.warnings.values()]))
        if doubt := self._columns.meanings["changed"].doubt_about_before(isinstance(self._source, Mapping)):
            raise ValueError(doubt)

    def _parts_and_faults(self) -> Iterator[tuple[Log, list[Fault]]]:
        if isinstance(self._source, Log):
            for note in self._source.notes:
                self.notes.add(note)
            yield self._source, []
        else:
            yield from map(self._columns.read, self._blocks())

    def _blocks(self) -> Iterator[Block]:
        if not self._is_text:
            names, block = read_table(self._source, self._columns.action_name)
            self._columns.take_header(names, self.optional_roles)
            self._columns.settle_numbers(is_file=False)
            yield block
            return
        with open(self._source, "rb") if self._is_path else contextlib.nullcontext(self._source) as file:
            self.notes.live = is_live(file)
            arrivals = lines_of(file, self._encoding, self.notes)
            header, lines = read_header(arrivals, self._columns, self._header, self.notes)
            self._columns.take_header(header.names, self.optional_roles)
            self._columns.settle_numbers(is_file=True)
            yield from Records(header, self._columns, self._multiline, self.notes).blocks(lines, arrivals)
