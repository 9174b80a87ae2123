"""The classical detector, and policies with a single threshold on the public belief."""

import functools
from typing import Any

import numpy as np
import scipy

from anticq_gym._support._checks import Floats
from anticq_gym.baselines._recursions import LOG_OF_ZERO, tune
from anticq_gym.baselines._tasks import copies_for
from anticq_gym.envs._setup import BELIEF_COLUMNS
from anticq_gym.model._agents import SignalAgent
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import Solution
from anticq_gym.solvers._optimal_policy import ByContext
from anticq_gym.solvers._policy import IntervalPolicy
from anticq_gym.solvers._policy_cost import cost_of_policy
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._solve import optimum, rough_optimum, solve_exactly, vouched
from anticq_gym.tasks._table import as_problem, as_task, fair_step_limit

CLASSICAL_WIDTH = 1e-5
"""With several bins, the classical detector is solved to this width. It is finer than the default, and still quick."""

SCANNED, HALVINGS = 9, 4
"""The search tries so many even thresholds and up to so many edges of the optimum's, and then narrows in."""
SCAN_ACCURACY = 2e-3
"""Each is costed to this share of the optimal cost."""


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
    """Scan the beliefs at which the optimum begins to stop, and those between. Then halve the gaps around the best."""
    solution = vouched(optimum(problem))
    sets = solution.policy.intervals
    if len(sets[0]) == 1 and all(intervals == sets[0] for intervals in sets):
        return solution.policy

    def policy(threshold: float) -> IntervalPolicy:
        return IntervalPolicy([[(float(threshold), 1.0)]] * problem.bins)

    @functools.cache
    def cost(threshold: float) -> float:
        goal = Goal(SCAN_ACCURACY * solution.cost)
        return cost_of_policy(problem, policy(threshold).regions, fair_step_limit(problem), goal).cost

    edges = np.unique([low for intervals in sets for low, _ in intervals])
    thresholds = np.union1d(np.linspace(edges[0], edges[-1], SCANNED), edges[:: 1 + len(edges) // SCANNED])
    for _ in range(HALVINGS):
        best = int(np.argmin([cost(threshold) for threshold in thresholds]))
        around = thresholds[max(best - 1, 0) : best + 2]
        thresholds = np.union1d(around, (around[:-1] + around[1:]) / 2)
    return policy(min(thresholds, key=cost))


def _log_odds_of_belief(observations: Any, lanes: Any) -> Floats:
    """Finite at a belief of 0, so that the threshold which stops at once is reached."""
    return np.asarray(np.maximum(scipy.special.logit(lanes["belief"]), LOG_OF_ZERO))
