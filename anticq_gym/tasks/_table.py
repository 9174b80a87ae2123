"""The task table, and problem files, which may start from a task."""

import functools
import itertools
import math
import os
from collections.abc import Mapping
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._text import decode, read_bytes
from anticq_gym.model._family import Family, family_from_dict
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._problem import Problem, from_dict, parse_toml
from anticq_gym.tasks._crowd import CROWDS, Crowd, switch_points_at

STEP_LIMIT = 1000
MAX_STREAMS = 64
REWARDS = ["expected", "realized", "terminal", "flat"]
"""The ways in which a task can pay. `DetectionEnv` describes them."""

_PAPER = {"signal_matrix": [[0.1, 0.9], [0.9, 0.1]], "change_rate": 0.05}

BASIC: dict[str, dict[str, Any]] = {
    "Classical": {**_PAPER, "agent": {"kind": "signal"}, "delay_cost": 1.05, "false_alarm_cost": 3},
    "ChangeBlindness": {
        **_PAPER,
        "agent": {"kind": "reward_matrix", "reward_matrix": [[6.5, 9], [5, 4]]},
        "delay_cost": 1.05,
        "false_alarm_cost": 3,
    },
    "Betting": {**_PAPER, "agent": {"kind": "investor"}, "delay_cost": 1, "false_alarm_cost": 10},
    "Ratings": {
        "agent": {"kind": "reward_matrix", "reward_matrix": [[-93, 0, 7], [7, 0, -93]]},
        "signal_matrix": [[0.2, 0.8], [0.94, 0.06]],
        "change_rate": 0.02,
        "delay_cost": 1,
        "false_alarm_cost": 22.5,
    },
    "Accommodation": {**_PAPER, "agent": {"kind": "deposit"}, "delay_cost": 1, "false_alarm_cost": 10},
    "TeamAwareness": {
        "agent": {"kind": "deposit", "beta": 0.05},
        "signal_matrix": [[0.05, 0.15, 0.3, 0.5], [0.5, 0.3, 0.15, 0.05]],
        "bin_matrices": [
            [[0.6, 0.3, 0.1, 0], [0.2, 0.4, 0.3, 0.1], [0.1, 0.2, 0.4, 0.3], [0, 0.1, 0.3, 0.6]],
            [[0.6, 0.3, 0.1, 0], [0.4, 0.4, 0.15, 0.05], [0.4, 0.3, 0.2, 0.1], [0.3, 0.3, 0.2, 0.2]],
        ],
        "initial_bin": 2,
        "change_rate": 0.03,
        "delay_cost": 1,
        "false_alarm_cost": 15,
    },
    "MarketShock": {
        "agent": {"kind": "investor", "interest": 0.05, "wealth": 10},
        "signal_shift": -2,
        "change_rate": 0.02,
        "delay_cost": 1,
        "false_alarm_cost": 30,
    },
}


def _agent(*switches: float) -> dict[str, Any]:
    """An agent that flips its action at each of the log-odds `switches`. With none, it shows its signal."""
    if not switches:
        return {"kind": "signal"}
    actions = [index % 2 for index in range(len(switches) + 1)]
    return {"kind": "threshold", "switch_points": switch_points_at(switches), "actions": actions}


def _rung(accuracy: float, change_rate: float, false_alarm_cost: float, *switches: float) -> dict[str, Any]:
    wrong = round(1 - accuracy, 2)
    return {
        "agent": _agent(*switches),
        "signal_matrix": [[accuracy, wrong], [wrong, accuracy]],
        "change_rate": change_rate,
        "delay_cost": 1,
        "false_alarm_cost": false_alarm_cost,
    }


def _nudge_rung(accuracy: float, switch: float, cost: float, nudged: list[dict[str, Any]]) -> dict[str, Any]:
    """Agents switch at the log-odds `switch`, unless `cost` is paid to have one of the `nudged` agents act."""
    return {**_rung(accuracy, 0.02, 50, switch), "nudges": [{"agent": agent, "cost": cost} for agent in nudged]}


