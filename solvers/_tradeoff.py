"""The least delay for each false-alarm rate."""

import itertools

import numpy as np

from anticq_gym._tasks import as_problem
from anticq_gym.model import _checks
from anticq_gym.model._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._pieces._bellman import Stage
from anticq_gym.solvers._pieces._cells import cut_at
from anticq_gym.solvers._scoring._cost_stopping_set import delay_and_alarms
from anticq_gym.solvers._solve import default_tolerance, solve_pieces


def tradeoff_curve(problem: Problem | str, points: int = 25) -> tuple[Floats, Floats]:
    """Return false-alarm rates, rising, and the least mean delay at each, from up to `points` solves.

    Each point is the optimal detector for some false-alarm cost from 0 to 100 times the problem's.
    Tossing a coin between two neighbours gives the line between them, so the curve is convex. Each
    solve looks for a new point under the line that matters most.
    """
    problem, points = as_problem(problem), _checks.integer("points", points, 3, 1000)
    scale = max(problem.false_alarm_cost, problem.delay_cost)
    curve = {_point(problem, cost) for cost in (0.0, scale, min(100 * scale, _checks.MAX_MAGNITUDE))}
    settled = set()
    for _ in range(points - 3):
        ordered = sorted(curve)
        open_lines = [line for line in itertools.pairwise(ordered) if line not in settled]
        open_lines = [(left, right) for left, right in open_lines if left[0] < right[0] and left[1] > right[1]]
        if not open_lines:
            break
        left, right = max(open_lines, key=lambda line: (line[0][1] - line[1][1]) * (line[1][0] - line[0][0]) ** 0.3)
        slope = (left[1] - right[1]) / (right[0] - left[0])
        rate, delay = _point(problem, min(slope * problem.delay_cost, _checks.MAX_MAGNITUDE))
        if delay + slope * rate < (left[1] + slope * left[0]) * (1 - 1e-5):
            curve.add((rate, delay))
        else:
            settled.add((left, right))
    rates, delays = np.array(sorted(curve)).T
    return rates, delays


def _point(problem: Problem, false_alarm_cost: float) -> tuple[float, float]:
    problem = problem.replace(false_alarm_cost=false_alarm_cost)
    solution = solve_pieces(problem, 50 * default_tolerance(problem), max_pieces=6000)
    sets = solution.policy.intervals
    delay, alarms = delay_and_alarms(Stage(problem, cut_at(solution._cells, sets)), sets)
    return alarms, delay
