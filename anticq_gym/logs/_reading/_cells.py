"""What the cells of `action`, `second_action`, `physical` and `changed` mean, however they were typed."""

import contextlib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, brief
from anticq_gym.logs._log import UNKNOWN
from anticq_gym.logs._reading._notes import Notes
from anticq_gym.model._limits import MAX_ACTIONS

OWN_WORDS = {
    "action": (("safe", "no_deposit"), ("risky", "deposit")),
    "second_action": (("known",), ("new",)),
    "changed": (("before",), ("after",)),
}
"""For each column that may hold words: those that it reads as 0, and as 1, besides no and yes."""
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "none", "null", "<na>", "?", "_"})
"""How people and programs write "no value", as `plain` gives it."""
_NO = ("false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso")
_YES = ("true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "vero", "sí", "si")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?%?")
_COMMA_OR_THOUSANDS = re.compile(r"(?m)^\s*[+-]?[1-9]\d{0,2},\d{3}\s*$")
_MOST_REMEMBERED = 1000
"""A column with so many different cells holds real numbers, which it is no use to remember."""


def plain(text: Any) -> str:
    """A name or a word, without its case and its stray spaces and marks."""
    text = unicodedata.normalize("NFKC", str(text)).replace("\ufeff", "").replace("\u200b", "")
    return re.sub(r"[\s_-]+", "_", text.strip().strip("'\"").strip().casefold())


