"""The belief that is followed from given events, against a filter in decimals, which never round to certainty."""

from decimal import Decimal

import numpy as np
import pytest
from support import problem_of

from anticq_gym.model._events import make_scratch
from anticq_gym.model._follow import TRACK, follow_one, restart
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
