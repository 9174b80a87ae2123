"""The cost of a given stopping set, without sampling."""

import math
from collections.abc import Sequence

import numpy as np

from anticq_gym.model._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._pieces._approximation import MAX_PIECES, WORK_PER_PIECE, approximate
from anticq_gym.solvers._pieces._bellman import Stage
from anticq_gym.solvers._pieces._bounds import ABOVE
from anticq_gym.solvers._pieces._cells import Cells, continuing, cut_at, first_cells
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._scoring._cost_to_step_limit import Performance, evaluate_to_limit

LONG_LIMIT = 5000


def evaluate_sets(problem: Problem, sets: Sequence[Intervals], step_limit: int, tolerance: float) -> Performance:
    """Ignore the step limit where it provably does not matter, which is far quicker than stepping up to it."""
    ends_surely = all(intervals and intervals[-1][1] == 1 for intervals in sets)
    at_best = problem.false_alarm_cost * _outlasts(step_limit, 1 + 1 / problem.change_rate)
    if not ends_surely or (at_best > 0.1 * tolerance and step_limit <= LONG_LIMIT):
        return evaluate_to_limit(problem, sets, step_limit, tolerance)
    quick, owed_to_limit = _without_limit(problem, sets, step_limit, tolerance)
    if quick.error <= tolerance or owed_to_limit < 0.5 * quick.error:
        return quick
    return min(quick, evaluate_to_limit(problem, sets, step_limit, tolerance), key=lambda result: result.error)


def _outlasts(steps: int, mean: float) -> float:
    """A bound on the chance of lasting `steps`, if from any state the mean remaining time is at most `mean`.

    Then E[T^k] <= k! mean^k (Khasminskii's lemma), and Chernoff's bound does the rest.
    """
    return steps / mean * math.exp(1 - steps / mean) if steps > mean else 1.0


def delay_and_alarms(stage: Stage, sets: Sequence[Intervals]) -> tuple[float, float]:
    """The mean delay and the false-alarm rate of a policy that surely ends, with no step limit."""
    goes_on = continuing(stage.cells, sets)[:, None]

    def mean(running: Floats, stopping: Floats) -> float:
        running, values = np.where(goes_on, running, np.inf), np.where(goes_on, 1.0, stopping)
        stage.converge(running, np.where(goes_on, np.inf, stopping), values, 1e-9, WORK_PER_PIECE * MAX_PIECES / 4)
        return stage.at_start(values)

    nothing = np.zeros_like(stage.beliefs)
    return mean(stage.beliefs, nothing), mean(nothing, 1 - stage.beliefs)


def _without_limit(
    problem: Problem, sets: Sequence[Intervals], step_limit: int, tolerance: float
) -> tuple[Performance, float]:
    """Also return the part of the error that is owed to ignoring the limit."""
    # A value near this penalty means episodes as long as the limit, and then the bound below is wide anyway.
    penalty = problem.delay_cost * step_limit + problem.false_alarm_cost

    def make_stage(problem: Problem, cells: Cells) -> Stage:
        return Stage(problem, cells).impose(sets, penalty)

    result = approximate(problem, cut_at(first_cells(problem, 1000), sets), make_stage, 0.9 * tolerance, MAX_PIECES)
    most = max(float((result.values.max(axis=1) + result.errors[:, ABOVE]).max()), problem.false_alarm_cost)
    truncated = _outlasts(step_limit, 1 + 1 / problem.change_rate + most / problem.delay_cost)
    error = float(result.start_errors().max()) + truncated * most
    cost = result.stage.at_start(result.values)
    return Performance(cost, *delay_and_alarms(result.stage, sets), truncated, error), truncated * most
