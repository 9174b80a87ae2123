"""The belief that is followed from given events, against a filter in decimals, which never round to certainty."""

from decimal import Decimal

import numpy as np
import pytest
from support import problem_of

from anticq_gym.model._events import make_scratch
from anticq_gym.model._follow import EVENT, TRACK, follow_lanes, follow_one, restart
from anticq_gym.model._packing import packed_of


def followed(problem, signals):
    packed, lanes = packed_of(problem), np.zeros(1, TRACK)
    restart(packed.problems, lanes[0])
    return [follow_one(packed, lanes, make_scratch(packed, 2, 1), 0, signal, 0, 0.0, 0) for signal in signals]


def exact(problem, signals):
    changed, unchanged = Decimal(problem.initial_belief), 1 - Decimal(problem.initial_belief)
    for signal in signals:
        before, after = (Decimal(row[signal]) for row in problem.signal_matrix)
        fresh = unchanged * Decimal(problem.change_rate)
        changed, unchanged = (changed + fresh) * after, (unchanged - fresh) * before
        yield float(changed / (changed + unchanged))


@pytest.mark.parametrize(
    ("changes", "signals"),
    [
        ({}, [0] * 20 + [1] * 40),
        ({"change_rate": 0.5}, [0] * 260 + [1] * 560),
        ({"change_rate": 1}, [0, 1, 1]),
        ({"initial_belief": 1}, [1, 1, 0]),
        ({"signal_matrix": [[0.25, 0.75], [1, 0]]}, [0] * 50 + [1, 0]),
        ({"signal_matrix": [[0, 1], [0.5, 0.5]]}, [1, 0] + [1] * 50),
        ({"signal_matrix": [[1e-30, 1], [1, 1e-30]]}, [0, 0, 1, 1, 1]),
    ],
)
def test_a_belief_that_is_nearly_sure_can_still_turn_round(changes, signals):
    problem = problem_of("Classical", **changes)
    expected = list(exact(problem, signals))
    assert followed(problem, signals) == pytest.approx(expected, rel=1e-6)


def follow_event(problem, belief, last_bin, **event):
    """The track after one event from this belief, and the event's chance."""
    packed, tracks, events, chances = packed_of(problem), np.zeros(1, TRACK), np.zeros(1, EVENT), np.empty(1)
    tracks["belief"], tracks["bin"] = belief, last_bin
    for name, value in event.items():
        events[name] = value
    follow_lanes(packed, tracks, make_scratch(packed, 2, 1), events, np.zeros(1, bool), chances)
    return tracks[0], chances[0]


def test_actions_that_are_ruled_out_leave_the_change_rate():
    track, chance = follow_event(problem_of("ChangeBlindness"), 0.01, 0, first_action=0)  # Its agents herd on 1 there.
    assert (chance, track["before"], track["after"], track["steps"]) == (0, 0, 0, 1)
    assert track["belief"] == pytest.approx(0.01 + 0.99 * 0.05)


@pytest.mark.parametrize(
    ("belief", "last_bin", "bin", "before", "after"),
    [(0.2, 2, 0, 0.1, 0.4), (0.2, 2, 3, 0.3, 0.1), (0.2, 3, 0, 0, 0.3), (0.2, 0, 3, 1, 1), (1 - 1e-9, 2, 3, 0.3, 0.1)],
)
def test_actions_that_are_ruled_out_leave_the_bins_move(belief, last_bin, bin, before, after):
    """No agent has an action 7. Nor does bin 0 ever lead to bin 3, so that move is unseen as well."""
    event = {"first_action": 7, "bin": bin, "reading": (bin + 0.5) / 4}
    track, chance = follow_event(problem_of("TeamAwareness"), belief, last_bin, **event)
    unchanged = (1 - belief) * 0.97
    assert (chance, track["bin"]) == (0, bin)
    assert 1 - track["belief"] == pytest.approx(
        unchanged * before / (unchanged * before + (1 - unchanged) * after), rel=1e-5, abs=0
    )
