"""Follow the public belief from events that are given, not drawn. Detectors, logs and fits all come through here."""

import math
from typing import Any, get_args

import numpy as np

from anticq_gym._support._checks import Flags, Floats
from anticq_gym._support._jit import by_class, inline, kernel
from anticq_gym.model._events import LANE, Lanes, predicted_belief, update_belief, weigh_event, weigh_move
from anticq_gym.model._filter import belief_at
from anticq_gym.model._packing import Packed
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
    """Return the chance of the event, after the lane's `way` to continue.

    If it is zero, the track stays as it was. The caller then refuses the event, or goes on with `take_as_unseen`.
    """
    lane["first_action"], lane["second_action"], lane["reading"] = first, second, reading
    lane["last_bin"], lane["bin"] = lane["bin"], bin
    weigh_event(packed, lane, scratch)
    chance = _chance(packed, lane)
    if not chance > 0.0:
        lane["bin"] = lane["last_bin"]
        return 0.0
    _advance(packed, lane, chance)
    return chance


@inline
def take_as_unseen(packed: Any, lane: Any, bin: int) -> None:
    """Go on after an event that the model rules out, as if the agent's actions had not been seen.

    The belief still moves by the change rate, and by the move to `bin` unless that is ruled out too. A track that
    stood still would meet the same event at the same belief, and so stand still for good. The lane keeps the
    likelihoods of the whole event.
    """
    before, after = lane["before"], lane["after"]
    lane["last_bin"], lane["bin"] = lane["bin"], bin
    lane["before"] = lane["after"] = 1.0
    _weigh_any_move(packed, lane)
    if not _chance(packed, lane) > 0.0:
        lane["before"] = lane["after"] = 1.0
    _advance(packed, lane, _chance(packed, lane))
    lane["before"], lane["after"] = before, after


def _no_move(packed: Any, lane: Any) -> None:
    """Without a physical state, the actions are all that there is to see."""


_weigh_any_move = by_class({kind: weigh_move if "moves" in kind._fields else _no_move for kind in get_args(Packed)})


@inline
def _chance(packed: Any, lane: Any) -> float:
    """Of an event with the lane's likelihoods."""
    predicted = predicted_belief(packed, lane)
    unchanged = 1.0 - predicted
    if lane["sure_log_odds"] > 0.0:
        unchanged = belief_at(-lane["sure_log_odds"]) * (1.0 - packed.problems[lane["problem"]]["change_rate"])
    return float(unchanged * lane["before"] + predicted * lane["after"])


@inline
def _advance(packed: Any, lane: Any, chance: float) -> None:
    """Take in an event with the lane's likelihoods, and this `chance`."""
    change_rate, last_belief = packed.problems[lane["problem"]]["change_rate"], lane["belief"]
    # From here on all times of the change so far share their likelihoods, so only the best of them need be kept.
    lane["steps"] += 1
    fresh = (1.0 - last_belief) * change_rate
    if fresh > lane["peak"]:
        lane["peak"], lane["peak_step"] = fresh, lane["steps"]
    lane["peak"] *= lane["after"] / chance
    update_belief(packed, lane)
    if lane["sure_log_odds"] > 0.0 or lane["belief"] > NEARLY_SURE:
        _update_log_odds(lane, last_belief, change_rate)


@inline
def _update_log_odds(lane: Any, last_belief: float, change_rate: float) -> None:
    """Bayes' rule once more, in the form that cannot round to certainty."""
    last = lane["sure_log_odds"] if lane["sure_log_odds"] > 0.0 else np.log(last_belief) - np.log1p(-last_belief)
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
    """One event for each lane, or else its start. Actions whose chance is zero are taken as unseen."""
    for index in range(len(lanes)):
        event, lane = events[index], lanes[index]
        if starts[index]:
            restart(packed.problems, lane)
            chances[index] = 1.0
        else:
            chances[index] = take_record(packed, lane, scratch, event)
            if chances[index] == 0.0:
                take_as_unseen(packed, lane, event["bin"])
