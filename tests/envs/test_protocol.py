"""The envs and the solver against the plain-Python protocol."""

import random

import gymnasium as gym
import numpy as np
import pytest
from support import TASKS, play_many, problem_of, slow_but
from support.protocol import World

from anticq_gym.solvers import evaluate, solve

VARIANTS = [(task, {}) for task in TASKS] + [
    ("Classical", {"signal_shift": -1.5}),
    ("Accommodation", {"signal_shift": 1.5, "signal_levels": 5}),
    ("Ratings", {"initial_belief": "uniform"}),
]


def assert_calibrated(beliefs, changed):
    for chosen in (beliefs < 0.1, (beliefs >= 0.1) & (beliefs < 0.7), beliefs >= 0.7):
        spread = np.sqrt((beliefs * (1 - beliefs))[chosen].sum())
        assert abs((changed - beliefs)[chosen].sum()) <= 4 * spread + 1e-3


@pytest.mark.parametrize("task", slow_but(["Betting"], TASKS))
def test_the_plain_simulation_costs_what_the_solver_says(task):
    problem, draw = problem_of(task), random.Random(0)
    solution, world = solve(problem), World(problem)
    sets = [solution.stopping_set(bin) for bin in range(problem.bins)]

    def stops(belief, bin):
        return any(low <= belief <= high for low, high in sets[bin])

    count = 1500 if task == "TeamAwareness" else 4000
    costs, beliefs, changed = np.array([world.episode(stops, draw) for _ in range(count)]).T
    assert costs.mean() == pytest.approx(solution.cost, abs=3.5 * costs.std() / count**0.5)
    assert_calibrated(beliefs, changed)


@pytest.mark.parametrize("reward", slow_but(["realized"], ["expected", "realized"]))
@pytest.mark.parametrize(("task", "changes"), VARIANTS)
def test_the_env_costs_what_the_solver_says(task, changes, reward):
    env = gym.make_vec(f"anticq/{task}-v0", 2000, reward=reward, **changes)
    problem, solution = env.problem, solve(env.problem, tolerance=5e-3)
    costs, _, delays, false_alarms = play_many(env, solution.policy, 20)
    reported = problem.delay_cost * delays + problem.false_alarm_cost * false_alarms
    assert costs.mean() == pytest.approx(solution.cost, abs=3.5 * costs.std() / 200)
    assert np.allclose(costs, reported) == (reward == "realized")


@pytest.mark.parametrize(("task", "changes"), VARIANTS)
def test_the_belief_is_calibrated(task, changes):
    env = gym.make_vec(f"anticq/{task}-v0", 50_000, step_limit=15, **changes)
    env.reset(seed=1)
    for _ in range(15):
        observations, _, _, _, info = env.step(np.zeros(50_000, int))
    beliefs = observations[:, 0].astype(float)
    assert_calibrated(beliefs, ~info["false_alarm"])
    with np.errstate(divide="ignore"):
        exact = env._lanes["belief"]
        assert observations[:, 1] == pytest.approx(np.clip(np.log(exact / (1 - exact)) / 10, -1, 1), abs=1e-7)


@pytest.mark.parametrize("task", TASKS)
def test_the_memory_observations_give_the_belief(task):
    seeing, remembering = gym.make(f"anticq/{task}-v0"), gym.make(f"anticq/{task}Memory-v1")
    world = World(seeing.unwrapped.problem)
    for seed in range(10):
        seeing.reset(seed=seed)
        assert not remembering.reset(seed=seed)[0].any()
        belief, bin = 0.0, world.problem.initial_bin
        for _ in range(40):
            event = world.read(remembering.step(0)[0])
            belief, bin = world.update(belief, bin, *event), event[0]
            assert seeing.step(0)[0][0] == pytest.approx(belief, abs=1e-6)


class BayesFilter:
    def __init__(self, problem):
        self.world, solution = World(problem), solve(problem)
        self.sets = [solution.stopping_set(bin) for bin in range(problem.bins)]

    def predict(self, observations, state, episode_start, deterministic):
        state = list(state or [None] * len(observations))
        for lane, observation in enumerate(observations):
            if episode_start[lane]:
                state[lane] = 0.0, self.world.problem.initial_bin
            else:
                event = self.world.read(observation)
                state[lane] = self.world.update(*state[lane], *event), event[0]
        return [any(low <= belief <= high for low, high in self.sets[bin]) for belief, bin in state], state


@pytest.mark.parametrize("task", slow_but(["Betting"], TASKS))
def test_a_bayes_filter_reaches_the_optimum_on_the_memory_task(task):
    assert evaluate(BayesFilter(problem_of(task)), f"anticq/{task}Memory-v1", episodes=150).regret < 1e-6
