"""For problems with nudges: the best policies that always continue in the same way.

They show what it is worth to choose among the ways by the belief.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym.baselines._tasks import training_setup, typical
from anticq_gym.model._family import Family
from anticq_gym.model._nudge import STOP, action_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._optimal_policy import ByContext, MemoryPolicy
from anticq_gym.solvers._policy import IntervalPolicy
from anticq_gym.solvers._solution import Solution
from anticq_gym.solvers._solve import optimum, rough_optimum, vouched
from anticq_gym.tasks._table import as_task

Solver = Callable[[Problem], Solution]


class OneWay:
    """A policy that plays a task's belief ID and its Memory ID alike.

    It tells them apart by the length of an observation, since with nudges a Memory observation is the longer.
    """

    _one_stream = True

    def __init__(self, task: Problem | Family, policy_of: Callable[[Problem], IntervalPolicy]) -> None:
        self._task, self._policy_of = task, policy_of
        self._of_belief = ByContext(task, policy_of) if isinstance(task, Family) else policy_of(task)
        self._belief_columns = len(training_setup(task).replace(observation="belief").bounds[0])

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Any]:
        if np.shape(observation)[-1:] == (self._belief_columns,):
            return self._of_belief(observation), None
        return self._of_events.predict(observation, state, episode_start, deterministic)

    @functools.cached_property
    def _of_events(self) -> MemoryPolicy:
        return MemoryPolicy(self._task, self._policy_of)


def never_nudge(problem: Problem | Family | str) -> OneWay:
    """The optimum among the policies that only wait or stop. It plays belief and Memory tasks alike."""
    return _one_way("never_nudge", as_task(problem), may_nudge=False)


def best_fixed_way(problem: Problem | Family | str) -> OneWay:
    """The optimum among the policies that use one and the same nudge at every step, or else never nudge.

    It plays belief and Memory tasks alike. In a family, each problem has its own best way.
    """
    return _one_way("best_fixed_way", as_task(problem), may_nudge=True)


def _one_way(name: str, task: Problem | Family, may_nudge: bool) -> OneWay:
    if not (nudges := typical(task).nudges):
        raise ValueError(f"{name} is for problems with nudges. Without any, it is the optimum: use optimal_policy")
    solver = rough_optimum if isinstance(task, Family) else optimum
    return OneWay(task, functools.partial(_best_policy, ways=1 + len(nudges) if may_nudge else 1, solver=solver))


def _best_policy(problem: Problem, ways: int, solver: Solver) -> IntervalPolicy:
    """The best that keeps to one of the first `ways` ways."""
    found = [_always(problem, way, solver) for way in range(ways)]
    return min(found, key=lambda cost_and_policy: cost_and_policy[0])[1]


def _always(problem: Problem, way: int, solver: Solver) -> tuple[float, IntervalPolicy]:
    """The least cost of always continuing in one way, and the policy that has it.

    A price on every step can be moved into the other two costs, which leaves a problem without nudges. After the change
    it adds to the delay cost. Before it, each step brings the change with the chance `change_rate`, so the mean number
    of such steps is the chance that the change comes during the episode, over that rate. That chance is the chance of
    no change at the start, less that of a false alarm.
    """
    price = problem._way_costs[way]
    price_until_change = price / problem.change_rate
    unchanged = 0.5 if isinstance(problem.initial_belief, str) else 1 - problem.initial_belief
    if price_until_change >= problem.false_alarm_cost:
        return problem.false_alarm_cost * unchanged, IntervalPolicy([[(0.0, 1.0)]] * problem.bins)  # It stops at once.
    costs = {
        "delay_cost": problem.delay_cost + price,
        "false_alarm_cost": problem.false_alarm_cost - price_until_change,
    }
    solution = vouched(solver(problem._ways[way].replace(**costs)))
    regions = [
        [(low, high, STOP if action == STOP else action_of(way)) for low, high, action in solution.regions(bin)]
        for bin in range(problem.bins)
    ]
    return solution.cost + price_until_change * unchanged, IntervalPolicy.from_regions(regions)
