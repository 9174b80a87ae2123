"""A log in memory, and as we write it. docs/logs.md describes the format."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Integers
from anticq_gym._support._files import replace_file
from anticq_gym._support._text import inert

FORMAT, FORMAT_COLUMN = 1, "anticq_format"
ROLES = ("episode", "action", "second_action", "physical", "changed")
UNKNOWN = -1
"""The value of `changed` in a row for which it is not known."""
_ROWS_AT_A_TIME = 2**16
_NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?([eE][+-]?\d+)?")


class Log:
    """A table with one row for each agent, in order. `read_log` and `simulate_log` make one.

    `log["action"]` is a column as an array, and `pandas.DataFrame(log.to_dict())` is the whole.

    Attributes:
        notes: What had to be assumed to read it, and which lines of its file are not rows.
    """

    _words: Mapping[float, str] = {}
    """The user's own words for the actions. A log that was pickled without them finds this default."""
    _listed: Mapping[str, Sequence[str]] = {}
    """For `action` and `second_action`, all their words in order from 0, where those were listed."""

    def __init__(
        self,
        roles: dict[str, Any],
        others: dict[str, Any],
        rows: Integers,
        notes: Sequence[str] = (),
        *,
        words: Mapping[float, str] | None = None,
        _listed: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        self._roles, self._others, self._rows, self.notes = roles, others, rows, list(notes)
        self._words, self._listed = {} if words is None else words, _listed or {}

    @property
    def columns(self) -> list[str]:
        """Those of the format that it has, and then the ones that are carried along."""
        return [*(role for role in ROLES if role in self._roles), *self._others]

    @property
    def episodes(self) -> list[Any]:
        """Their names, in order of first appearance. A log without the column is one episode, None."""
        return list(dict.fromkeys(self._names()))

    def select(self, episodes: Iterable[Any]) -> "Log":
        """Return the rows of some of the episodes."""
        if missing := (wanted := set(episodes)) - set(self.episodes):
            raise ValueError(f"the log has no episode {_checks.brief(missing.pop())}; see log.episodes")
        return self._take(np.array([name in wanted for name in self._names()], bool))

    def to_dict(self) -> dict[str, Any]:
        """The columns by name. `changed` is -1 where it is not known."""
        return {name: self[name] for name in self.columns}

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write it in UTF-8. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
        replace_file(Path(path), (part.encode("utf-8", "replace") for part in self._text()))

    def __getitem__(self, name: str) -> Any:
        values = self._roles[name] if name in self._roles else self._others[name]
        if name in ("action", "second_action") and name in self._roles and (values == np.rint(values)).all():
            return values.astype(np.int64)
        return values.copy()

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        notes = "".join(f"; {note}" for note in self.notes)
        return f"<Log of {len(self):,} rows in {len(self.episodes):,} episodes: {', '.join(self.columns)}{notes}>"

    def _names(self) -> list[Any]:
        """The name of each row's episode."""
        return self._roles["episode"].tolist() if "episode" in self._roles else [None] * len(self)

    def _number_episodes(self, known: dict[Any, int]) -> Integers:
        """Each row's episode as an index. New names are added to `known`."""
        names = self._names()
        for name in dict.fromkeys(names):
            known.setdefault(name, len(known))
        return np.fromiter(map(known.__getitem__, names), np.int64, len(names))

    def _changed(self) -> Integers:
        """The column `changed`, which is all unknown in a log that lacks it."""
        return self._roles["changed"] if "changed" in self._roles else np.full(len(self), UNKNOWN)

    def _word_fields(self) -> dict[str, Sequence[str]]:
        """The words that were listed, as the fields in which a problem remembers them."""
        return {f"{role}_words": words for role, words in self._listed.items()}

    def _take(self, rows: Any) -> "Log":
        roles, others = ({name: values[rows] for name, values in each.items()} for each in (self._roles, self._others))
        return Log(roles, others, self._rows[rows], self.notes, words=self._words, _listed=self._listed)

    def _text(self, header: bool = True) -> Iterator[str]:
        """The log as CSV, in pieces."""
        columns = self.to_dict()
        if "changed" in self._roles:
            columns["changed"] = np.array([0, 1, None])[columns["changed"]]  # UNKNOWN picks the last.
        if header:
            texts = [values for values in columns.values() if values.dtype.kind in "OU"]
            if not all(str(cell).isascii() for values in (columns, *texts) for cell in set(values)):
                yield "\ufeff"  # Without the mark, Excel guesses a code page.
            yield _as_csv([[*map(inert, columns), FORMAT_COLUMN]])
        for start in range(0, len(self), _ROWS_AT_A_TIME):
            parts = [values[start : start + _ROWS_AT_A_TIME] for values in columns.values()]
            cells = [list(map(_cell, part)) if part.dtype.kind in "OU" else part.tolist() for part in parts]
            yield _as_csv(zip(*cells, [FORMAT] * len(cells[0]), strict=True))


def _cell(value: Any) -> Any:
    """A negative number is no formula."""
    return value if not isinstance(value, str) or _NUMBER.fullmatch(value) else inert(value)


def _as_csv(rows: Iterable[Any]) -> str:
    csv.writer(text := io.StringIO()).writerows(rows)
    return text.getvalue()
