"""The task table, and problem files, which may start from a task."""

import codecs
import functools
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from anticq_gym.model import _checks
from anticq_gym.model._problem import Problem, from_dict, parse_toml

STEP_LIMIT = 1000

_PAPER = {"signal_matrix": [[0.1, 0.9], [0.9, 0.1]], "change_rate": 0.05}

TASKS: dict[str, dict[str, Any]] = {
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


@functools.cache
def _task_problem(name: str) -> Problem:
    return from_dict(TASKS[name])


def as_problem(source: Problem | Mapping[str, Any] | str | os.PathLike[str]) -> Problem:
    """Accept a problem, its fields as a mapping, the name of a task, or the path of a problem file."""
    if isinstance(source, Problem):
        return source
    if isinstance(source, Mapping):
        return _from_keys(dict(source))
    if isinstance(source, os.PathLike) or (isinstance(source, str) and source.lower().endswith(".toml")):
        return load_problem(source)
    if not isinstance(source, str):
        raise ValueError(f"problem must be a Problem, a task's name or a .toml file, got {source!r}")
    return _task_problem(_checks.choice("task", source, TASKS))


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Read a problem file, in UTF-8 or UTF-16. With `task = "Betting"` it need only list what differs."""
    try:
        return _from_keys(parse_toml(_decode(Path(path).read_bytes())))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _from_keys(data: dict[str, Any]) -> Problem:
    base = _task_problem(_checks.choice("task", data.pop("task"), TASKS)) if "task" in data else None
    for key in data:
        _checks.choice(
            "key",
            key,
            ["format", "task", *Problem.__dataclass_fields__, *(base.agent._parameters() if base else [])],
        )
    if base is None:
        return from_dict(data)
    if isinstance(data.get("agent"), Mapping):
        agent = base._to_dict()["agent"]
        if data["agent"].get("kind", agent["kind"]) == agent["kind"]:
            data["agent"] = {**agent, **data["agent"]}
    return base.replace(**data)


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:  # TOML begins with an ASCII character, so this is UTF-16 without its mark.
        encoding = "utf-16-le" if raw[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        return raw.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not {encoding.upper()} text; save the file as UTF-8") from None


def fair_step_limit(problem: Problem) -> int:
    """A limit that the change all but surely precedes: it comes later with a chance of about 2e-9."""
    return max(STEP_LIMIT, math.ceil(20 / problem.change_rate))
