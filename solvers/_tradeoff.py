"""The least mean delay at each false-alarm rate.

The rule that is optimal at some false-alarm cost touches this curve where its slope is minus that cost, in steps of
delay. So solving at a range of costs traces the curve.
"""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import MAX_MAGNITUDE, Floats, warn
from anticq_gym.envs._setup import NO_LIMIT
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._policy_cost._cost_stopping_set import cost_and_parts
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._solution import AccuracyWarning
from anticq_gym.solvers._solve import solve_exactly
from anticq_gym.tasks._table import as_problem

ACCURACY = 2e-3
"""The share of its cost to which each point is solved and costed."""
LOWEST_PRICE, HIGHEST_PRICE = 0.5, 100
"""Beside 0, the false-alarm costs run from this multiple of the delay cost to this multiple of the problem's own."""
SMALLEST_COST = 1e-3
"""In steps of delay. The error of a cost below this is judged against this."""


class _Point(NamedTuple):
    """The optimal rule at one false-alarm cost."""

    rate: float
    delay: float
    error: float
    """How far it may be from the true curve, as a share of its cost."""


def tradeoff_curve(problem: Problem | str, points: int = 25) -> tuple[Floats, Floats]:
    """Return false-alarm rates, rising, and the least mean delay at each, from `points` solves.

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
    cheaper = np.geomspace(usual_price, LOWEST_PRICE * problem.delay_cost, points // 2)
    dearer = np.geomspace(HIGHEST_PRICE * usual_price, usual_price, (points - 1) // 2, endpoint=False)
    curve = _lower_hull([_point_at(problem, float(price)) for price in (0, *cheaper, *dearer)])
    if (error := max(point.error for point in curve)) > ACCURACY:
        warn(f"the solver reached its limit: a point's cost holds only to {error:.1%}", AccuracyWarning)
    return np.array([point.rate for point in curve]), np.array([point.delay for point in curve])


def _point_at(problem: Problem, price: float) -> _Point:
    problem = problem.replace(false_alarm_cost=min(price, MAX_MAGNITUDE))
    goal = Goal.of(problem, None)._replace(aim=ACCURACY)
    solution = solve_exactly(problem, goal)
    score = cost_and_parts(problem, solution.policy.regions, NO_LIMIT, goal)
    if not math.isfinite(score.false_alarm_rate + score.delay):
        raise ValueError(
            f"the optimal rule at a false-alarm cost of {price:g} could not be costed; lower the problem's own "
            f"false_alarm_cost, since the curve runs to {HIGHEST_PRICE} times that"
        )
    error = (score.error + solution._error) / max(score.cost, SMALLEST_COST * problem.delay_cost)
    return _Point(score.false_alarm_rate, score.delay, error)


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
