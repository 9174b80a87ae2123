"""Follow the public belief from events that are given, not drawn. Detectors, logs and fits all come through here."""

import math
from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags, Floats
from anticq_gym._support._jit import inline, kernel
from anticq_gym.model._events import LANE, Lanes, predicted_belief, update_belief, weigh_event
from anticq_gym.model._problem import Problem

TRACK = np.dtype([*((name, LANE[name]) for name in LANE.names or ()), ("peak", "f8"), ("peak_step", "i8")], align=True)
"""A lane that also holds the likeliest time of the change, and the chance that it came just then."""
EVENT = np.dtype([("reading", "f8"), ("first_action", "u1"), ("second_action", "u1"), ("bin", "u1")], align=True)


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


@inline
def take_event(packed: Any, lane: Any, scratch: Any, first: int, second: int, reading: float, bin: int) -> float:
    """Return the chance of the event. If that is zero, the belief and the time stay as they were."""
    lane["first_action"], lane["second_action"], lane["reading"] = first, second, reading
    lane["last_bin"], lane["bin"] = lane["bin"], bin
    weigh_event(packed, lane, scratch)
    predicted = predicted_belief(packed, lane)
    chance = (1.0 - predicted) * lane["before"] + predicted * lane["after"]
    if not chance > 0.0:
        lane["bin"] = lane["last_bin"]
        return 0.0
    # From here on all times of the change so far share their likelihoods, so only the best of them need be kept.
    lane["steps"] += 1
    fresh = (1.0 - lane["belief"]) * packed.problems[lane["problem"]]["change_rate"]
    if fresh > lane["peak"]:
        lane["peak"], lane["peak_step"] = fresh, lane["steps"]
    lane["peak"] *= lane["after"] / chance
    update_belief(packed, lane)
    return float(chance)


@inline
def take_record(packed: Any, lane: Any, scratch: Any, event: Any) -> float:
    """`take_event`, for an `EVENT`."""
    first, second = event["first_action"], event["second_action"]
    return take_event(packed, lane, scratch, first, second, event["reading"], event["bin"])


@kernel
def follow_one(packed: Any, lanes: Lanes, scratch: Any, first: int, second: int, reading: float, bin: int) -> float:
    """Return the new belief, or NaN for an impossible event."""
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
