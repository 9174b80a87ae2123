"""The three ladders, against values that were computed apart from this package."""

import gymnasium as gym
import numpy as np
import pytest
from support import ALL_IDS, problem_of

from anticq_gym import baselines
from anticq_gym.solvers import evaluate, optimal_policy, solve
from anticq_gym.solvers._solve import optimum

RUNGS = {
    "Whisper1": (13.129142, 1e-6, 34.3075, [(0.9049, 1)]),
    "Whisper2": (36.658949, 1e-6, 91.1695, [(0.9248, 1)]),
    "Whisper3": (113.321848, 1e-6, 219.1723, [(0.9074, 1)]),
    "Contrarian1": (4.57613, 1e-5, 34.3075, [(0.9417, 0.9599), (0.9704, 1)]),
    "Contrarian2": (8.8979, 1e-4, 34.3075, [(0.8236, 0.8747), (0.9598, 1)]),
    "Contrarian3": (10.1525, 1e-4, 34.3075, [(0.8554, 0.8616), (0.9338, 1)]),
}


@pytest.mark.parametrize("task", RUNGS)
def test_a_rung(task):
    (cost, unit, timer, stops), solution = RUNGS[task], optimum(problem_of(task))
    assert solution.cost == pytest.approx(cost, abs=unit, rel=0) and solution.converged
    np.testing.assert_allclose(solution.stopping_set(), stops, atol=1e-4)
    assert baselines.timer(task).cost == pytest.approx(timer, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("task", "cost"), [("Crowd1", 10.213), ("Crowd2", 11.838)])
def test_a_family(task, cost):
    problems = [problem for problem, _ in gym.make(f"anticq/{task}-v0").unwrapped.family.test]
    assert [solve(each, tolerance=1e-5).cost for each in problems[:2]] == pytest.approx([24.5450, 5.0012], abs=1e-4)
    assert np.mean([baselines.timer(each).cost for each in problems]) == pytest.approx(25.533, abs=1e-3)
    result = evaluate(optimal_policy(task), task)
    assert result.exact and len(result.problem_regrets) == 256
    assert result.cost == pytest.approx(cost, abs=1e-3) and abs(result.regret) <= result.error < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("env_id", [env_id for env_id in ALL_IDS if "Memory" in env_id])
def test_every_memory_task_can_be_solved_from_its_observations(env_id):
    assert abs(evaluate(optimal_policy(env_id), env_id, episodes=300).relative_regret) < 1e-5


@pytest.mark.slow
def test_a_longer_window_of_events_helps_where_memory_matters():
    regrets = [
        evaluate(baselines.last_events("Whisper1", k), "Whisper1Memory", episodes=3000).relative_regret
        for k in (1, 3, 8)
    ]
    assert regrets[0] > regrets[1] > regrets[2] > 0.05
    assert evaluate(baselines.last_events("Betting", 3), "BettingMemory", episodes=3000).relative_regret < 0.02
