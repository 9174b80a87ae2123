"""Which side of a switch point an agent takes when its private belief lands exactly on it.

With round numbers that happens: a change rate of .15 and a signal of accuracy .85 give the first agent a belief of
exactly 1/2. Left to rounding, the task would depend on the order and the precision of the arithmetic. So the rule is
that of exact arithmetic. A switch point that is a fraction is reached by a belief of that fraction. One that lies just
above a fraction, as that of `belief > 0.5` does, is not. Each env then moves the point a little more than its own
rounding, away from the fraction.
"""

import math
from fractions import Fraction

from anticq_gym.model._agents._table import TIE

MAX_DENOMINATOR = 100_000


def nearest_fraction(point: float) -> float:
    return float(Fraction(point).limit_denominator(MAX_DENOMINATOR))


def tie_reaches(point: float) -> bool:
    """Whether a private belief that rounding cannot tell from this switch point has reached it."""
    return point <= nearest_fraction(point)


def clear_of_ties(point: float) -> float:
    """The switch point to compare float64 beliefs with. Only one within rounding of a fraction moves."""
    fraction = nearest_fraction(point)
    if fraction == 1 or not math.isclose(point, fraction, rel_tol=TIE):
        return point
    return fraction * (1 - TIE if point <= fraction else 1 + TIE)