_SINGLE_RUNGS = {
    "Whisper1": _rung(0.70, 0.02, 50),
    "Whisper2": _rung(0.62, 0.01, 150),
    "Whisper3": _rung(0.56, 0.005, 400),
    "Contrarian1": _rung(0.90, 0.02, 50, -3, 1, 5),
    "Contrarian2": _rung(0.85, 0.02, 50, -5.7, -2.7, 0.3, 3.3, 6.3),
    "Contrarian3": _rung(0.75, 0.02, 50, -5.5, -3.4, -1.3, 0.8, 2.9, 5),
}
NUDGE_LADDER = {
    "Nudge1": _nudge_rung(0.8, -1, 0.5, [_agent()]),
    "Nudge2": _nudge_rung(0.8, 0, 0.1, [_agent(-2.5), _agent(2.5)]),
    "Nudge3": _nudge_rung(0.7, 0, 0.0, [_agent(-3.2), _agent(-1.6), _agent(1.6), _agent(3.2)]),
}
PLANNING = {
    "Deadline": {**_rung(0.85, 0.02, 50), "agent": {"kind": "deadline"}},
    "Dread": {**_rung(0.85, 0.02, 20), "agent": {"kind": "deadline", "effort": 2.4, "beta": 0.25, "dread_power": 2}},
}
ANTICIPATING = ["Betting", "Accommodation", "TeamAwareness", "MarketShock", *PLANNING]
"""The tasks whose agents feel anticipation."""
STREAM_LADDER = {"Streams2": 2, "Streams4": 4, "Streams8": 8, "Streams16": 16}
"""How many copies of one problem take turns."""
TASKS = BASIC | PLANNING | _SINGLE_RUNGS | NUDGE_LADDER | dict.fromkeys(STREAM_LADDER, _rung(0.85, 0.05, 20))
"""The tasks that are one problem each. Where there are streams, it is that of one stream."""
STRANGERS: dict[str, dict[str, list[Any]]] = {
    "Strangers1": {"beta": [0, 0.5, 1], "naive": [False, True]},
    "Strangers2": {"beta": [0, 0.25, 0.5, 1], "effort": [0.8, 1.2, 1.6, 2]},
    "Strangers3": {
        "dread_power": [2],
        "beta": [0, 0.125, 0.25, 0.5],
        "effort": [1.2, 1.8, 2.4, 3],
        "present_bias": [0.4, 0.6],
        "signal_matrix": [[[0.85, 0.15], [0.15, 0.85]], [[0.95, 0.05], [0.05, 0.95]]],
    },
}
"""Mixtures, whose kinds are Deadline with each combination of these values."""
HARD = [*_SINGLE_RUNGS, *CROWDS]
BUILT_IN = [*BASIC, *PLANNING, *HARD, *NUDGE_LADDER, *STREAM_LADDER, *STRANGERS]
"""The names of all problems, families and mixtures that ship."""


@functools.cache
def _named_task(name: str) -> Problem | Mixture:
    if name in TASKS:
        return from_dict(TASKS[name])
    kinds = [dict(zip(STRANGERS[name], own, strict=True)) for own in itertools.product(*STRANGERS[name].values())]
    return _from_keys({"task": "Deadline", "kinds": kinds})


def as_problem(source: Problem | Family | Mapping[str, Any] | str | os.PathLike[str]) -> Problem:
    """Accept what `as_task` does, if it is one problem."""
    if isinstance(task := as_task(source), Mixture):
        raise ValueError("this takes one problem, and a mixture has several: give one of its `kinds`")
    if isinstance(task, Family):
        raise ValueError("this takes one problem, and a family has many: give one of `env.unwrapped.family.test`")
    return task


def as_problem_or_mixture(source: Any) -> Problem | Mixture:
    """Accept what `as_task` does, if it has one optimal detector."""
    return task if isinstance(task := as_task(source), Mixture) else as_problem(task)


def streams_of(source: Any) -> int:
    """How many streams a task has unless it is given others. Only the name of a Streams rung brings more than one."""
    return STREAM_LADDER.get(source, 1) if isinstance(source, str) else 1


