"""TEMPORARY: delete this file once tests/baselines/test_baselines.py calls `cost_of_policy` itself."""

from typing import Any

from anticq_gym.solvers._policy_cost._cost_stopping_set import cost_of_policy
from anticq_gym.solvers._search._goal import Goal


def estimate_policy(problem: Any, regions: Any, prices: Any, share: float) -> Any:
    return cost_of_policy(problem, regions, 1000, Goal(1e-5))
