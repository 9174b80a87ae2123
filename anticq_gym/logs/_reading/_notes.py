"""The record of whatever the reader did not simply take as it stood."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from anticq_gym._support._checks import Integers
from anticq_gym.logs._warnings import warn

MOST_NAMED = 20
"""A note names so many runs of rows, or examples of one kind. It counts the rest, so that memory stays bounded."""
EMPTY = "empty, and passed over"
EMPTY_IN_ONE_COLUMN = f"{EMPTY}. If an agent's action is missing there, later steps are counted short"


class Fault(NamedTuple):
    """A row that cannot be used. `text` names the row, the cause and the way out."""

    row: int
    text: str


class Block(NamedTuple):
    """Some rows as they were written, column by column, and the faults of the rows that could not be split."""

    columns: Sequence[Any]
    rows: Integers
    faults: Sequence[Fault] = ()


@dataclass
class RowList:
    """Row numbers, kept as runs such as "4 to 9"."""

    count: int = 0
    runs: list[list[int]] = field(default_factory=list)

    def add(self, row: int) -> None:
        self.count += 1
        if self.runs and self.runs[-1][1] == row - 1:
            self.runs[-1][1] = row
        elif len(self.runs) < MOST_NAMED:
            self.runs.append([row, row])

    def __str__(self) -> str:
        named = ", ".join(str(first) if first == last else f"{first} to {last}" for first, last in self.runs)
        others = self.count - sum(last - first + 1 for first, last in self.runs)
        return f"{'row' if self.count == 1 else 'rows'} {named}" + (f" and {others:,} more" if others else "")


class Notes:
    """Collects the notes on one log.

    A note that may make an alarm wrong is a warning too. On a live pipe it is given at once, since the end may never
    come. Otherwise it waits for `finish`, when its counts are complete.
    """

    def __init__(self, name: str) -> None:
        self.name, self.live = name, False
        self.skipped = RowList()
        self.warnings: dict[str, str] = {}
        self._rows: dict[str, RowList] = {}
        self._texts: dict[str, None] = {}
        self._examples: Counter[str] = Counter()
        self._first_skipped = ""

    def add(self, text: str) -> None:
        self._texts[text] = None

    def add_rows(self, what: str, rows: Iterable[int]) -> None:
        """Say `what` became of some rows. Rows that share a `what` share a note."""
        for row in rows:
            self._rows.setdefault(what, RowList()).add(row)

    def add_example(self, kind: str, text: str) -> None:
        """Add one of possibly very many notes. `kind` names them in the plural, for when they are only counted."""
        self._examples[kind] += 1
        if self._examples[kind] <= MOST_NAMED:
            self.add(text)

    def add_warning(self, topic: str, text: str) -> None:
        """A later warning on the same `topic` replaces the earlier one."""
        if self.live and topic not in self.warnings:
            warn(f"{self.name}: {text}")
        self.warnings[topic] = text

    def skip(self, fault: Fault) -> None:
        self.skipped.add(fault.row)
        self._first_skipped = self._first_skipped or fault.text
        count = self.skipped.count
        if self.live and (count <= MOST_NAMED or count.bit_count() == 1):  # Then ever more rarely, at powers of two.
            warn(f"{self.name}: skipped a bad row, {count:,} so far: {fault.text}")
        rows = "1 bad row was" if count == 1 else f"{count:,} bad rows were"
        self.warnings["skipped"] = f"{rows} skipped ({self.skipped}). The first: {self._first_skipped}"

    def finish(self) -> None:
        if not self.live:
            for text in self.warnings.values():
                warn(f"{self.name}: {text}")

    def texts(self) -> list[str]:
        unnamed = {kind: count - MOST_NAMED for kind, count in self._examples.items() if count > MOST_NAMED}
        return [
            *self.warnings.values(),
            *(f"{rows}: {what}" for what, rows in self._rows.items()),
            *self._texts,
            *(f"there are {count:,} more {kind}" for kind, count in unnamed.items()),
        ]
