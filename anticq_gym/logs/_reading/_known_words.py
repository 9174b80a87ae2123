"""A fitted problem remembers the words of its actions, and every later log is numbered by them."""

from collections.abc import Mapping, Sequence

import numpy as np

from anticq_gym._support._checks import brief
from anticq_gym.logs._log import Log
from anticq_gym.logs._reading._cells import key_of
from anticq_gym.logs._reading._notes import Notes


def renumbered(log: Log, known_words: Mapping[str, Sequence[str]], notes: Notes) -> Log:
    """Give each of the log's words the number that it has among `known_words`, in whatever order they were listed.

    Words that are all unknown, as in a translation, keep their order. A mix of known and unknown words is refused
    unless the known ones keep their places too.
    """
    roles, words, listed = dict(log._roles), log._words, dict(log._listed)
    for role, known in known_words.items():
        own = dict(enumerate(listed[role])) if role in listed else words if role == "action" else {}
        places = {value: _place(word, known) for value, word in own.items()}
        has_moved = any(place not in (value, None) for value, place in places.items())
        if role not in roles or (None in places.values() and not has_moved):
            continue
        if None in places.values():
            raise ValueError(
                f"the words for {role} are {brief(list(own.values()))}, but the problem was fitted with "
                f"{brief(list(known))}. List those in that order, or fit again"
            )
        if has_moved:
            notes.add(f"{role} was numbered by the words that the problem was fitted with, {brief(list(known))}")
            roles[role] = np.select(
                [roles[role] == value for value in places], np.array(list(places.values())), roles[role]
            )
        words, listed[role] = dict(enumerate(known)) if role == "action" else words, known
    return Log(roles, log._others, log._rows, log.notes, words=words, _listed=listed)


def _place(word: str, known: Sequence[str]) -> int | None:
    if word in known:
        return known.index(word)
    keys = list(map(key_of, known))
    return keys.index(key_of(word)) if keys.count(key_of(word)) == 1 else None