def number(cell: Any) -> float | None:
    """The number in a cell, which may have a decimal comma or be a percentage."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().strip("'\"").lower().replace("−", "-").replace(",", ".")
    if not _NUMBER.fullmatch(text := text.replace(" %", "%")):
        return None
    value = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    return value if abs(value) <= _checks.MAX_MAGNITUDE else None


def key_of(cell: Any) -> str | float:
    """What stays the same when a cell is only spelled otherwise."""
    return plain(cell) if (value := number(cell)) is None else value


class Meanings:
    """Reads the cells of one column as numbers, with NaN for a cell that has no meaning.

    Attributes:
        words: The user's own word for each value that has one.
        listed: All the words in order from 0, if they were given.
        takes_numbers: Whether a number that is none of those words stands for itself.
    """

    def __init__(self, role: str, words: Sequence[Any] | None, notes: Notes) -> None:
        self._role, self._notes, self.listed = role, notes, None if words is None else _checked(role, words)
        self._remembered: dict[Any, float] = {}
        self._first_cells: dict[float, Any] = {}
        self._noted_commas, self.takes_numbers = False, words is None
        self.words: dict[float, str] = dict(enumerate(self.listed or ()))
        if self.listed is None:
            no, yes = OWN_WORDS.get(role, ((), ()))
            known = dict.fromkeys((*_NO, *no), 0) | dict.fromkeys((*_YES, *yes), 1)
            self._by_key: dict[Any, int] = known if role in OWN_WORDS else {}
        else:
            # Words that differ only in case, such as grades a and A, must be written exactly.
            keys = Counter(map(key_of, self.listed))
            self._by_key = {key_of(word): value for value, word in enumerate(self.listed) if keys[key_of(word)] == 1}

    def meaning(self, cell: Any) -> float:
        """What a cell means by itself, whatever else the column holds."""
        if self.listed is not None and str(cell).strip() in self.listed:
            return self.listed.index(str(cell).strip())
        key = key_of(cell)
        value = self._by_key.get(key, key if isinstance(key, float) and self.takes_numbers else math.nan)
        if self._role == "changed" and value not in (0, 1):
            return UNKNOWN if key in MISSING or key == UNKNOWN else math.nan
        return value

    def read(self, cells: Any) -> Floats:
        if self._role != "changed" and self.takes_numbers:
            if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
                values = cells.astype(float)
                return np.where(np.abs(values) <= _checks.MAX_MAGNITUDE, values, np.nan)
            if len(self._remembered) > _MOST_REMEMBERED and (reals := self._plain_reals(cells)) is not None:
                return reals
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        values_by_cell = {cell: self._read_one(cell) for cell in dict.fromkeys(cells)}
        return np.fromiter(map(values_by_cell.__getitem__, cells), float, len(cells))

    def complaint(self, cell: Any) -> str:
        """Why `read` gave NaN for this cell, and the way out."""
        role, flag = self._role, _flag(self._role)
        if plain(cell) in MISSING:
            return f"{role} is empty. Every agent needs one; fill it in, or delete the row"
        if role == "physical":
            return f"physical is {brief(cell)}, which is not a number"
        if self.listed is not None:
            return f"{role} is {brief(cell)}, which is none of the words {brief(self.listed)}"
        advice = f"List the words in order from 0, with {flag} or words={{{role!r}: [...]}}"
        if (value := self.meaning(cell)) in self.words:
            return (
                f"{role} is {brief(cell)} here and {brief(self.words[value])} above: "
                f"two words, but both would mean {value:g}. {advice}"
            )
        if role == "action" and re.fullmatch(r"[\d\s.,'()+$€£-]+", str(cell)):
            return f"action is {brief(cell)}; write numbers like -1234.5, with no mark between thousands and no unit"
        expected = "0 or 1" if role == "changed" else "number"
        return f"{role} is {brief(cell)}, which is no {expected} and no word that I know. {advice}"

    def doubt_about_before(self, trust_minus_one: bool) -> str:
        """For `changed`, once all is read: if no cell said "before", the cells read as "not known" may have meant it.

        Return a refusal, or else nothing. `Log.to_dict` writes -1 for "not known", hence `trust_minus_one`.
        """
        values = set(self._remembered.values())
        if self.listed is not None or values != {UNKNOWN, 1}:
            return ""
        marks = [cell for cell, value in self._remembered.items() if value == UNKNOWN]
        doubtful = [
            cell
            for cell in marks
            if (key_of(cell) == UNKNOWN and not trust_minus_one) or (isinstance(cell, str) and plain(cell) == "none")
        ]
        mark, after = str((doubtful or marks)[0]).strip(), str(self._first_cells[1]).strip()
        advice = f"If it means before the change, give {_flag('changed')} {mark or repr(mark)} {after}"
        if not doubtful:
            self._notes.add(f"changed is never 0, and {brief(mark)} was read as not known. {advice}")
            return ""
        return (
            f"changed is {brief(mark)} or {brief(after)}, and never 0. {advice}, or words={{'changed': "
            f"{[mark, after]}}}. If it means not known, list the words 0 and {after} instead"
        )

    def _read_one(self, cell: Any) -> float:
        if cell in self._remembered:
            return self._remembered[cell]
        value = self.meaning(cell)
        if self._role in OWN_WORDS and 0 <= value < MAX_ACTIONS and value == int(value):
            value = self._claim(cell, value)
        if isinstance(cell, str) and self.listed is None:
            self._note_commas(cell)
        if len(self._remembered) <= _MOST_REMEMBERED or (self._role == "changed" and not math.isnan(value)):
            self._remembered[cell] = value
        return value

    def _claim(self, cell: Any, value: float) -> float:
        """Let a new cell stand for a value that another may stand for already, or give NaN.

        Another spelling is only noted. Two different words, such as F and N, may well be two different actions.
        """
        if isinstance(cell, str) and number(cell) is None and self.listed is None:
            word = self.words.setdefault(value, cell.strip())
            if plain(word) != plain(cell) and self._role != "changed":
                return math.nan
        if (first := self._first_cells.setdefault(value, cell)) != cell:
            text = f"in {self._role}, {brief(first)} and {brief(cell)} were both read as {value:g}"
            self._notes.add_example(f"spellings in {self._role}", text)
        return value

    def _plain_reals(self, cells: Sequence[Any]) -> Floats | None:
        """The quick way for a column of real numbers. None leaves anything unusual to the careful way."""
        with contextlib.suppress(ValueError, TypeError):
            text = "\n".join(cells)
            values = np.array(list(map(float, text.replace(",", ".").split("\n"))))
            if len(values) == len(cells) and "_" not in text and (np.abs(values) <= _checks.MAX_MAGNITUDE).all():
                self._note_commas(text)
                return values
        return None

    def _note_commas(self, text: str) -> None:
        if not self._noted_commas and "," in text and (found := _COMMA_OR_THOUSANDS.search(text)):
            self._noted_commas = True
            self._notes.add(
                f"in {self._role}, the comma of {brief(found[0].strip())} was read as a decimal comma. "
                "If it marks thousands, save the numbers without it"
            )


def _flag(role: str) -> str:
    return "--changed-words" if role == "changed" else f"--{role.replace('_', '-')}s"


def _checked(role: str, words: Sequence[Any]) -> list[str]:
    listed = [] if isinstance(words, str) else [str(word).strip() for word in words]
    if not listed or len(set(listed)) != len(listed) or (role == "changed" and len(listed) != 2):
        wanted = "two different words, before and after" if role == "changed" else "a list of different words"
        raise ValueError(f"the words for {role} must be {wanted}, got {brief(words)}")
    return listed
