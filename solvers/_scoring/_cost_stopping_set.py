"""The cost of a given stopping set, without sampling."""

import math
from collections.abc import Sequence

import numpy as np

from anticq_gym.model._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import _quadrature
from anticq_gym.solvers._pieces._bellman import Stage
from anticq_gym.solvers._pieces._bounds import ABOVE
from anticq_gym.solvers._pieces._cells import RARE, Cells, continuing, cut_at, ends, first_cells, split
from anticq_gym.solvers._pieces._goal import HARMFUL, Goal
from anticq_gym.solvers._pieces._rounds import MAX_PIECES, WORK_PER_PIECE, approximate
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._scoring._cost_to_step_limit import evaluate_to_limit, stopping_places
from anticq_gym.solvers._scoring._evaluation import Score
from anticq_gym.solvers._solution import Solution

LONG_LIMIT = 5000


def score_sets(solution: Solution, sets: Sequence[Intervals], step_limit: int, goal: Goal) -> Score:
    """The cost, its two parts with bounds of their own, and how much of the regret is from stopping early."""
    score = cost_and_parts(solution.problem, sets, step_limit, goal)
    regret = score.cost - solution.cost
    return score._replace(early_regret=_early(solution, sets, step_limit) if regret > 1e-7 * score.cost else 0.0)


def cost_and_parts(problem: Problem, sets: Sequence[Intervals], step_limit: int, goal: Goal) -> Score:
    """The delay is the cost at another price of a false alarm, so two costs bound both parts."""
    whole = cost_of_sets(problem, sets, step_limit, goal)
    if not math.isnan(whole.delay_error):
        return whole
    step, alarm = problem.delay_cost, problem.false_alarm_cost
    price = 0.0 if alarm > 1e-2 * step else step
    share = 1e-2 if problem.change_rate <= RARE else 1e-4
    rough = Goal(max(share * whole.cost, 10 * whole.error, 1e-9 * step))
    other = cost_of_sets(problem.replace(false_alarm_cost=price), sets, step_limit, rough)
    alarms, alarm_error = (whole.cost - other.cost) / (alarm - price), (whole.error + other.error) / abs(alarm - price)
    # A difference of two costs is a poor estimate of a tiny rate, where the direct one is good.
    if alarms < 1000 * alarm_error:
        alarms, alarm_error = other.false_alarm_rate, alarm_error + abs(other.false_alarm_rate - alarms)
    delay = (whole.cost - alarm * alarms) / step
    delay_error = (other.error + price * alarm_error) / step + abs(delay - (other.cost - price * alarms) / step)
    return whole._replace(
        delay=max(delay, 0.0),
        false_alarm_rate=min(max(alarms, 0.0), 1.0),
        delay_error=delay_error,
        false_alarm_error=min(alarm_error, 1.0),
    )


def cost_of_sets(problem: Problem, sets: Sequence[Intervals], step_limit: int, goal: Goal) -> Score:
    """Ignore the step limit where it provably does not matter, which is far quicker than stepping up to it."""
    ends_surely = all(intervals and intervals[-1][1] == 1 for intervals in sets)
    scale = problem.delay_cost + min(problem.false_alarm_cost, problem.delay_cost / problem.change_rate) / 2
    at_best = problem.false_alarm_cost * (1 - problem.change_rate) ** step_limit
    if not ends_surely or (at_best > 0.1 * goal.acceptable(scale) and step_limit <= LONG_LIMIT):
        return evaluate_to_limit(problem, sets, step_limit, goal)
    quick, owed_to_limit = _without_limit(problem, sets, step_limit, goal)
    if quick.error <= max(
        goal.width(quick.cost, 0), 0 if goal.fixed else 0.5 * HARMFUL * quick.cost * (step_limit > 1000)
    ):
        return quick
    if owed_to_limit < 0.5 * quick.error:
        return quick
    return min(quick, evaluate_to_limit(problem, sets, step_limit, goal), key=lambda result: result.error)


