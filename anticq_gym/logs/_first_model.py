"""A model to start from, for a user who has a log and no problem."""

import math
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats, warn
from anticq_gym.logs._fitting._parameters import LARGEST_SHIFT
from anticq_gym.logs._likelihood import Labels
from anticq_gym.logs._log import UNKNOWN
from anticq_gym.logs._read import Reader
from anticq_gym.logs._reading._notes import LogWarning
from anticq_gym.model._agents import Population, SignalAgent, ThresholdAgent
from anticq_gym.model._limits import MAX_ACTIONS
from anticq_gym.model._problem import Problem

MOST_ACTIONS_WITH_HERDING = 8
"""With more, a search among the jumps that herding brings would be slow and unsure."""
MOST_CODES = 10
"""Actions with so few values, each of which comes up again and again, are codes and no measurements."""
HERDING_SHARE, LAPSE = 0.3, 0.02
FALSE_ALARM_RATE = 0.05
"""The false-alarm cost is set so that the optimal detector has very roughly this rate."""


def first_model(log: Any) -> Problem:
    """Return a rough problem for a log, for `fit` to start from. `log` is anything that `read_log` takes.

    For numbered actions, some people show their own signal, some follow the crowd, and all slip now and then. For
    actions that are real numbers, the signal is Gaussian and public. A step of delay costs 1.
    """
    log = Reader(log).whole(warn_of_notes=True)
    if unused := [role for role in ("second_action", "physical") if role in log._roles]:
        others = " and ".join(unused)
        warn(f"a first model reads the column action alone. To use {others} too, fit a task that has it", LogWarning)
    labels = Labels(log)
    actions = log._roles["action"][labels.order]
    values = np.unique(actions)
    if len(values) == 1:
        raise ValueError(f"every action in the log is {values[0]:g}, so it cannot show what a change looks like")
    after = _guessed_chances_of_change(labels)
    states = np.array([1 - after, after])
    change_rate = min((after[np.roll(labels.starts, -1)].sum() + 0.5) / (states[0].sum() + labels.episode_count), 0.5)

    if np.isin(values, np.arange(MAX_ACTIONS)).all():
        fields, divergence = _numbered_actions(actions, states, len(log._listed.get("action", ())))
    elif len(values) <= min(MOST_CODES, len(actions) / 3):
        listed = [f"{value:g}" for value in values]
        raise ValueError(
            f"the actions are {', '.join(listed)}, which look like codes, but actions count from 0. "
            f"List them in order, with --actions {' '.join(listed)} or words={{'action': [{', '.join(listed)}]}}"
        )
    else:
        fields, divergence = _gaussian_signal(actions, states)
    # A stricter alarm waits about 1 / divergence steps longer for each factor e by which false alarms get rarer.
    false_alarm_cost = float(f"{1 / (FALSE_ALARM_RATE * (divergence + change_rate)):.2g}")
    fields |= log._word_fields()
    return Problem(**fields, change_rate=change_rate, delay_cost=1, false_alarm_cost=max(false_alarm_cost, 2))


def _guessed_chances_of_change(labels: Labels) -> Floats:
    """For each row: its `changed`, or where that is not known, how far through its episode it lies."""
    for state, missing in ((0, "after"), (1, "before")):
        if (labels.changed == state).all():
            raise ValueError(
                f"changed is {state} in every row, so the log cannot show what people do {missing} the change. "
                "Give a log that has rows on both sides of a change"
            )
    progress = (labels.steps + 0.5) / np.bincount(labels.episodes)[labels.episodes]
    return np.where(labels.changed == UNKNOWN, progress, labels.changed)


def _numbered_actions(actions: Floats, states: Floats, listed: int) -> tuple[dict[str, Any], float]:
    """The problem's fields, and how much evidence of the change a row after it brings on average.

    There are at least as many actions as words were `listed`, though the log may not show them all.
    """
    counts = np.array([np.bincount(actions.astype(np.int64), weights, listed) for weights in states]) + 0.5
    before, after = matrix = counts / counts.sum(axis=1, keepdims=True)
    agent: Any = SignalAgent()
    if len(before) <= MOST_ACTIONS_WITH_HERDING:
        # Those who herd go from the action that the change makes rarest to the one that it makes commonest.
        by_gain = np.argsort(after - before).tolist()
        follower = ThresholdAgent([0.5], [by_gain[0], by_gain[-1]])
        agent = Population([follower, agent], shares=[HERDING_SHARE, 1 - HERDING_SHARE], lapse=LAPSE)
    return {"agent": agent, "signal_matrix": matrix}, float(after @ np.log(after / before))


def _gaussian_signal(signals: Floats, states: Floats) -> tuple[dict[str, Any], float]:
    before, after = means = states @ signals / states.sum(axis=1)
    scale = math.sqrt((states * (signals - means[:, None]) ** 2).sum() / len(signals))
    scale = max(scale, abs(after - before) / LARGEST_SHIFT * (1 + 1e-9))
    shift = math.copysign(max(abs(after - before) / scale, 0.01), after - before)
    fields = {"agent": SignalAgent(), "signal_mean": before, "signal_scale": scale, "signal_shift": shift}
    return fields, shift**2 / 2
