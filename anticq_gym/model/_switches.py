"""Find where a rule of the belief changes its answer, to the exact float."""

import functools
from collections.abc import Callable

import numpy as np

from anticq_gym._support._checks import Floats, Integers

PROBE_STEPS = 2**14
"""For a rule that is quick to call."""


@functools.cache
def probe_beliefs(steps: int) -> Floats:
    """A uniform grid on [0, 1], and a geometric one towards each end, where beliefs crowd."""
    tail = np.geomspace(1e-15, 0.05, steps // 8)
    return np.unique(np.concatenate([np.linspace(0, 1, steps + 1), tail, 1 - tail]))


class TooManySwitchesError(ValueError):
    pass


def find_switches(rule: Callable[[Floats], Integers], probes: Floats, limit: int) -> tuple[Floats, Integers]:
    """Return the switch points of a vectorised `rule`, and its answer on each interval between them.

    A switch point is the first float of its interval. An interval is found if it holds a probe,
    or lies between two probes whose answers differ.
    """
    answers = rule(probes)
    gaps = np.flatnonzero(answers[1:] != answers[:-1])
    left, left_answer = probes[gaps], answers[gaps]
    right, right_answer = probes[gaps + 1], answers[gaps + 1]
    points, after = np.empty(0), np.empty(0, np.int64)
    while len(left):
        if len(points) + len(left) > limit:
            raise TooManySwitchesError(
                f"switches action more than {limit} times between beliefs 0 and 1, "
                f"for one near {left[len(left) // 2]:.6g}"
            )
        left, left_answer = _bisect(rule, left, left_answer, right, right_answer)
        points, after = np.append(points, left), np.append(after, left_answer)
        more = left_answer != right_answer
        left, left_answer, right, right_answer = (
            left[more],
            left_answer[more],
            right[more],
            right_answer[more],
        )
    order = np.argsort(points)
    return points[order], np.append(answers[0], after[order])


def _bisect(
    rule: Callable[[Floats], Integers], left: Floats, left_answer: Integers, right: Floats, answer: Integers
) -> tuple[Floats, Integers]:
    # Positive floats are ordered as their bits are, so halving the bits ends on neighbouring floats.
    low, high, answer = left.view(np.int64).copy(), right.view(np.int64).copy(), answer.copy()
    while len(wide := np.flatnonzero(high - low > 1)):
        middle = low[wide] + (high[wide] - low[wide]) // 2
        found = rule(middle.view(np.float64))
        same = found == left_answer[wide]
        low[wide[same]] = middle[same]
        high[wide[~same]], answer[wide[~same]] = middle[~same], found[~same]
    return high.view(np.float64), answer
