"""The least delay for each false-alarm rate."""

import itertools
import warnings
from typing import NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._scoring._stopping_sets._cost_stopping_set import cost_and_parts
from anticq_gym.solvers._search._goal import HARMFUL, Goal
from anticq_gym.solvers._solution import AccuracyWarning
from anticq_gym.solvers._solve import solve_exactly
from anticq_gym.tasks._table import as_problem, fair_step_limit


class Point(NamedTuple):
    """The optimal detector at one price of a false alarm."""

    rate: float
    delay: float
    price: float
    sets: list[Intervals]
    rate_error: float
    doubt: float
    """How far it may be from the true curve, as a share of its cost."""


def point_at(problem: Problem, price: float, aim: float = 2e-3) -> Point:
    problem = problem.replace(false_alarm_cost=min(price, _checks.MAX_MAGNITUDE))
    goal = Goal.of(problem, None)._replace(aim=aim)
    solution = solve_exactly(problem, goal)
    sets = solution.policy.intervals
    score = cost_and_parts(problem, solution.policy.regions, 10 * fair_step_limit(problem), goal)
    doubt = (score.error + solution._error) / max(score.cost, 1e-3 * problem.delay_cost)
    return Point(score.false_alarm_rate, score.delay, price, sets, score.false_alarm_error, doubt)


def tradeoff_curve(problem: Problem | str, points: int = 25) -> tuple[Floats, Floats]:
    """Return false-alarm rates, rising, and the least mean delay at each, from up to `points` solves.

    Each point is the optimal detector for some false-alarm cost from 0 to 100 times the problem's.
    Tossing a coin between two neighbours gives the line between them, so the curve is convex. Each
    solve looks for a new point under the line that matters most. A point's cost is good to 0.2%, or a warning says not.
    """
    problem, points = as_problem(problem), _checks.integer("points", points, 3, 1000)
    if problem.nudges:
        raise ValueError(
            "tradeoff_curve does not support nudges, since their price is a third thing to trade. For the curve "
            "without them, give problem.replace(nudges=[])"
        )
    scale = max(problem.false_alarm_cost, problem.delay_cost)
    curve, settled = _lower_hull([point_at(problem, price) for price in (0.0, scale, 100 * scale)]), set()
    for _ in range(points - 3):
        lines = [(left, right) for left, right in itertools.pairwise(curve) if (left.rate, right.rate) not in settled]
        if not lines:
            break
        left, right = max(
            lines, key=lambda line: (line[0].delay - line[1].delay) * (line[1].rate - line[0].rate) ** 0.3
        )
        slope = (left.delay - right.delay) / (right.rate - left.rate)
        found = point_at(problem, slope * problem.delay_cost)
        if found.delay + slope * found.rate < (left.delay + slope * left.rate) * (1 - 1e-5):
            curve = _lower_hull([*curve, found])
        settled.add((left.rate, right.rate))
    if (doubt := max(point.doubt for point in curve)) > 2 * HARMFUL:
        warnings.warn(f"the solver reached its limit: a point's cost holds only to {doubt:.1%}", AccuracyWarning, 2)
    return np.array([point.rate for point in curve]), np.array([point.delay for point in curve])


def _lower_hull(points: list[Point]) -> list[Point]:
    """Leave out what the points' own small errors put above the others."""
    hull: list[Point] = []
    for point in sorted(points):
        if hull and point.delay >= hull[-1].delay:
            continue
        while len(hull) > 1 and (point.delay - hull[-1].delay) * (hull[-1].rate - hull[-2].rate) < (
            hull[-1].delay - hull[-2].delay
        ) * (point.rate - hull[-1].rate):
            hull.pop()
        hull.append(point)
    return hull


def least_delay_within(problem: Problem, rate: float) -> tuple[Point, str]:
    """The point of the curve with the least delay whose false alarms surely keep within `rate`, and any advice."""

    def keeps_within(point: Point) -> bool:
        return point.rate + point.rate_error <= rate

    if keeps_within(over := point_at(problem, 0.0)):
        return over, ""
    # A price of d / rate is about right where agents hide nothing. Going on for one step never pays below d.
    price = problem.delay_cost / rate
    while not keeps_within(within := point_at(problem, price := min(price, _checks.MAX_MAGNITUDE), 2e-4)):
        if price == _checks.MAX_MAGNITUDE:
            raise ValueError(
                f"a false-alarm rate of {rate:g} is out of reach. The least that can be vouched for is "
                f"{within.rate + within.rate_error:.3g}, with a mean delay of {within.delay:.4g}"
            )
        over, price = within, 30 * price
    for _ in range(30):
        if within.rate >= 0.999 * rate or over.rate <= within.rate:
            break
        # At this price the two tie. Any point that beats them there lies between them.
        slope = (within.delay - over.delay) / (over.rate - within.rate)
        found = point_at(problem, max(slope, 0) * problem.delay_cost, 2e-4)
        if found.delay + slope * found.rate >= (within.delay + slope * within.rate) * (1 - 1e-6):
            break
        over, within = (over, found) if keeps_within(found) else (found, within)
    if within.rate >= 0.5 * rate or within.delay <= 1.1 * over.delay + 0.1:
        return within, ""
    return within, (
        f"no optimal detector has a false-alarm rate near {rate:g}, as happens when agents herd. This one has "
        f"{within.rate:.3g}, with a mean delay of {within.delay:.4g}; "
        f"the next has {over.rate:.3g}, with {over.delay:.4g}"
    )
