"""The record of whatever the reader did not simply take as it stood."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from anticq_gym._support._checks import warn


class LogWarning(UserWarning):
    """Something about a log may make an alarm wrong: rows were skipped, say, or it contradicts the model."""


class Notes:
    """Collects the notes on one log. A warning waits for `finish`, but on a `live` pipe the end may never come.

    `skips` is `skip_bad_rows`, and the `earlier` notes are those of a log that was read before.
    """

    def __init__(self, name: str, skips: bool, earlier: Sequence[str]) -> None:
        self.name, self.skips, self._earlier, self.live = name, skips, earlier, False
        self.skipped_rows, self._first_fault = 0, ""
        self.warnings: dict[str, str] = {}
        self._texts: dict[str, str] = {}
        self._counts: Counter[str] = Counter()

    def add(self, text: str, topic: str = "") -> None:
        """Of the notes on one `topic`, the first is kept and the others are counted, so that memory stays bounded."""
        self._texts.setdefault(topic or text, text)
        self._counts[topic] += bool(topic)

    def add_row(self, row: int, what: str) -> None:
        self.add(f"row {row}: {what}", topic=what)

    def warn(self, text: str) -> None:
        warn(f"{self.name}: {text}", LogWarning)

    def add_warning(self, topic: str, text: str) -> None:
        """A later warning on the same `topic` replaces the earlier one."""
        if self.live and topic not in self.warnings:
            self.warn(text)
        self.warnings[topic] = text

    def refuse_or_skip(self, faults: Iterable[str]) -> None:
        """Each fault names a row that cannot be used, the cause and the way out."""
        for fault in faults:
            if not self.skips:
                hint = ". For a monitor that goes on past such rows, give --skip-bad-rows or skip_bad_rows=True"
                raise ValueError(fault + hint * self.live)
            self.skipped_rows = count = self.skipped_rows + 1
            self._first_fault = self._first_fault or fault
            if self.live and (count <= 20 or count.bit_count() == 1):  # Then ever more rarely, at powers of two.
                self.warn(f"skipped a bad row, {count:,} so far: {fault}")
            rows = "1 bad row was" if count == 1 else f"{count:,} bad rows were"
            self.warnings["skipped"] = f"{rows} skipped. The first: {self._first_fault}"

    @contextlib.contextmanager
    def naming_errors(self) -> Iterator[None]:
        """Put the log's name before whatever is refused in it."""
        try:
            yield
        except ValueError as error:
            raise ValueError(f"{self.name}: {error}") from None

    def finish(self, warn_of_notes: bool = False) -> None:
        """Give the warnings that have waited. A function whose result has no place for notes warns of those too."""
        for text in () if self.live else self.warnings.values():
            self.warn(text)
        for text in self.texts()[len(self._earlier) :] if warn_of_notes else ():
            self.warn(text)

    def texts(self) -> list[str]:
        more = {topic: f" (and {count - 1:,} more)" for topic, count in self._counts.items() if count > 1}
        return [*self._earlier, *(text + more.get(topic, "") for topic, text in self._texts.items())]
