"""The classical detector, and policies with a single threshold on the public belief."""

import functools
from typing import Any

import numpy as np
import scipy

from anticq_gym._support._checks import Floats
from anticq_gym.baselines._tuning import tune
from anticq_gym.model._agents import SignalAgent
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import Solution
from anticq_gym.solvers._optimal_policy import ByContext
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import split_every_bin
from anticq_gym.solvers._pieces._costs import stopping_cost
from anticq_gym.solvers._policy import IntervalPolicy, regions_of
from anticq_gym.solvers._scoring._stopping_sets._cost_stopping_set import cost_of_policy
from anticq_gym.solvers._search._first_cells import first_cells
from anticq_gym.solvers._search._goal import Goal, is_rare
from anticq_gym.solvers._search._iteration import Iteration
from anticq_gym.solvers._solve import optimum, rough_optimum, solve_exactly, vouched
from anticq_gym.tasks._table import as_problem, as_task, fair_step_limit


def classical_detector(problem: Problem | str) -> Solution:
    """The optimum for one who sees the private signals and the physical state.

    Its cost is a lower bound on any policy's, with nudges too. It cannot play the task.
    """
    return vouched(_classical(as_problem(problem)))


def seen_directly(problem: Problem) -> Problem:
    """The problem in which the private signals are public. No nudge could then show more, so it has none."""
    levels = {} if problem._finite_signals is None else {"signal_matrix": problem._finite_signals}
    return problem.replace(agent=SignalAgent(), nudges=(), **levels)


@functools.lru_cache(maxsize=8)
def _classical(problem: Problem) -> Solution:
    goal = Goal.of(seen := seen_directly(problem), None)
    return solve_exactly(seen, goal._replace(aim=min(goal.aim, 1e-5)) if seen.bins > 1 else goal)


def change_blind(problem: Problem | Family | str) -> Any:
    """The classical detector's threshold in each bin, applied to the public belief: an `IntervalPolicy`.

    For a family it is a function that applies each problem's own.
    """
    if isinstance(task := as_task(problem), Family):
        return ByContext(task, _rough_classical_policy)
    return vouched(_classical(task)).policy


def _rough_classical_policy(problem: Problem) -> IntervalPolicy:
    return rough_optimum(seen_directly(problem)).policy


class _ForAnyContext(IntervalPolicy):
    def __call__(self, observations: Any) -> Any:
        return super().__call__(np.asarray(observations)[..., : 2 + len(self.intervals) * (len(self.intervals) > 1)])


def best_threshold(problem: Problem | Family | str) -> IntervalPolicy:
    """The best single threshold on the public belief that a search finds, the same in every bin and problem."""
    if isinstance(task := as_task(problem), Family):
        found = tune("best_threshold", task, lambda _, lanes: scipy.special.logit(lanes["belief"]).clip(-700), 2)
        return _ForAnyContext([[(float(scipy.special.expit(found)), 1.0)]] * task._layout.bins)
    problem = task._ways[0]  # A threshold never nudges.
    solution = vouched(optimum(problem))
    sets = solution.policy.intervals
    if len(sets[0]) == 1 and all(intervals == sets[0] for intervals in sets):
        return solution.policy

    def rule(threshold: float) -> list[list[tuple[float, float]]]:
        return [[(threshold, 1.0)]] * problem.bins

    def cost(threshold: float) -> float:
        regions = list(map(regions_of, rule(threshold)))
        return cost_of_policy(problem, regions, fair_step_limit(problem), Goal(2e-3 * solution.cost)).cost

    edges = np.array([edge for intervals in sets for interval in intervals for edge in interval])
    return IntervalPolicy(rule(min(_shortlist(problem, edges), key=cost)))


def _shortlist(problem: Problem, hints: Floats) -> list[float]:
    """Rank thresholds on one fixed grid: every 16th first, then all those around the best."""
    cells, never_stops = first_cells(problem), [regions_of([])] * problem.bins
    links_per_point = Bellman(problem, cells, never_stops).size / len(cells.low) * problem.bins
    # Above this belief one more step costs more than stopping.
    highest = problem.false_alarm_cost / (problem.false_alarm_cost + problem.delay_cost)
    grid = np.linspace(0, highest, points := int(np.clip(2e5 / links_per_point, 64, 2048)))
    if is_rare(problem):  # The best threshold may then lie at any scale.
        odds = np.geomspace(problem.change_rate, max(highest / (1 - highest), 1), points // 2)
        grid = np.union1d(grid[::2], odds / (1 + odds))
    grid = np.union1d(grid, hints[:: 1 + len(hints) // 64])
    bellman = Bellman(problem, split_every_bin(cells, grid), never_stops)
    iteration, stopping = Iteration(bellman), stopping_cost(problem.false_alarm_cost, bellman.beliefs)
    values, costs = stopping.copy(), {}

    def try_out(indices: Floats) -> None:
        for index in indices.tolist():
            stops = (bellman.cells.low >= grid[index])[:, None]
            allowed = np.where(stops, np.inf, bellman.running), np.where(stops, stopping, np.inf)
            iteration.solve(*allowed, values, 1e-4 * values.max(), budget=2e7)
            costs[index] = bellman.at_start(values)

    try_out(np.union1d(np.arange(0, len(grid), 16), np.flatnonzero(np.isin(grid, hints))))
    near = np.add.outer(sorted(costs, key=costs.__getitem__)[:3], np.arange(-15, 16))
    try_out(np.setdiff1d(np.clip(near, 0, len(grid) - 1), list(costs)))
    return grid[sorted(costs, key=costs.__getitem__)[:3]].tolist()
