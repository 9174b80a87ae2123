"""The names of episodes. Cells that are one name spelled in two ways are joined, and look-alikes are kept apart."""

import re
import unicodedata
from typing import Any

import numpy as np

from anticq_gym._support._checks import brief
from anticq_gym.logs._reading._cells import MISSING, plain
from anticq_gym.logs._reading._notes import Notes

_WHOLE_NUMBER = re.compile(r"(\d+)(?:[.,]00?)?", re.ASCII)
"""A spreadsheet may write episode 1 as 1.0. Three zeros are left alone, since 1,000 and 1.000 may be a thousand."""
_SURELY_MISSING = re.compile(r'|"|nan|NaN|<NA>|NULL|(?i:n/a)|#(N/A|NV|[A-Z/0]+[!?])')
"""A ditto mark, what programs write for a missing value, and a spreadsheet's errors. NA and None may be names."""


class EpisodeNames:
    """Reads the cells of the episode column as names, with None for a cell that names nothing."""

    def __init__(self, notes: Notes) -> None:
        self._notes = notes
        self._names: dict[Any, Any] = {}
        """By cell."""
        self._first_cells: dict[str, Any] = {}
        """By the key that cells of one episode share."""
        self._look_alikes: dict[str, Any] = {}
        self._all_numbers = True

    def read(self, cells: Any) -> Any:
        cells = cells.tolist() if isinstance(cells, np.ndarray) else cells
        for cell in dict.fromkeys(cells):
            if cell not in self._names and not self._is_missing(cell):
                self._names[cell] = self._name(cell)
        return np.fromiter(map(self._names.get, cells), object, len(cells))

    @staticmethod
    def complaint(cell: Any) -> str:
        shown = f" ({brief(cell)})" if isinstance(cell, str) and cell.strip() else ""
        return f"episode is empty{shown}; give every row its own"

    def _is_missing(self, cell: Any) -> bool:
        if not isinstance(cell, str):
            return cell is None or cell != cell
        if cell.isdigit():
            return False
        among_numbers = self._all_numbers and bool(self._names)
        return bool(_SURELY_MISSING.fullmatch(cell.strip())) or (among_numbers and plain(cell) in MISSING)

    def _name(self, cell: Any) -> Any:
        if not isinstance(cell, str):
            self._note_look_alike(str(cell), cell)
            return cell
        key = name = cell.strip()
        if not (key.isascii() and key.isdigit()):
            key = unicodedata.normalize("NFKC", cell).replace("\ufeff", "").replace("\u200b", "").strip()
            if whole := _WHOLE_NUMBER.fullmatch(key):
                key = name = whole[1]
            else:
                self._all_numbers = False
        if (first := self._first_cells.setdefault(key, cell)) != cell:
            self._notes.add_example("joined episodes", f"{brief(first)} and {brief(cell)} were read as one episode")
            return self._names[first]
        if not key.isdigit() and plain(key) in MISSING:
            self._notes.add(f"{brief(cell)} was read as the name of an episode, and not as a missing one")
        self._note_look_alike(key, name)
        return name

    def _note_look_alike(self, key: str, name: Any) -> None:
        """Such as Ann and ann, 7 and 007, or 1000 and 1,000; or a name with and without a full stop."""
        loose = key if key.isdigit() else re.sub(r"(?<=\d)[,.' ](?=\d{3}\b)", "", key).casefold().strip(".,;:'\" ")
        if (other := self._look_alikes.setdefault(loose.lstrip("0"), name)) != name:
            text = f"{brief(other)} and {brief(name)} look alike, but were read as two episodes"
            self._notes.add_example("episodes that look alike", text)