def check_streams(task: Problem | Family, source: Any, streams: int | None) -> int:
    """Return how many streams a task that was made from `source` is to have, given the keyword `streams`."""
    count = _checks.integer("streams", streams_of(source) if streams is None else streams, 1, MAX_STREAMS)
    if count > 1 and isinstance(task, Family):
        raise ValueError(
            "a mixture or a family cannot have streams, since each would need a problem and a context of its own. "
            "Give streams to one of its problems, such as `env.unwrapped.family.test[0]`"
        )
    return count


def as_task(source: Any) -> Problem | Family:
    """Accept a problem, a family or a mixture; its fields as a mapping; a task's name; or a problem file's path."""
    if isinstance(source, Problem | Family):
        return source
    if isinstance(source, Mapping):
        if "family" not in (changes := dict(source)):
            return _from_keys(changes)
        if isinstance(family := changes.pop("family"), Mapping):
            return family_from_dict(family)
        return Crowd(_checks.choice("family", family, CROWDS), changes)
    if isinstance(source, os.PathLike) or (isinstance(source, str) and source.lower().endswith(".toml")):
        return load_problem(source)
    if not isinstance(source, str):
        raise ValueError(f"problem must be a Problem, a task's name or a .toml file, got {_checks.brief(source)}")
    name = _checks.choice("task", source, [*TASKS, *CROWDS, *STRANGERS])
    return Crowd(name, {}) if name in CROWDS else _named_task(name)


def load_problem(path: str | os.PathLike[str]) -> Any:
    """Read a problem file, in Unicode or Windows-1252. With `task = "Betting"` it need only list what differs.

    It gives a `Problem`, or a `Mixture` if the file has `[[kinds]]` or starts from a mixture.
    """
    try:
        return _from_keys(parse_toml(decode(read_bytes(path))))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _mixture_from_keys(data: dict[str, Any]) -> Mixture:
    """Each of the `kinds` lists what sets it apart from the keys beside them."""
    tables, shares, kinds = data.pop("kinds"), data.pop("shares", None), []
    if not isinstance(tables, list) or not all(isinstance(table, Mapping) for table in tables):
        raise ValueError(f"kinds must be a list of tables, each headed [[kinds]], got {_checks.brief(tables)}")
    for index, table in enumerate(tables):
        keys = {**data, **table}
        if isinstance(data.get("agent"), Mapping) and isinstance(table.get("agent"), Mapping):
            keys["agent"] = _changed_agent(data["agent"], table["agent"])
        try:
            kinds.append(as_problem(keys))
        except ValueError as error:
            raise ValueError(f"kinds[{index}]: {error}") from None
    return Mixture(kinds, shares)


def _changed_agent(agent: Mapping[str, Any], changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """An agent of another kind keeps none of the old one's parameters."""
    return {**agent, **changes} if changes.get("kind", agent.get("kind")) == agent.get("kind") else changes


def _from_keys(data: dict[str, Any]) -> Problem | Mixture:
    if "streams" in data or streams_of(data.get("task")) > 1:
        raise ValueError("a problem describes one stream: leave streams out here, and give streams=... to the env")
    if "kinds" in data:
        return _mixture_from_keys(data)
    base = _named_task(_checks.choice("task", data.pop("task"), [*TASKS, *STRANGERS])) if "task" in data else None
    if isinstance(base, Mixture):
        return Mixture([_with_keys(kind, dict(data)) for kind in base.kinds], base.shares)
    return _with_keys(base, data)


def _with_keys(base: Problem | None, data: dict[str, Any]) -> Problem:
    for key in data:
        known = base._keywords({}) if base else Problem.__dataclass_fields__
        _checks.choice("key", key, ["format", "task", "kinds", *known])
    if base is None:
        return from_dict(data)
    if isinstance(data.get("agent"), Mapping):
        data["agent"] = _changed_agent(base._to_dict()["agent"], data["agent"])
    return base.replace(**data)


def fair_step_limit(task: Problem | Family) -> int:
    """The default limit of one stream. The change all but surely precedes it: it comes later with a chance of 2e-9."""
    return max(STEP_LIMIT, math.ceil(20 / (task._least_rate if isinstance(task, Family) else task.change_rate)))