def _outlasts(steps: int, rate: float, delay: float) -> float:
    """A bound on the chance of lasting `steps`, if from any state the mean delay still to come is at most `delay`."""
    # The mean time is then at most this, E[T^k] <= k! mean^k (Khasminskii's lemma), and Chernoff's bound applies.
    mean = 1 + 1 / rate + delay
    bounds = [steps / mean * math.exp(1 - steps / mean) if steps > mean else 1.0]
    # Over the next w steps an episode runs for at most w × the chance of no change, plus its delay. So the chance
    # s(t) of lasting t obeys s(t + w) <= (1 - rate)^t + s(t) delay / w.
    for window in (math.ceil(factor * (delay + 1)) for factor in (3, 10, 100)):
        decay, carried = (1 - rate) ** window, delay / window
        if decay > carried:
            bounds.append(carried ** (steps // window) + decay ** (steps // window) / (decay - carried))
    return min(bounds)


def _mean(stage: Stage, sets: Sequence[Intervals], running: Floats, stopping: Floats) -> float:
    """For a policy that surely ends, with no step limit. It has no bound."""
    goes_on = continuing(stage.cells, sets)[:, None]
    running, values = np.where(goes_on, running, np.inf), np.where(goes_on, 0.0, stopping)
    stage.converge(running, np.where(goes_on, np.inf, stopping), values, 1e-9, WORK_PER_PIECE * MAX_PIECES / 40)
    return stage.at_start(values)


def _without_limit(problem: Problem, sets: Sequence[Intervals], step_limit: int, goal: Goal) -> tuple[Score, float]:
    """Also return the part of the error that is owed to ignoring the limit."""
    step, alarm = problem.delay_cost, problem.false_alarm_cost
    if len(sets[0]) < 20 and _quadrature.applies(problem, sets[0][-1][0]):
        rule = _quadrature.rule_of(problem, sets[0])
        (delay, alarms, delay_error, alarm_error), longest = rule.at_start(problem), rule.longest_delay()
        truncated = _outlasts(step_limit, problem.change_rate, longest)
        delay_error, alarm_error = delay_error + truncated * longest, alarm_error + truncated
        cost, error = step * delay + alarm * alarms, step * delay_error + alarm * alarm_error
        return Score(cost, delay, alarms, truncated, error, delay_error, alarm_error), truncated * (
            step * longest + alarm
        )

    def make_stage(problem: Problem, cells: Cells) -> Stage:
        # A value near this penalty means episodes as long as the limit, and then the bound below is wide anyway.
        return Stage(problem, cells).impose(sets, step * step_limit + alarm)

    result = approximate(problem, cut_at(first_cells(problem, 1000), sets), make_stage, goal, MAX_PIECES)
    stage, nothing = result.stage, np.zeros_like(result.values)
    most = float((result.values.max(axis=1) + result.errors[:, ABOVE])[continuing(stage.cells, sets)].max(initial=0))
    truncated = _outlasts(step_limit, problem.change_rate, most / step)
    owed, cost = truncated * max(most, alarm), stage.at_start(result.values)
    alarms = _mean(stage, sets, nothing, 1 - stage.beliefs)
    return Score(
        cost, (cost - alarm * alarms) / step, alarms, truncated, float(result.start_errors().max()) + owed
    ), owed


def _early(solution: Solution, sets: Sequence[Intervals], step_limit: int) -> float:
    """The mean of what stopping costs above the optimal value, at the beliefs where the policy stops."""
    problem, own = solution.problem, solution._cells
    every = 1 + len(own.low) // (200 if _quadrature.applies(problem) else 3000)
    cells = split(cut_at(first_cells(problem, 1000), sets), own.low[::every], own.bin[::every])
    stage = Stage(problem, cells)
    gaps = stage.stopping - solution.value(ends(cells), cells.bin[:, None])
    if step_limit > LONG_LIMIT and all(intervals and intervals[-1][1] == 1 for intervals in sets):
        return _mean(stage, sets, np.zeros_like(gaps), gaps)
    return float((stopping_places(stage, sets, min(step_limit, LONG_LIMIT)) * gaps).sum())
