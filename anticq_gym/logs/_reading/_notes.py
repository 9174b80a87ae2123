"""The record of whatever the reader did not simply take as it stood."""

from collections import Counter
from types import SimpleNamespace
from typing import NamedTuple

from anticq_gym._support._checks import warn


class LogWarning(UserWarning):
    """Something about a log may make an alarm wrong: rows were skipped, say, or it contradicts the model."""


class Fault(NamedTuple):
    """A row that cannot be used. `text` names the row, the cause and the way out."""

    row: int
    text: str


class Notes:
    """Collects the notes on one log. A warning waits for `finish`, but on a `live` pipe the end may never come."""

    def __init__(self, name: str) -> None:
        self.name, self.live, self.skipped = name, False, SimpleNamespace(count=0, first="")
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

    def skip(self, fault: Fault) -> None:
        self.skipped.count = count = self.skipped.count + 1
        self.skipped.first = self.skipped.first or fault.text
        if self.live and (count <= 20 or count.bit_count() == 1):  # Then ever more rarely, at powers of two.
            self.warn(f"skipped a bad row, {count:,} so far: {fault.text}")
        rows = "1 bad row was" if count == 1 else f"{count:,} bad rows were"
        self.warnings["skipped"] = f"{rows} skipped. The first: {self.skipped.first}"

    def finish(self) -> None:
        for text in () if self.live else self.warnings.values():
            self.warn(text)

    def texts(self) -> list[str]:
        more = {topic: f" (and {count - 1:,} more)" for topic, count in self._counts.items() if count > 1}
        return [*self.warnings.values(), *(text + more.get(topic, "") for topic, text in self._texts.items())]
