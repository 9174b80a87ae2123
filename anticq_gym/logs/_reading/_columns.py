"""Which column plays which role, and from columns of cells to the rows of a log."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import brief, choice
from anticq_gym.logs._log import FORMAT, FORMAT_COLUMN, ROLES, UNKNOWN, Log
from anticq_gym.logs._reading._cells import MISSING, WORD_FLAGS, EpisodeNames, Meanings, key_of, plain
from anticq_gym.logs._reading._notes import Notes
from anticq_gym.logs._reading._order import moments

MAX_COLUMNS = 1000
_LIKELY_NAMES = {
    "episode": r"epi[sz]od|^(ep|session|run|subject|subj|participant|person|user|customer|group|series|sequence|game)"
    r"s?_?(id|no|nr|number|name|#)?$|^id$",
    "changed": r"^(has_?|is_?|after_?|post_?)?changed?\W*$|^(regime|label|truth)$",
}
"""Columns that may have been meant for a role, which would be a silent loss if nobody said so."""
_TOTALS = ("total", "totals", "grand_total", "sum", "total:")
_DELETE_OR_SKIP = "Delete it, or give --skip-bad-rows"
_WITHOUT = {"episode": "all rows were read as one episode", "changed": "no change is taken as known"}


class Columns:
    """`asked` and `words` are `read_log`'s `columns` and `words`. The others are as in `Reader`."""

    def __init__(
        self, asked: Mapping[str, str], words: Mapping[str, Any], known_words: Any, optional_roles: Any, notes: Notes
    ) -> None:
        self._asked = {choice("role in columns", role, ROLES): name for role, name in asked.items()}
        if len(set(map(plain, asked.values()))) < len(asked):
            raise ValueError(f"one column cannot play two roles, as in {brief(asked)}")
        words = {choice("role in words", role, WORD_FLAGS): own for role, own in words.items()}
        self._known_words = {role: own for role, own in known_words.items() if role not in words}
        self._meanings = {role: Meanings(role, (known_words | words).get(role), notes) for role in ROLES[1:]}
        self._episodes, self._optional_roles, self._notes = EpisodeNames(notes), optional_roles, notes
        self.action_name, self._has_rows = asked.get("action", "action"), False
        self.places: dict[str, int] = {}
        self._others: dict[str, int] = {}

    def names_action(self, cells: Sequence[Any]) -> bool:
        return plain(self.action_name) in map(plain, cells)

    def is_action(self, cell: Any) -> bool:
        return not math.isnan(self._meanings["action"].meaning(cell))

    def lacking(self, role: str, header: Sequence[Any]) -> str:
        name = self._asked.get(role, role)
        return f"there is no column {name!r} among {brief(list(header))}. Name the right one with {_flag(role)}"

    def take_header(self, header: Sequence[Any], decimal_commas: bool = False, table: Any = None) -> None:
        """Find the columns. A `table` in memory gives its cells too."""
        if len(header) > MAX_COLUMNS:
            raise ValueError(f"it has more columns than the limit of {MAX_COLUMNS:,}")
        self.header, names = list(header), list(map(plain, header))
        for role in (*ROLES, FORMAT_COLUMN):
            if names.count(name := plain(self._asked.get(role, role))) > 1:
                raise ValueError(f"{names.count(name)} columns are called {name!r}; rename all but one")
            if name in names and (role in self._asked or name not in map(plain, self._asked.values())):
                self.places[role] = names.index(name)
            elif role in self._asked and role in self._optional_roles:
                self._notes.add(f"there is no column {self._asked[role]!r}, so {_WITHOUT[role]}")
            elif role in self._asked or role == "action":
                raise ValueError(self.lacking(role, header))
        for place, name in enumerate(str(each).strip() for each in header):
            if name and place not in self.places.values():
                self._others[f"{name} ({place + 1})" if name in (*self._others, *ROLES) else name] = place
        for role in sorted(_LIKELY_NAMES.keys() - self.places.keys() - self._asked.keys()):
            if likely := [name for name in self._others if re.search(_LIKELY_NAMES[role], plain(name))]:
                advice = f"If {brief(likely[0])} is that column, say so with {_flag(role)}"
                self._notes.add(f"there is no column {role!r}, so {_WITHOUT[role]}. {advice}")
        for role in self._known_words.keys() & self.places.keys():
            self._settle_numbers(role, None if table is None else table[self.places[role]])
        for meanings in self._meanings.values():
            meanings.decimal_commas = decimal_commas

    def _settle_numbers(self, role: str, cells: Any) -> None:
        """Beside a problem's words, a number is the action's own. But the words may be codes, such as -1 and 1.

        A user's file then holds the codes. A table in memory may have been read already, so its `cells` must tell.
        """
        codes = list(map(key_of, words := self._known_words[role]))
        held = set() if cells is None else set(map(key_of, set(cells.tolist())))
        if all(isinstance(code, str) or code == place for place, code in enumerate(codes)):
            self._meanings[role].takes_numbers = True
        elif FORMAT_COLUMN in self.places or (held and held <= set(range(len(codes)))):
            self._meanings[role] = Meanings(role, None, self._notes)
            if FORMAT_COLUMN not in self.places and held <= set(codes):
                ways = f"read_log(log, words={{{role!r}: {list(words)}}}) for those, or else read_log(log)"
                raise ValueError(f"{role} may hold the problem's codes, or be numbered from 0. Pass {ways}")

    def read(self, columns: Sequence[Any], rows: Any, faults: dict[int, str]) -> tuple[Log, dict[int, str]]:
        """Return the rows that can be read. The faults of the others are added to `faults`."""
        cells_of = {role: columns[place] for role, place in self.places.items()}
        if any(isinstance(key, float) and key > FORMAT for key in map(key_of, set(cells_of.pop(FORMAT_COLUMN, ())))):
            raise ValueError(f"its format is newer than format {FORMAT}; upgrade anticq-gym to read it")
        roles, complaints = {}, dict[int, str]()
        for role, cells in cells_of.items():
            reader = self._episodes if role == "episode" else self._meanings[role]
            values = reader.read(cells)
            bad = np.equal(values, None) if role == "episode" else np.isnan(values)  # type: ignore[call-overload]
            complaints = {place: reader.complaint(cells[place]) for place in np.flatnonzero(bad).tolist()} | complaints
            roles[role] = np.nan_to_num(values).astype(np.int64) if role == "changed" else values
        if len(rows) and not self._has_rows:
            self._has_rows, first = True, [str(column[0]) for column in columns]
            if np.isnan(roles["action"][0]) and _opens_with_units(columns, cells_of["action"], roles["action"]):
                complaints[0] = f"{brief(first)} looks like units or a second header. {_DELETE_OR_SKIP}"
            for place, name in enumerate(self.header):  # As pandas saves its index. It is kept only for dates.
                if name == "" and any(moments(first[place])):
                    self._others.setdefault("date", place)
        if len(rows) > 1 and plain(columns[0][-1]) in _TOTALS and columns[0][-1] not in columns[0][:-1]:
            complaints[len(rows) - 1] = f"it looks like a row of totals. {_DELETE_OR_SKIP}"
        faults |= {int(rows[place]): f"row {rows[place]}: {text}" for place, text in complaints.items()}
        others = {name: _objects(columns[place]) for name, place in self._others.items()}
        listed = {role: words for role in ("action", "second_action") if (words := self._meanings[role].listed)}
        log = Log(roles, others, np.array(rows, np.int64), words=self._meanings["action"].words, _listed=listed)
        return log._take(np.delete(np.arange(len(log)), list(complaints))) if complaints else log, faults

    def finish(self, trust_minus_one: bool) -> None:
        """If no cell of `changed` said "before", those that were read as "not known" may have meant it."""
        cells = {value: str(cell).strip() for value, cell in self._meanings["changed"].first_cells.items()}
        if cells.keys() == {UNKNOWN, 1}:
            mark, after = cells[UNKNOWN], cells[1]
            doubt = f"changed is never 0. If {mark!r} means before, give --changed-words {mark or repr(mark)} {after}"
            if mark == "none" or (key_of(mark) == UNKNOWN and not trust_minus_one):
                raise ValueError(f"{doubt}, or words={{'changed': [...]}}. If it means not known, list 0 and {after}")
            self._notes.add(f"{doubt}. It was read as not known")


