"""Follow the public belief from events that are given, not drawn. Detectors, logs and fits all come through here."""

import math
from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags, Floats
from anticq_gym._support._jit import inline, kernel
from anticq_gym.model._events import LANE, Lanes, predicted_belief, update_belief, weigh_event
from anticq_gym.model._filter import belief_at
from anticq_gym.model._problem import Problem

TRACK = np.dtype(
    [
        *((name, LANE[name]) for name in LANE.names or ()),
        ("peak_step", "i8"),  # The likeliest time of the change.
        ("peak", "f8"),  # The chance that it came just then.
        ("sure_log_odds", "f8"),  # The belief's log-odds while it is above NEARLY_SURE, and otherwise 0.
    ],
    align=True,
)
"""A lane that follows given events."""
EVENT = np.dtype(
    [("reading", "f8"), ("first_action", "u1"), ("second_action", "u1"), ("bin", "u1"), ("way", "u1")], align=True
)

NEARLY_SURE = 1 - 1e-8
"""A float rounds a belief near 1 to exactly 1, from where no evidence can bring it back. That does no harm in an env,
whose events come from the model, but real data can turn round. So above this belief a track goes by the log-odds."""


def require_known_start(problem: Problem) -> None:
    if isinstance(problem.initial_belief, str):
        raise ValueError(
            'with initial_belief="uniform" only the agents know where the belief starts, so nobody can follow it '
            "from their actions; give initial_belief a number"
        )


@inline
def restart(problems: Any, lane: Any) -> None:
    problem = problems[lane["problem"]]
    lane["belief"] = lane["peak"] = problem["initial_belief"]
    lane["bin"], lane["steps"], lane["peak_step"] = problem["initial_bin"], 0, 0
    lane["way"], lane["sure_log_odds"] = 0, 0.0


@inline
def take_event(packed: Any, lane: Any, scratch: Any, first: int, second: int, reading: float, bin: int) -> float:
    """Return the chance of the event, after the lane's `way` to continue. If it is zero, the track stays as it was."""
    lane["first_action"], lane["second_action"], lane["reading"] = first, second, reading
    lane["last_bin"], lane["bin"] = lane["bin"], bin
    weigh_event(packed, lane, scratch)
    change_rate, predicted = packed.problems[lane["problem"]]["change_rate"], predicted_belief(packed, lane)
    nearly_sure = lane["sure_log_odds"] > 0.0
    unchanged = 1.0 - predicted
    if nearly_sure:
        unchanged = belief_at(-lane["sure_log_odds"]) * (1.0 - change_rate)
    chance = unchanged * lane["before"] + predicted * lane["after"]
    if not chance > 0.0:
        lane["bin"] = lane["last_bin"]
        return 0.0
    # From here on all times of the change so far share their likelihoods, so only the best of them need be kept.
    lane["steps"] += 1
    fresh = (1.0 - lane["belief"]) * change_rate
    if fresh > lane["peak"]:
        lane["peak"], lane["peak_step"] = fresh, lane["steps"]
    lane["peak"] *= lane["after"] / chance
    last_belief = lane["belief"]
    update_belief(packed, lane)
    if nearly_sure or lane["belief"] > NEARLY_SURE:
        _update_log_odds(lane, lane["sure_log_odds"] if nearly_sure else _exact_log_odds(last_belief), change_rate)
    return float(chance)


@inline
def _exact_log_odds(belief: float) -> float:
    return np.log(belief) - np.log1p(-belief)


@inline
def _update_log_odds(lane: Any, last: float, change_rate: float) -> None:
    """Bayes' rule once more, in the form that cannot round to certainty."""
    predicted = np.logaddexp(last, np.log(change_rate)) - np.log1p(-change_rate)
    log_odds = predicted + np.log(lane["after"]) - np.log(lane["before"])
    lane["belief"] = belief_at(log_odds)
    lane["sure_log_odds"] = log_odds if lane["belief"] > NEARLY_SURE else 0.0


@inline
def take_record(packed: Any, lane: Any, scratch: Any, event: Any) -> float:
    """`take_event`, for an `EVENT`."""
    first, second, lane["way"] = event["first_action"], event["second_action"], event["way"]
    return take_event(packed, lane, scratch, first, second, event["reading"], event["bin"])


@kernel
def follow_one(
    packed: Any, lanes: Lanes, scratch: Any, way: int, first: int, second: int, reading: float, bin: int
) -> float:
    """Return the new belief, or NaN for an impossible event."""
    lanes[0]["way"] = way
    return lanes[0]["belief"] if take_event(packed, lanes[0], scratch, first, second, reading, bin) > 0.0 else math.nan


@kernel
def follow_lanes(packed: Any, lanes: Lanes, scratch: Any, events: Any, starts: Flags, chances: Floats) -> None:
    """One event for each lane, or else its start."""
    for index in range(len(lanes)):
        event, lane = events[index], lanes[index]
        if starts[index]:
            restart(packed.problems, lane)
            chances[index] = 1.0
        else:
            chances[index] = take_record(packed, lane, scratch, event)
