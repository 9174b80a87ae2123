import random as plain_random

import gymnasium as gym
import numpy as np
import pytest
from support import paper_agents, problem_of
from support.brackets import tree_bracket
from support.protocol import world_of
from support.random_problems import random_population

from anticq_gym import DepositAgent, Population, Problem, SignalAgent, ThresholdAgent, baselines
from anticq_gym.solvers import evaluate, solve

MIXED = Population([ThresholdAgent([0.5], [0, 1]), SignalAgent()], shares=[0.7, 0.3], lapse=0.05)


def test_the_reference_populations():
    assert solve(problem_of("Betting", lapse=0.1)).cost == pytest.approx(3.633336, abs=1e-6)
    mixed = problem_of("Betting", agent=MIXED, signal_matrix=[[0.9, 0.1], [0.1, 0.9]])
    assert solve(mixed).cost == pytest.approx(3.016525, abs=1e-6)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_the_solver_agrees_with_a_separate_tree_and_simulator(seed):
    problem = random_population(seed)
    solution, (least, most) = solve(problem, tolerance=1e-4), tree_bracket(problem, depth=40)
    assert least - 1e-9 <= solution.bounds[1] and solution.bounds[0] <= most + 1e-9
    world, draw, sets = world_of(problem), plain_random.Random(seed), solution.stopping_set()
    costs = [world.episode(lambda at, bin: any(a <= at <= b for a, b in sets), draw)[0] for _ in range(1500)]
    assert np.mean(costs) == pytest.approx(solution.cost, abs=3.7 * np.std(costs) / 1500**0.5 + 1e-4)

    env = gym.make_vec("anticq/Betting-v0", 20_000, problem=problem, reward="terminal")
    seen, paid, running = env.reset(seed=seed)[0], np.zeros(20_000), np.ones(20_000, bool)
    while running.any():
        seen, rewards, ended, _, _ = env.step(solution.policy(seen))
        paid, running = paid - rewards * running, running & ~ended
    assert paid.mean() == pytest.approx(solution.cost, abs=3.7 * paid.std() / 20_000**0.5 + 1e-4)


def test_the_ends_of_the_ranges():
    alone, timer = solve("Ratings").cost, baselines.timer("Ratings").cost
    agent = problem_of("Ratings").agent
    assert solve(problem_of("Ratings", lapse=1)).cost == pytest.approx(timer)
    for same in (Population([agent] * 3), Population([agent, SignalAgent()], [1, 0])):
        assert solve(problem_of("Ratings", agent=same)).cost == pytest.approx(alone)


@pytest.mark.filterwarnings("ignore:.*Both are equilibria")
def test_a_mix_with_a_users_own_agent_survives_a_file_and_a_picture():
    mix = Population([DepositAgent(0.2), paper_agents.deposit(0.05, first_actions=[0, 1])], lapse=0.1)
    problem = problem_of("Accommodation", agent=mix)
    assert Problem.from_toml(problem.to_toml()) == problem
    env = gym.make("anticq/AccommodationMemory-v1", agent=mix, render_mode="rgb_array")
    env.reset(seed=0), env.step(0)
    assert env.render().std() > 0
    assert evaluate(baselines.cusum(problem), env, episodes=500).regret > 0


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: problem_of("Betting", agent=Population([DepositAgent(0.2), SignalAgent()])), "DepositAgent.*SignalA"),
        (lambda: problem_of("MarketShock", agent=MIXED), "real number"),
        (lambda: Population([MIXED]), "member of another"),
        (lambda: Population([SignalAgent()], [0.5]), "shares"),
        (lambda: Population([SignalAgent()], lapse=2), "lapse"),
        (lambda: ThresholdAgent([0.6, 0.4], [0, 1, 0]), "switch_points"),
        (lambda: ThresholdAgent([0.5], [0]), "actions"),
    ],
)
def test_a_mix_without_a_meaning_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
