"""A log's rows as the events of a problem, and a problem's events as a simulated log."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Floats
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.logs._log import Log
from anticq_gym.logs._read import MAX_ROWS
from anticq_gym.model._follow import EVENT, require_known_start
from anticq_gym.model._mixture import Mixture, widest
from anticq_gym.model._packing import PublicGaussian, layout_of
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import as_problem_or_mixture, streams_of


def model_for_logs(source: Problem | Mixture | str) -> Problem | Mixture:
    """The problem or the mixture, if its belief can be followed from the rows of a log."""
    refuse_streams(source, streams_of(source))
    model = as_problem_or_mixture(source)
    for problem in model.kinds if isinstance(model, Mixture) else [model]:
        require_known_start(problem)
    if widest(model).nudges:
        raise ValueError(
            "the log tools do not support nudges, since a log has no column for which nudge was used. For a log in "
            "which none was, give problem.replace(nudges=[]) or --param 'nudges=[]'. Otherwise feed a Detector yourself"
        )
    return model


def refuse_streams(task: Any, streams: int) -> None:
    if streams > 1:
        raise ValueError(
            f"the log tools do not support streams, and {task} has {streams}: a log has no column for whose turn it "
            "is, and each stream is an episode of its own. For one stream's problem, give env.unwrapped.problem or "
            "--param streams=1"
        )


def words_of(problem: Problem) -> dict[str, Sequence[str]]:
    """By column, the words that a problem remembers from the log that it was fitted to."""
    return {role: words for role in ("action", "second_action") if (words := getattr(problem, f"{role}_words"))}


def signals_in_units(readings: Floats, problem: Problem) -> Floats:
    """From the readings of events to a public Gaussian signal as a log has it.

    A reading is in standard deviations from the mean before the change, with the sign that makes the change raise it.
    """
    return problem.signal_mean + readings * _signed_scale(problem)


def _signed_scale(problem: Problem) -> float:
    return math.copysign(problem.signal_scale, problem.signal_shift or 1)


def events_of(log: Log, problem: Problem) -> tuple[Any, dict[int, str]]:
    """Return an event for each row, and the faults of the rows that the problem has no place for, by their index."""
    layout, events = layout_of(problem), np.zeros(len(log), EVENT)
    faults: dict[int, str] = {}
    for role, needed in (("second_action", layout.second_actions), ("physical", layout.physical)):
        if needed and role not in log._roles:
            raise ValueError(f"this problem needs the column {role}, and the log has {', '.join(log.columns)}")

    def checked(role: str, valid: Flags, allowed: str) -> Floats:
        for place in np.flatnonzero(~valid).tolist():
            row, value = int(log._rows[place]), log._roles[role][place]
            word = f" ({log._words[value]!r})" if role == "action" and value in log._words else ""
            faults.setdefault(place, f"row {row}: {role} is {value:g}{word}, {allowed}")
        return np.where(valid, log._roles[role], 0)

    def actions(role: str, count: int) -> Floats:
        way_out = (
            "To give it more, fit a model with all the words listed"
            if role in log._listed
            else "If yours are numbered otherwise, or a fitted log lacked some, list them all as its words"
        )
        advice = f"but this problem's are 0 to {count - 1}. {way_out}"
        return checked(role, np.isin(log._roles[role], np.arange(count)), advice)

    if layout.kind is PublicGaussian:
        events["reading"] = (log._roles["action"] - problem.signal_mean) / _signed_scale(problem)
    else:
        events["first_action"] = actions("action", layout.actions)
    if layout.second_actions:
        events["second_action"] = actions("second_action", layout.second_actions)
    if layout.physical:
        states = checked("physical", np.abs(log._roles["physical"] - 0.5) <= 0.5, "but must lie from 0 to 1")
        events["reading"] = states = np.minimum(states, math.nextafter(1, 0))  # The last bin includes 1.
        events["bin"] = states * layout.bins
    return events, faults


def changes_back(row: int) -> str:
    return (
        f"row {row}: changed goes back from 1 to 0, but there is one change in an episode, and it lasts. "
        "If a new episode begins there, name the episodes in a column. If the newest row comes first, give --reverse "
        "or reverse=True"
    )


def simulate_log(problem: Problem | Mixture | str, episodes: int = 200, steps: int = 60, seed: int = 0) -> Log:
    """Let `steps` agents act in each of `episodes` episodes, which are numbered from 1. Nobody raises an alarm."""
    model, episodes = model_for_logs(problem), _checks.integer("episodes", episodes, 1, MAX_ROWS // 10)
    steps, seed = _checks.integer("steps", steps, 1), _checks.integer("seed", seed, 0)
    if episodes * steps > MAX_ROWS:
        raise ValueError(f"episodes × steps is {episodes * steps:,}, and the limit is {MAX_ROWS:,} rows")
    layout = layout_of(widest(model))
    # Each column of the log, and the field of the env's state that holds it.
    fields = {"action": "reading" if layout.kind is PublicGaussian else "first_action", "changed": "changed"}
    if layout.second_actions:
        fields["second_action"] = "second_action"
    if layout.physical:
        fields["physical"] = "reading"

    env = DetectionVectorEnv(model, num_envs=episodes, step_limit=None)
    env.reset(seed=np.random.default_rng(seed).integers(2**62, size=episodes).tolist())
    table, wait = {role: np.empty((episodes, steps)) for role in fields}, np.zeros(episodes, np.int64)
    for step in range(steps):
        env.step(wait)
        for role, field in fields.items():
            table[role][:, step] = env._lanes[field]

    roles = {role: values.ravel() for role, values in table.items()}
    if layout.kind is PublicGaussian:
        roles["action"] = signals_in_units(roles["action"], widest(model))
    numbered = {"episode": np.repeat(np.arange(1, episodes + 1), steps), "changed": roles["changed"].astype(np.int64)}
    return Log(roles | numbered, {}, np.arange(1, episodes * steps + 1))
