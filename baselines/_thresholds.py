"""The classical detector, and policies with a single threshold on the public belief."""

import functools
from typing import Any

import numpy as np
import scipy

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.baselines._recursions import LOG_OF_ZERO
from anticq_gym.baselines._tasks import copies_for
from anticq_gym.baselines._tuning import tune
from anticq_gym.envs._setup import BELIEF_COLUMNS
from anticq_gym.model._agents import SignalAgent
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import Solution
from anticq_gym.solvers._optimal_policy import ByContext
from anticq_gym.solvers._pieces._bellman import Bellman, stopping_cost
from anticq_gym.solvers._pieces._cells import split_every_bin
from anticq_gym.solvers._policy import IntervalPolicy, regions_of
from anticq_gym.solvers._policy_cost._cost_stopping_set import cost_of_policy
from anticq_gym.solvers._search._first_cells import first_cells
from anticq_gym.solvers._search._goal import Goal, is_rare
from anticq_gym.solvers._search._iteration import Iteration
from anticq_gym.solvers._solve import optimum, rough_optimum, solve_exactly, vouched
from anticq_gym.tasks._table import as_problem, as_task, fair_step_limit

CLASSICAL_WIDTH = 1e-5
"""With several bins, the classical detector is solved to this width. It is finer than the default, and still quick."""

# The search for the best threshold ranks many roughly, and then costs a few finalists with bounds.
RANKING_LINKS, FEWEST_THRESHOLDS, MOST_THRESHOLDS = 2e5, 64, 2048
"""As many thresholds are ranked as make this many links between cells. More find a narrower dip, and take longer."""
STRIDE = 16
"""The first sample takes one threshold in so many."""
RANKING_ACCURACY, RANKING_WORK = 1e-4, 2e7
"""Each is solved to this share of the largest value, within this much work."""
FINALISTS, FINAL_ACCURACY = 3, 2e-3
"""So many are costed to this share of the optimal cost."""


def classical_detector(problem: Problem | str) -> Solution:
    """The optimum for one who sees the private signals and the physical state.

    Its cost is a lower bound on any policy's, with nudges too. It cannot play the task. Where there are streams, it
    is that of one.
    """
    return vouched(_classical(as_problem(problem)))


def seen_directly(problem: Problem) -> Problem:
    """The problem in which the private signals are public. No nudge could then show more, so it has none."""
    levels = {} if problem._finite_signals is None else {"signal_matrix": problem._finite_signals}
    return problem.replace(agent=SignalAgent(), nudges=(), **levels)


@functools.lru_cache(maxsize=8)
def _classical(problem: Problem) -> Solution:
    goal = Goal.of(seen := seen_directly(problem), None)
    return solve_exactly(seen, goal._replace(aim=min(goal.aim, CLASSICAL_WIDTH)) if seen.bins > 1 else goal)


def change_blind(problem: Problem | Family | str) -> Any:
    """The classical detector's threshold in each bin, applied to the public belief: an `IntervalPolicy`.

    For a family it is a function that applies each problem's own.
    """
    if isinstance(task := as_task(problem), Family):
        return ByContext(task, _rough_classical_policy)
    return copies_for(problem, vouched(_classical(task)).policy, "belief")


def _rough_classical_policy(problem: Problem) -> IntervalPolicy:
    return rough_optimum(seen_directly(problem)).policy


class _ForAnyContext(IntervalPolicy):
    """One policy for all problems of a family, which drops the context from the observations."""

    def __call__(self, observations: Any) -> Any:
        bin_columns = len(self.regions) if len(self.regions) > 1 else 0
        return super().__call__(np.asarray(observations)[..., : BELIEF_COLUMNS + bin_columns])


def best_threshold(problem: Problem | Family | str) -> IntervalPolicy:
    """The best single threshold on the public belief that a search finds, the same in every bin and problem."""
    if isinstance(task := as_task(problem), Family):
        log_odds = tune("best_threshold", task, _log_odds_of_belief)
        return _ForAnyContext([[(float(scipy.special.expit(log_odds)), 1.0)]] * task._layout.bins)
    return copies_for(problem, _best_threshold(task._ways[0]), "belief")  # A threshold never nudges.


def _best_threshold(problem: Problem) -> IntervalPolicy:
    solution = vouched(optimum(problem))
    sets = solution.policy.intervals
    if len(sets[0]) == 1 and all(intervals == sets[0] for intervals in sets):
        return solution.policy

    def cost(policy: IntervalPolicy) -> float:
        goal = Goal(FINAL_ACCURACY * solution.cost)
        return cost_of_policy(problem, policy.regions, fair_step_limit(problem), goal).cost

    edges = np.array([edge for intervals in sets for interval in intervals for edge in interval])
    finalists = [IntervalPolicy([[(threshold, 1.0)]] * problem.bins) for threshold in _shortlist(problem, edges)]
    return min(finalists, key=cost)


def _log_odds_of_belief(observations: Any, lanes: Any) -> Floats:
    """Finite at a belief of 0, so that the threshold which stops at once is reached."""
    return np.asarray(np.maximum(scipy.special.logit(lanes["belief"]), LOG_OF_ZERO))


def _thresholds_to_try(problem: Problem, optimal_edges: Floats) -> Floats:
    cells, never_stops = first_cells(problem), [regions_of([])] * problem.bins
    links_per_threshold = Bellman(problem, cells, never_stops).size / len(cells.low) * problem.bins
    count = int(np.clip(RANKING_LINKS / links_per_threshold, FEWEST_THRESHOLDS, MOST_THRESHOLDS))
    highest_odds = problem.false_alarm_cost / problem.delay_cost  # Above them, one more step costs more than stopping.
    thresholds = np.linspace(0, highest_odds / (1 + highest_odds), count)
    if is_rare(problem):  # The best threshold may then lie at any scale.
        odds = np.geomspace(problem.change_rate, max(highest_odds, 1), count // 2)
        thresholds = np.union1d(thresholds[::2], odds / (1 + odds))
    return np.union1d(thresholds, optimal_edges[:: 1 + len(optimal_edges) // FEWEST_THRESHOLDS])


def _shortlist(problem: Problem, optimal_edges: Floats) -> list[float]:
    """Rank thresholds roughly, all on the same cells: first a sample, and then all that lie around its best."""
    thresholds = _thresholds_to_try(problem, optimal_edges)
    bellman = Bellman(problem, split_every_bin(first_cells(problem), thresholds), [regions_of([])] * problem.bins)
    iteration, stopping = Iteration(bellman), stopping_cost(problem.false_alarm_cost, bellman.beliefs)
    values = stopping.copy()  # Each threshold starts from the values of the one before.
    costs: dict[int, float] = {}

    def best_after_trying(indices: Integers) -> list[int]:
        for index in indices.tolist():
            stops = (bellman.cells.low >= thresholds[index])[:, None]
            allowed = np.where(stops, np.inf, bellman.running), np.where(stops, stopping, np.inf)
            iteration.solve(*allowed, values, RANKING_ACCURACY * values.max(), RANKING_WORK)
            costs[index] = bellman.at_start(values)
        return sorted(costs, key=costs.__getitem__)[:FINALISTS]

    sample = np.union1d(np.arange(0, len(thresholds), STRIDE), np.flatnonzero(np.isin(thresholds, optimal_edges)))
    around = np.add.outer(best_after_trying(sample), np.arange(1 - STRIDE, STRIDE))
    return thresholds[best_after_trying(np.setdiff1d(np.clip(around, 0, len(thresholds) - 1), sample))].tolist()
