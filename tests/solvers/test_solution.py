import gymnasium as gym
import numpy as np
import pytest
from support import TASKS, problem_of
from support.protocol import World

from anticq_gym import FunctionAgent, baselines
from anticq_gym.solvers import evaluate, solve, tradeoff_curve


@pytest.mark.parametrize("task", TASKS)
def test_the_value_meets_an_independent_bellman_equation(task):
    problem = problem_of(task)
    solution, world, random = solve(problem), World(problem), np.random.default_rng(0)
    slack = {"TeamAwareness": 2e-4, "Accommodation": 1e-5, "MarketShock": 1e-5}.get(task, 1e-9)
    for belief, bin in zip(random.random(200), random.integers(problem.bins, size=200), strict=True):
        ahead = sum(chance * solution.value(*node) for node, chance in world.outcomes(belief, bin).items())
        q = [problem.delay_cost * belief + ahead, problem.false_alarm_cost * (1 - belief)]
        assert solution.q(belief, bin=bin) == pytest.approx(q, abs=slack)
        assert solution.value(belief, bin=bin) == pytest.approx(min(q), abs=slack)


def test_a_jump_is_located_to_the_float_at_which_the_env_changes():
    solution = solve("Betting")
    edge = solution.stopping_set()[0][0]
    below = float(np.nextafter(edge, 0))
    assert solution.value(edge) - solution.value(below) > 2

    def next_beliefs(start):
        env = gym.make_vec("anticq/Betting-v0", 200, initial_belief=start)
        env.reset(seed=0)
        return set(env.step(np.zeros(200, int))[0][:, 0].tolist())

    assert (len(next_beliefs(below)), len(next_beliefs(edge))) == (2, 1)


@pytest.mark.parametrize(
    "agent",
    [
        {"reward_matrix": [[1, 0], [0, 1]]},
        {"reward_matrix": [[0, 1], [1, 0]]},
        {"agent": FunctionAgent(lambda belief: belief > 0.5)},
        {"agent": FunctionAgent(lambda belief: belief >= 0.5)},
    ],
)
def test_the_env_and_the_solver_break_an_agents_tie_alike(agent):
    # From belief 0, the first signal gives a private belief of exactly one half.
    tied = {
        "change_rate": 0.25,
        "signal_matrix": [[0.25, 0.75], [0.75, 0.25]],
        "false_alarm_cost": 8,
        **agent,
    }
    env = gym.make_vec("anticq/Ratings-v0", 4000, **tied)
    solution = solve(env.problem)
    env.reset(seed=0)
    beliefs = env.step(np.zeros(4000, int))[0][:, 0]
    assert solution.value(beliefs).mean() == pytest.approx(solution.cost, abs=0.03)
    assert evaluate(solution.policy, env).regret == pytest.approx(0, abs=1e-7)


def test_shapes_and_errors():
    solution = solve("TeamAwareness", tolerance=0.01)
    assert isinstance(solution.value(0.3), float)
    assert solution.value(np.full((2, 3), 0.3), bin=[0, 1, 3]).shape == (2, 3)
    assert solution.q([0.1, 0.2]).shape == (2, 2)
    assert solution.value(0) == pytest.approx(solution.cost, abs=1e-4)
    for belief in (np.nan, -0.1, [0.5, 2]):
        with pytest.raises(ValueError, match=r"belief must lie in \[0, 1\]"):
            solution.value(belief)
    for call in (lambda: solution.value(0.5, bin=4), lambda: solution.stopping_set(bin=-1)):
        with pytest.raises(ValueError, match="bin must be an integer from 0 to 3"):
            call()
    with pytest.raises(ValueError, match="tolerance"):
        solve("Betting", tolerance=0)


def test_a_uniform_start_costs_the_mean_value():
    solution = solve(problem_of("Ratings", initial_belief="uniform"))
    assert solution.cost == pytest.approx(solution.value((np.arange(10**6) + 0.5) / 10**6).mean(), abs=1e-4)
    assert evaluate(solution.policy, solution.problem).regret == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("task", ["Ratings", "MarketShock"])
def test_the_tradeoff_curve_is_convex_and_touches_the_optimum(task):
    problem = problem_of(task)
    rates, delays = tradeoff_curve(problem)
    assert (rates[-1], delays[-1]) == (1, 0)
    assert (np.diff(np.diff(delays) / np.diff(rates)) > -1e-3).all()
    assert (delays + problem.false_alarm_cost * rates).min() == pytest.approx(solve(problem).cost, abs=1e-3)
    timer = baselines.timer(problem)
    assert timer.delay > np.interp(timer.false_alarm_rate, rates, delays)
