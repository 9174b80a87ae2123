"""What a log's header and cells mean, however they were typed."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Integers
from anticq_gym.logs._log import FORMAT, FORMAT_COLUMN, ROLES, UNKNOWN, Log

MAX_COLUMNS = 1000
_NO = ("false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso")
_YES = ("true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "vero", "sí", "si")
_OWN_WORDS = {
    "action": (("safe", "no_deposit"), ("risky", "deposit")),
    "second_action": (("known",), ("new",)),
    "changed": (("before",), ("after",)),
}
_MISSING = ("", "na", "n/a", "#n/a", "nan", "none", "null", "<na>", "?", "_")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?%?")


def plain(text: Any) -> str:
    """A name or a word, without its case and its stray spaces and marks."""
    text = unicodedata.normalize("NFKC", str(text)).replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_-]+", "_", text.strip().strip("'\"").strip().casefold())


def _number(cell: Any) -> float | None:
    text = unicodedata.normalize("NFKC", str(cell)).strip().strip("'\"").lower().replace("−", "-").replace(",", ".")
    if not _NUMBER.fullmatch(text := text.replace(" %", "%")):
        return None
    value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    return value if abs(value) <= _checks.MAX_MAGNITUDE else None


class _Meanings(dict[Any, float]):
    """From a cell to its number, or NaN. Most columns repeat a few cells, so each is worked out once."""

    def __init__(self, role: str, words: Sequence[Any] | None) -> None:
        self.role, self.given = role, words is not None
        no, yes = _OWN_WORDS.get(role, ((), ()))
        self.words = {} if role == "physical" else dict.fromkeys((*_NO, *no), 0) | dict.fromkeys((*_YES, *yes), 1)
        if words is not None:
            self.words = {self._key(word): index for index, word in enumerate(words)}
            if isinstance(words, str) or len(self.words) != len(words) or (role == "changed" and len(words) != 2):
                raise ValueError(f"the words for {role} must be a list of different words, got {_checks.brief(words)}")

    @staticmethod
    def _key(cell: Any) -> Any:
        return plain(cell) if (number := _number(cell)) is None else number

    def __missing__(self, cell: Any) -> float:
        key = self._key(cell)
        value = self.words.get(key, key if isinstance(key, float) and not self.given else math.nan)
        if self.role == "changed" and value not in (0, 1):
            value = UNKNOWN if key in _MISSING or key == UNKNOWN else math.nan
        if len(self) < 10_000:
            self[cell] = value
        return value

    def of(self, cells: Sequence[Any]) -> Any:
        if self.role != "changed" and not self.given and len(self) >= 1000:  # Real numbers, which never repeat.
            try:
                values = np.array([float(cell.replace(",", ".")) for cell in cells])
                if (np.abs(values) <= _checks.MAX_MAGNITUDE).all():
                    return values
            except (ValueError, AttributeError):
                pass
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf" and self.role != "changed" and not self.given:
            return np.where(np.abs(cells * 1.0) <= _checks.MAX_MAGNITUDE, cells, np.nan).astype(float)
        return np.array(list(map(self.__getitem__, cells.tolist() if isinstance(cells, np.ndarray) else cells)), float)

    def complaint(self, cell: Any) -> str:
        if plain(cell) in _MISSING:
            return f"{self.role} is empty. Every agent needs one; fill it in, or delete the row"
        if self.role == "physical":
            return f"physical is {_checks.brief(cell)}, which is not a number"
        if self.given:
            return f"{self.role} is {_checks.brief(cell)}, which is none of the words {list(self.words)}"
        flag = "--changed-words" if self.role == "changed" else f"--{self.role.replace('_', '-')}s"
        return (
            f"{self.role} is {_checks.brief(cell)}, which is no {'0 or 1' if self.role == 'changed' else 'number'} and "
            f"no word that I know. List the words in order from 0, with {flag} or words={{{self.role!r}: [...]}}"
        )


class Vocabulary:
    """Which column plays which role, and which word stands for which number."""

    def __init__(self, columns: Mapping[str, str] | None, words: Mapping[str, Sequence[Any]] | None) -> None:
        self._asked = {_checks.choice("role in columns", role, ROLES): name for role, name in (columns or {}).items()}
        given = {_checks.choice("role in words", role, _OWN_WORDS): own for role, own in (words or {}).items()}
        self._meanings = {role: _Meanings(role, given.get(role)) for role in ROLES[1:]}
        self.action_name = plain(self._asked.get("action", "action"))
        self._places: dict[str, int] = {}
        self._others: dict[str, int] = {}

    def read_header(self, header: Sequence[Any]) -> None:
        if len(header) > MAX_COLUMNS:
            raise ValueError(f"it has more columns than the limit of {MAX_COLUMNS:,}")
        names, taken = list(map(plain, header)), set(map(plain, self._asked.values()))
        for role in (*ROLES, FORMAT_COLUMN):
            name = plain(self._asked.get(role, role))
            if names.count(name) > 1:
                raise ValueError(f"{names.count(name)} columns are called {name!r}; rename all but one")
            if name in names and (role in self._asked or name not in taken):
                self._places[role] = names.index(name)
            elif role in self._asked or role == "action":
                raise ValueError(
                    f"there is no column {self._asked.get(role, role)!r} among {_checks.brief(list(header))}. "
                    f"Name the right one with --{role.replace('_', '-')}-column or columns={{{role!r}: ...}}"
                )
        for place, name in enumerate(str(each).strip() for each in header):
            if place not in self._places.values() and name:
                self._others[f"{name} ({place + 1})" if name in (*self._others, *ROLES) else name] = place

    def read_columns(self, columns: Sequence[Any], rows: Integers) -> tuple[Log, str]:
        """Return the rows up to the first that cannot be read, and what is wrong with that one."""
        roles, faults = {}, [(len(rows), "")]
        for role, place in self._places.items():
            cells = columns[place]
            if role == FORMAT_COLUMN:
                if any((_number(cell) or 0) > FORMAT for cell in set(cells)):
                    raise ValueError(f"its format is newer than format {FORMAT}; upgrade anticq-gym to read it")
            elif role == "episode":
                listed = cells.tolist() if isinstance(cells, np.ndarray) else cells
                names = {cell: _episode(cell) for cell in set(listed)}
                roles[role] = _objects(list(map(names.__getitem__, listed)))
                if blank := [
                    cell
                    for cell, name in names.items()
                    if str(name) in ("", "None", "nan", "<NA>") and (name == "" or not isinstance(name, str))
                ]:
                    faults.append((min(map(list(listed).index, blank)), "episode is empty; give every row its own"))
            else:
                values = self._meanings[role].of(cells)
                if (bad := np.isnan(values)).any():
                    faults.append((int(bad.argmax()), self._meanings[role].complaint(cells[bad.argmax()])))
                roles[role] = np.nan_to_num(values).astype(np.int64) if role == "changed" else values
        log, (first, fault) = (
            Log(roles, {name: _objects(columns[place]) for name, place in self._others.items()}, rows),
            min(faults),
        )
        return (log._take(slice(first)), f"row {rows[first]}: {fault}") if fault else (log, "")


def _episode(cell: Any) -> Any:
    """A spreadsheet may write episode 1 as 1.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", cell.strip()) if isinstance(cell, str) else cell


def _objects(cells: Any) -> Any:
    return cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object, len(cells))
