"""The least mean delay at each false-alarm rate.

The rule that is optimal at some false-alarm cost touches this curve where its slope is minus that cost, in steps of
delay. So solving at the slope of the line between two known points finds a new point under that line, if there is one.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import MAX_MAGNITUDE, Floats, warn
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._policy_cost._cost_stopping_set import cost_and_parts
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._solution import AccuracyWarning
from anticq_gym.solvers._solve import solve_exactly
from anticq_gym.tasks._table import as_problem, fair_step_limit

ACCURACY = 2e-3
"""The share of its cost to which each point is solved and costed."""
HIGHEST_PRICE = 100
"""The curve begins at this multiple of the problem's own false-alarm cost."""
WIDTH_EXPONENT = 0.3
"""The next point goes under the line with the largest height × width to this power. At 1 that would be the area, which
neglects the steep end of the curve, where the low rates are."""
LEAST_GAIN = 1e-5
"""A point is new if it lies under its line by more than this share of its cost."""
LONGER_LIMIT = 10
"""Rules are costed with this many times the usual step limit, since those for low rates wait long."""
SMALLEST_COST = 1e-3
"""In steps of delay. The error of a cost below this is judged against this."""


class _Point(NamedTuple):
    """The optimal rule at one false-alarm cost."""

    rate: float
    delay: float
    error: float
    """How far it may be from the true curve, as a share of its cost."""


def tradeoff_curve(problem: Problem | str, points: int = 25) -> tuple[Floats, Floats]:
    """Return false-alarm rates, rising, and the least mean delay at each, from up to `points` solves.

    Each point is the optimal rule for some false-alarm cost from 0 to 100 times the problem's. Tossing a coin between
    two neighbours gives the line between them, so the curve is convex. A point's cost is good to 0.2%, or a warning
    says that it is not. A problem with nudges is refused.
    """
    problem, points = as_problem(problem), _checks.integer("points", points, 3, 1000)
    if problem.nudges:
        raise ValueError(
            "tradeoff_curve does not support nudges, since their price is a third thing to trade. For the curve "
            "without them, give problem.replace(nudges=[])"
        )
    usual_price = max(problem.false_alarm_cost, problem.delay_cost)
    curve = _lower_hull([_point_at(problem, factor * usual_price) for factor in (0, 1, HIGHEST_PRICE)])
    tried: set[tuple[_Point, _Point]] = set()
    for _ in range(points - 3):
        if not (lines := [line for line in itertools.pairwise(curve) if line not in tried]):
            break
        left, right = max(lines, key=_importance)
        slope = (left.delay - right.delay) / (right.rate - left.rate)
        found = _point_at(problem, slope * problem.delay_cost)
        if found.delay + slope * found.rate < (left.delay + slope * left.rate) * (1 - LEAST_GAIN):
            curve = _lower_hull([*curve, found])
        tried.add((left, right))
    if (error := max(point.error for point in curve)) > ACCURACY:
        warn(f"the solver reached its limit: a point's cost holds only to {error:.1%}", AccuracyWarning)
    return np.array([point.rate for point in curve]), np.array([point.delay for point in curve])


def _point_at(problem: Problem, price: float) -> _Point:
    problem = problem.replace(false_alarm_cost=min(price, MAX_MAGNITUDE))
    goal = Goal.of(problem, None)._replace(aim=ACCURACY)
    solution = solve_exactly(problem, goal)
    score = cost_and_parts(problem, solution.policy.regions, LONGER_LIMIT * fair_step_limit(problem), goal)
    if not math.isfinite(score.false_alarm_rate + score.delay):
        raise ValueError(
            f"the optimal rule at a false-alarm cost of {price:g} could not be costed; lower the problem's own "
            f"false_alarm_cost, since the curve runs to {HIGHEST_PRICE} times that"
        )
    error = (score.error + solution._error) / max(score.cost, SMALLEST_COST * problem.delay_cost)
    return _Point(score.false_alarm_rate, score.delay, error)


def _importance(line: tuple[_Point, _Point]) -> float:
    left, right = line
    return float((left.delay - right.delay) * (right.rate - left.rate) ** WIDTH_EXPONENT)


def _lower_hull(points: list[_Point]) -> list[_Point]:
    """The falling, convex curve under the points. It leaves out those that their own small errors put above it."""
    hull: list[_Point] = []
    for point in sorted(points):
        if not hull or point.delay < hull[-1].delay:
            while len(hull) > 1 and _lies_above(hull[-1], hull[-2], point):
                hull.pop()
            hull.append(point)
    return hull


def _lies_above(middle: _Point, left: _Point, right: _Point) -> bool:
    """Whether `middle` lies above the line from `left` to `right`."""
    share = (middle.rate - left.rate) / (right.rate - left.rate)
    return middle.delay > left.delay + share * (right.delay - left.delay)
