"""The cost of a given stopping set, without sampling."""

import math
from collections.abc import Sequence

import numpy as np

from anticq_gym._support._checks import MAX_MAGNITUDE, Floats
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import _quadrature
from anticq_gym.solvers._pieces._bellman import Stage
from anticq_gym.solvers._pieces._bounds import ABOVE
from anticq_gym.solvers._pieces._cells import RARE, Cells, continuing, cut_at, ends, first_cells, split
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._scoring._evaluation import Score
from anticq_gym.solvers._scoring._stopping_sets._cost_to_step_limit import evaluate_to_limit, stopping_places
from anticq_gym.solvers._search._goal import HARMFUL, Goal
from anticq_gym.solvers._search._rounds import MAX_PIECES, WORK_PER_PIECE, approximate
from anticq_gym.solvers._solution import Solution
from anticq_gym.solvers._solve import solve_exactly

LONG_LIMIT = 5000
FEW_PIECES = 20_000


def score_sets(solution: Solution, sets: Sequence[Intervals], step_limit: int, goal: Goal) -> Score:
    """The cost, its two parts with bounds of their own, and how much of the regret is from stopping early."""
    score = cost_and_parts(solution, sets, step_limit, goal)
    regret = score.cost - solution.cost
    return score._replace(early_regret=_early(solution, sets, step_limit) if regret > 1e-7 * score.cost else 0.0)


def cost_and_parts(solution: Solution, sets: Sequence[Intervals], step_limit: int, goal: Goal) -> Score:
    """The delay is the cost at another price of a false alarm, so two costs bound both parts."""
    problem, cells = solution.problem, None
    rare = problem.change_rate <= RARE
    if rare and not goal.fixed and _alike(sets, solution.policy.intervals):
        # The solver has already found which cells such a policy needs, and how narrow they can make the bounds.
        share = (solution.bounds[1] - solution.bounds[0]) / max(solution.cost, 1e-300)
        cells, goal = solution._cells, goal._replace(aim=max(goal.aim, 20 * share))
    whole = cost_of_sets(problem, sets, step_limit, goal, cells)
    if not math.isnan(whole.delay_error):
        return whole
    step, alarm = problem.delay_cost, problem.false_alarm_cost
    price = 0.0 if alarm > 1e-2 * step else step
    rough = Goal(max((1e-2 if rare else 1e-4) * whole.cost, 10 * whole.error, 1e-9 * step))
    other = cost_of_sets(
        problem.replace(false_alarm_cost=price), sets, step_limit, rough, None, FEW_PIECES if rare else MAX_PIECES
    )
    alarms, spread = (whole.cost - other.cost) / (alarm - price), (whole.error + other.error) / abs(alarm - price)
    least, most = max(alarms - spread, 0.0), min(alarms + spread, 1.0)
    if rare and not price and other.error > 2 * rough.aim and cells:
        least, most = max(least, _slope(problem, whole, 2.0)), min(most, _slope(problem, whole, 0.5))
    # A difference of two costs is a poor estimate of a tiny rate, where the direct one is good.
    if alarms < 1000 * spread:
        alarms = min(max((whole if rare else other).false_alarm_rate, least), most)
    delay, alarm_error = (whole.cost - alarm * alarms) / step, max(most - alarms, alarms - least, 0.0)
    by_other = (other.error + price * alarm_error) / step + abs(delay - (other.cost - price * alarms) / step)
    return whole._replace(
        delay=max(delay, 0.0),
        false_alarm_rate=min(max(alarms, 0.0), 1.0),
        delay_error=min(by_other, (whole.error + alarm * alarm_error) / step),
        false_alarm_error=alarm_error,
    )


def _slope(problem: Problem, whole: Score, factor: float) -> float:
    """At another price the policy costs no less than that price's optimum, which bounds its false-alarm rate."""
    other = problem.replace(false_alarm_cost=min(factor * problem.false_alarm_cost, MAX_MAGNITUDE))
    if other == problem:
        return 0.0
    lower = solve_exactly(other, Goal(5e-3 * whole.cost), FEW_PIECES).bounds[0]
    return (lower - whole.cost - whole.error) / (other.false_alarm_cost - problem.false_alarm_cost)


def _alike(sets: Sequence[Intervals], others: Sequence[Intervals]) -> bool:
    """Whether, in every bin, they first stop at about the same odds."""
    firsts = np.array([[own[0][0] if own else 1.0 for own in each] for each in (sets, others)])
    return bool((np.abs(firsts[0] - firsts[1]) <= 0.05 * np.minimum(firsts, 1 - firsts).min(axis=0) + 1e-7).all())


def cost_of_sets(
    problem: Problem,
    sets: Sequence[Intervals],
    step_limit: int,
    goal: Goal,
    cells: Cells | None = None,
    pieces: int = MAX_PIECES,
) -> Score:
    """Ignore the step limit where it provably does not matter, which is far quicker than stepping up to it."""
    ends_surely = all(intervals and intervals[-1][1] == 1 for intervals in sets)
    scale = problem.delay_cost + min(problem.false_alarm_cost, problem.delay_cost / problem.change_rate) / 2
    at_best = problem.false_alarm_cost * (1 - problem.change_rate) ** step_limit
    if not ends_surely or (at_best > 0.1 * goal.acceptable(scale) and step_limit <= LONG_LIMIT):
        return evaluate_to_limit(problem, sets, step_limit, goal)
    quick, owed_to_limit = _without_limit(problem, sets, step_limit, goal, cells, pieces)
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


def _without_limit(
    problem: Problem, sets: Sequence[Intervals], step_limit: int, goal: Goal, cells: Cells | None, pieces: int
) -> tuple[Score, float]:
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

    result = approximate(problem, cut_at(cells or first_cells(problem, 1000), sets), make_stage, goal, pieces)
    stage, nothing = result.stage, np.zeros_like(result.values)
    most = float((result.values.max(axis=1) + result.errors[:, ABOVE])[continuing(stage.cells, sets)].max(initial=0))
    truncated = _outlasts(step_limit, problem.change_rate, most / step)
    owed, cost = truncated * max(most, alarm), stage.at_start(result.values)
    alarms = _mean(stage, sets, nothing, 1 - stage.beliefs)
    errors, delay = result.start_errors() + owed, (cost - alarm * alarms) / step
    return Score(cost, delay, alarms, truncated, float(errors.max()), error_above=float(errors[ABOVE])), owed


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