def _opens_with_units(columns: Sequence[Any], action_cells: Any, actions: Any) -> bool:
    """Whether a first row without an action is unlike the others: it has no number, no date and no cell of theirs."""
    filled = [(column[0], list(column[1:])) for column in columns if plain(column[0]) not in MISSING]
    if not filled:
        return any(column[0] == "-" for column in columns)
    is_like_them = any(isinstance(key_of(cell), float) or any(moments(cell)) or cell in rest for cell, rest in filled)
    return not is_like_them and (plain(action_cells[0]) in MISSING or not np.isnan(actions).all())


def _flag(role: str) -> str:
    return f"--{role.replace('_', '-')}-column or columns={{{role!r}: ...}}"


def _objects(cells: Any) -> Any:
    return cells if isinstance(cells, np.ndarray) else np.fromiter(cells, object, len(cells))


def renumbered(log: Log, known_words: Mapping[str, Sequence[str]], notes: Notes) -> Log:
    """Give each of the log's words its number among a problem's. If none is among them, they keep their order."""
    roles, words, listed = dict(log._roles), log._words, dict(log._listed)
    for role, known in known_words.items():
        own = dict(enumerate(listed[role])) if role in listed else words if role == "action" else {}
        by_words = Meanings(role, known, notes)
        places = {value: by_words.meaning(word) for value, word in own.items()}
        lacks_some = any(map(math.isnan, places.values()))
        has_moved = any(place != value for value, place in places.items() if not math.isnan(place))
        if role not in roles or (lacks_some and not has_moved):
            continue
        if lacks_some:
            theirs = f"the problem was fitted with {brief(list(known))}. List those in that order, or fit again"
            raise ValueError(f"the words for {role} are {brief(list(own.values()))}, but {theirs}")
        if has_moved:
            notes.add(f"{role} was numbered by the words that the problem was fitted with, {brief(list(known))}")
            roles[role] = np.select([roles[role] == value for value in places], list(places.values()), roles[role])
        words, listed[role] = dict(enumerate(known)) if role == "action" else words, known
    return Log(roles, log._others, log._rows, log.notes, words=words, _listed=listed)
