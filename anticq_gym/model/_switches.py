"""Find where a rule of the belief changes its answer, to the exact float, and which side a belief on that point takes.

With round numbers a belief does land on one: a change rate of .15 and a signal of accuracy .85 give the first agent a
belief of exactly 1/2. Left to rounding, the task would depend on the order and the precision of the arithmetic. So the
rule is that of exact arithmetic. A switch point that is a fraction is reached by a belief of that fraction. One that
lies just above a fraction, as that of `belief > 0.5` does, is not. Each env then moves the point a little more than its
own rounding, away from the fraction.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction

import numpy as np

from anticq_gym._support._checks import Floats, Integers

TIE = 1e-13
"""Utilities this close, relative to their scale, are tied, so that rounding does not break a true tie."""
MAX_DENOMINATOR = 100_000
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
                f"the agent switches action more than {limit} times between beliefs 0 and 1, "
                f"for one near {left[len(left) // 2]:.6g}"
            )
        left, left_answer = _bisect(rule, left, left_answer, right, right_answer)
        points, after = np.append(points, left), np.append(after, left_answer)
        more = left_answer != right_answer
        left, left_answer, right, right_answer = left[more], left_answer[more], right[more], right_answer[more]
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


def nearest_fraction(point: float) -> float:
    return float(Fraction(point).limit_denominator(MAX_DENOMINATOR))


def tie_reaches(point: float) -> bool:
    """Whether a private belief that rounding cannot tell from this switch point has reached it."""
    return point <= nearest_fraction(point)


@functools.lru_cache(maxsize=2**14)  # Every signal asks for the same points.
def clear_of_ties(point: float) -> float:
    """The switch point to compare float64 beliefs with. Only one within rounding of a fraction moves."""
    fraction = nearest_fraction(point)
    if fraction == 1 or not math.isclose(point, fraction, rel_tol=TIE):
        return point
    return fraction * (1 - TIE if point <= fraction else 1 + TIE)
