"""A planner with random private states needs nothing of its own from the log tools, the detector or the baselines."""

import numpy as np
import pytest
from support import problem_of

from anticq_gym import PlanningAgent, baselines
from anticq_gym.envs import DetectionEnv
from anticq_gym.logs import detect, fit, log_likelihood, simulate_log
from anticq_gym.solvers import Detector, evaluate, solve, tradeoff_curve


def reward(now, here, later, state, action, changed):
    """Insuring costs a little, and not insuring costs much after the change, above all in the exposed state 1."""
    return (1 if later == now else 0.6) * (-0.5 if action else -changed * (1 + 2 * state))


PLANNER = PlanningAgent([[[0.6, 0.4], [0.3, 0.7]], [[0.8, 0.2], [0.5, 0.5]]], reward, horizon=3)
PROBLEM = problem_of("Classical", agent=PLANNER, false_alarm_cost=10)


def test_its_log_is_weighed_fitted_and_watched():
    assert any(0 < chance < 1 for row in PLANNER.chances for chance in row)
    log = simulate_log(slipping := PROBLEM.replace(lapse=0.2), episodes=40, steps=40)
    result = fit(PROBLEM.replace(lapse=0.05), log, ["lapse"], effort=0.1)
    low, high = result.intervals["lapse"]
    assert low < 0.2 < high < low + 0.1 and result.log_likelihood > log_likelihood(slipping, log) - 0.5
    assert not detect(slipping, log, false_alarm_rate=0.2, calibrate=log).warnings


@pytest.mark.slow
def test_a_rate_the_tradeoff_curve_and_the_baselines_agree_with_the_optimum():
    optimal, (rates, delays) = solve(PROBLEM).cost, tradeoff_curve(PROBLEM, points=6)
    assert (PROBLEM.delay_cost * delays + 10 * rates).min() == pytest.approx(optimal, rel=5e-3)
    rated = evaluate(Detector(PROBLEM, false_alarm_rate=0.1)._policy, PROBLEM)
    assert 0.05 < rated.false_alarm_rate <= 0.1001 and rated.cost >= optimal - 1e-4
    assert rated.delay <= 1.01 * delays[np.searchsorted(rates, 0.1) - 1]
    cusum = evaluate(baselines.cusum(PROBLEM), DetectionEnv(PROBLEM, observation="memory"), episodes=500)
    assert baselines.classical_detector(PROBLEM).cost < optimal <= cusum.cost < baselines.timer(PROBLEM).cost
