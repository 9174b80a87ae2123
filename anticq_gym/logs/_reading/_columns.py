"""Which column plays which role, and from a block of cells to the rows of a log."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, brief
from anticq_gym.logs._log import FORMAT, FORMAT_COLUMN, ROLES, Log
from anticq_gym.logs._reading._cells import OWN_WORDS, Meanings, number, plain
from anticq_gym.logs._reading._episodes import EpisodeNames
from anticq_gym.logs._reading._notes import EMPTY, EMPTY_IN_ONE_COLUMN, Block, Fault, Notes
from anticq_gym.logs._reading._times import is_date

MAX_COLUMNS = 1000
_LIKELY_NAMES = {
    "episode": r"epi[sz]od|^(ep|session|run|subject|subj|participant|person|user|customer|group|series|sequence|game)"
    r"s?_?(id|no|nr|number|name|#)?$|^id$",
    "changed": r"^(has_?|is_?|after_?|post_?)?changed?\W*$|^(regime|label|truth)$",
}
"""Columns that may have been meant for a role, which would be a silent loss if nobody said so."""
_WITHOUT = {"episode": "all rows were read as one episode", "changed": "no change is taken as known"}


class Columns:
    """The meaning of a log's columns and cells. `asked` and `words` are `read_log`'s `columns` and `words`.

    `known_words` are those that a problem remembers. They stand in where no `words` are given.
    """

    advice_without_header = (
        "If the log has no header, as after `tail -f`, name its columns with --header episode,action or header=[...]"
    )

    def __init__(
        self,
        asked: Mapping[str, str] | None,
        words: Mapping[str, Sequence[Any]] | None,
        known_words: Mapping[str, Sequence[str]],
        notes: Notes,
    ) -> None:
        self._asked = {_checks.choice("role in columns", role, ROLES): name for role, name in (asked or {}).items()}
        if len(set(map(plain, self._asked.values()))) < len(self._asked):
            raise ValueError(f"one column cannot play two roles, as in {brief(self._asked)}")
        listed = {_checks.choice("role in words", role, OWN_WORDS): own for role, own in (words or {}).items()}
        self.meanings = {role: Meanings(role, listed.get(role), notes) for role in ROLES if role != "episode"}
        self._known_words = {role: own for role, own in known_words.items() if role not in listed}
        self.meanings |= {role: Meanings(role, own, notes) for role, own in self._known_words.items()}
        self.action_name = self._asked.get("action", "action")
        self._episodes, self._notes = EpisodeNames(notes), notes
        self._header: Sequence[Any] = ()
        self._roles: dict[str, int] = {}
        self._others: dict[str, int] | None = None

    def place_of_action(self, header: Sequence[Any]) -> int | None:
        wanted = plain(self.action_name)
        return next((place for place, name in enumerate(header) if plain(name) == wanted), None)

    def is_action(self, cell: Any) -> bool:
        return not math.isnan(self.meanings["action"].meaning(cell))

    def lacking(self, role: str, header: Sequence[Any]) -> str:
        return (
            f"there is no column {self._asked.get(role, role)!r} among {brief(list(header))}. "
            f"Name the right one with {_way_to_name(role)}"
        )

    def take_header(self, header: Sequence[Any], optional: Sequence[str] = ()) -> None:
        """A column that was asked for by name must be there, unless its role is `optional`."""
        if len(header) > MAX_COLUMNS:
            raise ValueError(f"it has more columns than the limit of {MAX_COLUMNS:,}")
        self._header, names = header, list(map(plain, header))
        taken = set(map(plain, self._asked.values()))
        for role in (*ROLES, FORMAT_COLUMN):
            name = plain(self._asked.get(role, role))
            if names.count(name) > 1:
                raise ValueError(f"{names.count(name)} columns are called {name!r}; rename all but one")
            if name in names and (role in self._asked or name not in taken):
                self._roles[role] = names.index(name)
            elif role in self._asked and role in optional:
                self._notes.add(f"there is no column {self._asked[role]!r}, so {_WITHOUT[role]}")
            elif role in self._asked or role == "action":
                raise ValueError(self.lacking(role, header))
        spare = [str(name).strip() for place, name in enumerate(header) if place not in self._roles.values()]
        for role in sorted(_LIKELY_NAMES.keys() - self._roles.keys() - self._asked.keys()):
            if likely := [name for name in spare if re.search(_LIKELY_NAMES[role], plain(name))]:
                self._notes.add(
                    f"there is no column {role!r}, so {_WITHOUT[role]}. "
                    f"If {brief(likely[0])} is that column, say so with {_way_to_name(role)}"
                )

    def settle_numbers(self, is_file: bool) -> None:
        """Once the header is taken, decide what a number means in a column that is read by a problem's words.

        It is the action's own number, as in a log that we wrote. But the words may be codes, such as -1 and 1. A user's
        file is then read by the codes. A table in memory may have been read already, and a note says so.
        """
        for role, words in self._known_words.items():
            are_codes = any(number(word) not in (None, place) for place, word in enumerate(words))
            if not are_codes:
                self.meanings[role].takes_numbers = True
            elif not is_file or FORMAT_COLUMN in self._roles:
                self.meanings[role] = Meanings(role, None, self._notes)
                if not is_file and role in self._roles:
                    self._notes.add(
                        f"{role} was read as numbered from 0. If it holds the codes that the problem was fitted with, "
                        f"give read_log words={{{role!r}: {brief(list(words))}}}"
                    )

    def read(self, block: Block) -> tuple[Log, list[Fault]]:
        """Return the rows that can be read, and the faults of the others in the order of the file."""
        roles, faults = {}, list(block.faults)
        cells_of = {role: block.columns[place] for role, place in self._roles.items()}
        if any((number(cell) or 0) > FORMAT for cell in set(cells_of.pop(FORMAT_COLUMN, ()))):
            raise ValueError(f"its format is newer than format {FORMAT}; upgrade anticq-gym to read it")
        roles["action"] = self.meanings["action"].read(cells_of["action"])
        if (passed_over := self._passed_over(block, np.isnan(roles["action"]))).any():
            kept = [_objects(cells)[~passed_over] for cells in block.columns]
            return self.read(Block(kept, block.rows[~passed_over], block.faults))
        good = np.ones(len(block.rows), bool)
        for role, cells in cells_of.items():
            reader = self._episodes if role == "episode" else self.meanings[role]
            values = roles[role] if role == "action" else reader.read(cells)
            bad = np.equal(values, None) if role == "episode" else np.isnan(values)  # type: ignore[call-overload]
            for place in np.flatnonzero(bad & good).tolist():
                row = int(block.rows[place])
                faults.append(Fault(row, f"row {row}: {reader.complaint(cells[place])}"))
            roles[role] = np.nan_to_num(values).astype(np.int64) if role == "changed" else values
            good &= ~bad
        others = {name: _objects(block.columns[place]) for name, place in self._carried(block).items()}
        listed = {role: words for role in ("action", "second_action") if (words := self.meanings[role].listed)}
        log = Log(roles, others, block.rows, words=self.meanings["action"].words, _listed=listed)
        return log if good.all() else log._take(good), sorted(faults)

    def _passed_over(self, block: Block, without_action: Flags) -> Flags:
        """Flag, and note, the lines of a file that are no rows: empty ones, and the header where it comes again.

        A line with a valid action is always a row, since a column may be named after one of its own words.
        """
        flags = np.zeros(len(block.rows), bool)
        if not isinstance(block.columns[0], list):
            return flags
        header = list(map(plain, self._header))
        if len(header) > 1 and self.is_action(self._header[self._roles["action"]]):
            rows = zip(block.rows.tolist(), *block.columns, strict=True)
            alike = [row for row, *cells in rows if cells == self._header]
            self._notes.add_rows("the same as the header, but read as a row since its action is valid", alike)
        for place in np.flatnonzero(without_action).tolist():
            cells, row = [column[place] for column in block.columns], int(block.rows[place])
            # In a single column, "" is how a writer marks a missing value as opposed to an empty line.
            if not "".join(cells).strip("\x1a \t\xa0") and cells != [""]:
                self._notes.add_rows(EMPTY if len(cells) > 1 else EMPTY_IN_ONE_COLUMN, [row])
                flags[place] = True
            elif list(map(plain, cells)) == header:
                what = "the header again, and passed over. If files were joined, their episodes need different names"
                self._notes.add_rows(what, [row])
                flags[place] = True
        return flags

    def _carried(self, block: Block) -> dict[str, int]:
        """The other columns, by name. One without a name is a row counter as a rule, and is kept only for dates."""
        if self._others is None and len(block.rows):
            self._others = {}
            for place, name in enumerate(str(each).strip() for each in self._header):
                name = name or ("date" if is_date(block.columns[place][0]) else "")
                if name and place not in self._roles.values():
                    self._others[f"{name} ({place + 1})" if name in (*self._others, *ROLES) else name] = place
        return self._others or {}


def _way_to_name(role: str) -> str:
    return f"--{role.replace('_', '-')}-column or columns={{{role!r}: ...}}"


def _objects(cells: Any) -> Any:
    return cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object, len(cells))
