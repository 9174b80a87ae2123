"""What the cells of the format's columns mean, however they were typed."""

import contextlib
import math
import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import MAX_MAGNITUDE, Floats, brief
from anticq_gym.logs._log import UNKNOWN
from anticq_gym.logs._reading._notes import Notes
from anticq_gym.model._limits import MAX_ACTIONS

WORD_FLAGS = {"action": "--actions", "second_action": "--second-actions", "changed": "--changed-words"}
_BOOLEANS = dict.fromkeys(["false", "no", "n", "f", "falsch", "nein", "faux", "non", "falso"], 0)
_BOOLEANS |= dict.fromkeys(["true", "yes", "y", "t", "wahr", "ja", "vrai", "oui", "verdadero", "vero", "sí", "si"], 1)
_OWN_WORDS = {
    "action": _BOOLEANS | {"safe": 0, "risky": 1, "no_deposit": 0, "deposit": 1},
    "second_action": _BOOLEANS | {"known": 0, "new": 1},
    "changed": _BOOLEANS | {"before": 0, "after": 1},
}
MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "none", "null", "<na>", "?", "_"})
"""How people and programs write "no value", as `plain` gives it."""
_NO_NAME = re.compile(r'|"|nan|NaN|<NA>|NULL|(?i:n/a)|#(N/A|NV|[A-Z/0]+[!?])')
"""A ditto mark, what programs write for a missing value, and a spreadsheet's errors. NA and None may be names."""
_NUMBER = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?) ?(%?)")
_DECIMAL_COMMA = re.compile(r"\b(0|\d{4,}),\d|\d,(\d\d?|\d{4,})(?!\d)")
"""One that cannot be a mark between thousands, as that of 1,234 can."""


def plain(text: Any) -> str:
    """A name or a word, without its case and its stray spaces and marks."""
    text = unicodedata.normalize("NFKC", str(text)).replace("\u200b", "")
    return re.sub(r"[\s_-]+", "_", text.strip().strip("'\"").strip().casefold())


def key_of(cell: Any) -> str | float:
    """What stays the same when a cell is only spelled otherwise: its number, or else its `plain` text."""
    text = unicodedata.normalize("NFKC", str(cell)).strip().strip("'\" ").lower().replace("−", "-").replace(",", ".")
    found = _NUMBER.fullmatch(text)
    return float(found[1]) / (100 if found[2] else 1) if found else plain(cell)


