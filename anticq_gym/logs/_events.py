"""A log's rows as the events of a problem."""

from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym.logs._log import Log
from anticq_gym.model._follow import EVENT, require_known_start
from anticq_gym.model._packing import PublicGaussian, layout_of
from anticq_gym.model._problem import Problem


def events_of(log: Log, problem: Problem) -> tuple[Any, str]:
    """Return the events up to the first row that the problem has no place for, and what is wrong with that one."""
    require_known_start(problem)
    layout, events, faults = layout_of(problem), np.zeros(len(log), EVENT), [(len(log), "")]
    for role, needed in (("second_action", layout.second_actions), ("physical", layout.physical)):
        if needed and role not in log._roles:
            raise ValueError(f"this problem needs the column {role}, and the log has {', '.join(log.columns)}")

    def checked(role: str, valid: Any, allowed: str) -> Any:
        if not valid.all():
            first = int(valid.argmin())
            faults.append((first, f"row {log._rows[first]}: {role} is {log._roles[role][first]:g}, {allowed}"))
        return np.where(valid, log._roles[role], 0)

    def actions(role: str, count: int) -> Any:
        advice = f"but this problem's are 0 to {count - 1}. If yours are numbered otherwise, list them as its words"
        return checked(role, np.isin(log._roles[role], np.arange(count)), advice)

    if layout.kind is PublicGaussian:
        events["reading"] = log._roles["action"] * np.sign(problem.signal_shift or 1)
    else:
        events["first_action"] = actions("action", layout.actions)
    if layout.second_actions:
        events["second_action"] = actions("second_action", layout.second_actions)
    if layout.physical:
        states = checked("physical", np.abs(log._roles["physical"] - 0.5) <= 0.5, "but must lie from 0 to 1")
        events["reading"] = states = np.minimum(states, 1 - 1e-16)
        events["bin"] = states * layout.bins
    first, fault = min(faults)
    return events[:first], fault


def number_episodes(log: Log, known: dict[Any, int]) -> Integers:
    """Each row's episode as an index. New names are added to `known`."""
    names = log._names()
    for name in dict.fromkeys(names):
        known.setdefault(name, len(known))
    return np.array(list(map(known.__getitem__, names)), np.int64)


def changes_back(row: int) -> str:
    return (
        f"row {row}: changed goes back from 1 to 0, but there is one change in an episode, and it lasts. "
        "If a new episode begins there, name the episodes in a column"
    )