class Meanings:
    """Reads the cells of one column as numbers, with NaN for a cell that has no meaning.

    Attributes:
        listed: All the words in order from 0, if they were given.
        words: The user's own word for each value that has one.
        takes_numbers: Whether a number that is none of those words stands for itself.
    """

    def __init__(self, role: str, words: Sequence[Any] | None, notes: Notes) -> None:
        self._role, self._notes, self.takes_numbers, self.decimal_commas = role, notes, words is None, False
        self.listed = [] if words is None or isinstance(words, str) else [str(word).strip() for word in words]
        count = len(set(self.listed))
        if words is not None and (not 0 < count == len(self.listed) or (role == "changed" and count != 2)):
            wanted = "two different words, before and after" if role == "changed" else "a list of different words"
            raise ValueError(f"the words for {role} must be {wanted}, got {brief(words)}")
        self.words: dict[float, str] = dict(enumerate(self.listed))
        self.first_cells: dict[float, Any] = {}
        keys = list(map(key_of, self.listed))  # Words that differ only in case, such as a and A, must match exactly.
        by_key = {key: value for value, key in enumerate(keys) if keys.count(key) == 1}
        self._by_key: dict[Any, int] = by_key if self.listed else _OWN_WORDS.get(role, {})

    def meaning(self, cell: Any) -> float:
        """What a cell means by itself, whatever else the column holds."""
        if str(cell).strip() in self.listed:
            return self.listed.index(str(cell).strip())
        key = key_of(cell)
        value = self._by_key.get(key, key if isinstance(key, float) and self.takes_numbers else math.nan)
        if self._role == "changed" and value not in (0, 1):
            return UNKNOWN if key in MISSING or key == UNKNOWN else math.nan
        return value

    def read(self, cells: Any) -> Floats:
        is_real = self._role != "changed" and self.takes_numbers
        if is_real and isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
            return np.where(np.abs(values := cells.astype(float)) <= MAX_MAGNITUDE, values, np.nan)
        distinct = dict.fromkeys(cells := cells.tolist() if isinstance(cells, np.ndarray) else cells)
        if not self.decimal_commas and "," in (text := "\n".join(map(str, distinct))):
            self.decimal_commas = bool(_DECIMAL_COMMA.search(text))
        if is_real and len(distinct) > MAX_ACTIONS:  # The quick way. Anything unusual is left to the careful one.
            with contextlib.suppress(ValueError, TypeError, AttributeError):
                texts = [cell.replace(",", ".") for cell in cells] if self.decimal_commas else cells
                return self.read(np.fromiter(map(float, texts), float))
        by_cell = {cell: self._read_one(cell) for cell in distinct}
        return np.fromiter(map(by_cell.__getitem__, cells), float, len(cells))

    def _read_one(self, cell: Any) -> float:
        value, is_word = self.meaning(cell), isinstance(cell, str) and isinstance(key_of(cell), str)
        if not abs(value) <= MAX_MAGNITUDE or ("," in str(cell) and not (self.decimal_commas or self.listed)):
            return math.nan
        if value in (UNKNOWN, 0, 1) and not self.listed and self._role in _OWN_WORDS:
            word = self.words.setdefault(value, cell.strip()) if is_word and value != UNKNOWN else cell
            if plain(word) != plain(cell) and self._role != "changed":  # F and N may well be two different actions.
                return math.nan
            if key_of(first := self.first_cells.setdefault(value, cell)) != key_of(cell) and value != UNKNOWN:
                self._notes.add(f"in {self._role}, {brief(first)} and {brief(cell)} were both read as {value:g}")
        return value

    def complaint(self, cell: Any) -> str:
        """Why `read` gave NaN for this cell, and the way out."""
        role, start = self._role, f"{self._role} is {brief(cell)}"
        if plain(cell) in MISSING:
            return f"{role} is empty. Every agent needs one; fill it in, or delete the row"
        if self.listed:
            return f"{start}, which is none of the words {brief(self.listed)}"
        if role == "physical" or (role == "action" and re.fullmatch(r"[\d\s.,'()+$€£-]+", str(cell))):
            return f"{start}; write numbers like -1234.5, with no mark between thousands and no unit"
        advice = f"List the words in order from 0, with {WORD_FLAGS[role]} or words={{{role!r}: [...]}}"
        if (value := self.meaning(cell)) in self.words:
            return f"{start} here and {brief(self.words[value])} above: two words, but both mean {value:g}. {advice}"
        return f"{start}, which is no {'0 or 1' if role == 'changed' else 'number'} and no word that I know. {advice}"


class EpisodeNames:
    """Reads the cells of the episode column as names, with None for a cell that names nothing."""

    def __init__(self, notes: Notes) -> None:
        self._notes, self._all_numbers = notes, True
        self._names: dict[Any, Any] = {}
        self._spellings: dict[str, str] = {}
        self._look_alikes: dict[str, str] = {}

    def read(self, cells: Any) -> Any:
        for cell in dict.fromkeys(cells := cells.tolist() if isinstance(cells, np.ndarray) else cells):
            if cell not in self._names:
                self._names[cell] = self._name(cell) if isinstance(cell, str) else cell if cell == cell else None
        return np.fromiter(map(self._names.__getitem__, cells), object, len(cells))

    def complaint(self, cell: Any) -> str:
        return f"episode is empty ({brief(cell)}); give every row its own"

    def _name(self, cell: str) -> str | None:
        name = unicodedata.normalize("NFKC", cell).replace("\u200b", "").strip()
        if not name.isdigit():
            name = re.sub(r"^(\d+)[.,]00?$", r"\1", name)  # A spreadsheet writes 1 as 1.0, but 1.000 may be a thousand.
            if _NO_NAME.fullmatch(name) or (self._all_numbers and self._names and plain(name) in MISSING):
                return None
            if plain(name) in MISSING:
                self._notes.add(f"{brief(cell)} was read as the name of an episode, and not as a missing one")
            self._all_numbers &= name.isdigit()
        loose = name if name.isdigit() else re.sub(r"(?<=\d)[,.' ](?=\d{3}\b)", "", name).casefold().strip(".,;:'\" ")
        if (other := self._look_alikes.setdefault(loose.lstrip("0"), name)) != name:  # Ann and ann, or 7 and 007.
            self._notes.add(f"{brief(other)} and {brief(name)} look alike, but were read as two episodes", "alike")
        return self._spellings.setdefault(name, name if name.isdigit() else cell.strip())
