import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from support import HARD_IDS, play, problem_of, timer_cost

import anticq_gym
from anticq_gym import Family, baselines
from anticq_gym.solvers import evaluate, optimal_policy, solve

RATES = [0.05, 0.1, 0.2, 0.3, 0.4]
PAIRS = [(problem_of("Ratings", change_rate=rate), [rate, 3]) for rate in RATES]
MINE = Family(PAIRS[:3], PAIRS[3:])


@pytest.mark.parametrize("env_id", HARD_IDS)
def test_the_native_vector_env_matches_single_envs(env_id):
    actions, records = (np.random.default_rng(0).random((60, 3)) < 0.2).astype(int), []
    for mode in ("vector_entry_point", "sync"):
        env = gym.make_vec(env_id, 3, mode, step_limit=6)
        records.append([env.reset(seed=1), *map(env.step, actions)])
    assert data_equivalence(*records)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("env_id", HARD_IDS)
def test_the_contract_holds_on_the_hard_tier(env_id):
    check_env(gym.make(env_id).unwrapped)
    env = gym.make(env_id, render_mode="ansi")
    record = play(env, 50, seed=0)
    assert play(gym.make(EnvSpec.from_json(env.spec.to_json())), 50, seed=0) == record
    assert play(twin := pickle.loads(pickle.dumps(env)), 50) == play(env, 50) and twin.render() == env.render()


def test_the_context_and_the_problem_are_those_of_the_definition():
    env = gym.make("anticq/Crowd2Memory-v1", split="test")
    table = np.arange(1, 257)[:, None] * np.sqrt([2, 3, 5, 7, 11, 13]) % 1
    for seed in range(20):
        observation, problem = env.reset(seed=seed)[0], env.unwrapped.problem
        (u,) = table[np.abs(2 * table - 1 - observation[2:]).max(axis=1) < 1e-6]
        assert not observation[:2].any() and (env.step(0)[0][2:] == observation[2:]).all()
        assert (problem.change_rate, problem.false_alarm_cost) == pytest.approx((0.01 * 5 ** u[4], 10 * 10 ** u[5]))
        assert np.diag(problem.signal_matrix) == pytest.approx(0.95 - 0.2 * u[:2])


def test_the_splits_are_apart_and_drawn_evenly():
    train, test = (
        np.unique(gym.make_vec("anticq/Crowd1-v0", 32_000, **keywords).reset(seed=0)[0][:, 2], return_counts=True)
        for keywords in ({"num_problems": 16}, {"split": "test"})
    )
    assert (len(train[0]), len(test[0])) == (16, 256) and not np.intersect1d(train[0], test[0]).size
    assert np.abs(train[1] - 2000).max() < 4 * 2000**0.5


def test_a_users_family_is_registered_and_scored_on_unseen_problems():
    anticq_gym.register("lab/Mine-v0", MINE)
    costs = [solve(problem).cost for problem, _ in PAIRS]
    for env, own in (("lab/Mine-v0", slice(3, None)), (gym.make("lab/Mine-v0"), slice(3))):
        result = evaluate(lambda seen: seen[:, 0] >= 0, env)
        assert result.exact and result.regret == pytest.approx(22.5 - np.mean(costs[own]), abs=1e-3)
        assert result.problem_regrets == pytest.approx([22.5 / cost - 1 for cost in costs[own]], rel=1e-3)
    assert evaluate(optimal_policy("lab/MineMemory-v0"), "lab/MineMemory-v0", episodes=200).regret < 1e-4
    result = evaluate(baselines.timer(MINE), "lab/MineMemory-v0", episodes=4000)
    best = np.mean([min(timer_cost(problem, steps) for steps in range(50)) for problem, _ in PAIRS[3:]])
    assert result.cost == pytest.approx(best, abs=min(2 * result.error, 0.03 * best))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Family(PAIRS, []), "test must be"),
        (lambda: Family(PAIRS, [(PAIRS[0][0], [1])]), "same length"),
        (lambda: Family(PAIRS, [(problem_of("Accommodation"), [1, 2])]), "cannot share an env"),
        (lambda: Family(PAIRS, [(PAIRS[0][0], [np.nan, 2])]), "contexts of test"),
        (lambda: gym.make("anticq/Betting-v0", split="test"), "for families"),
        (lambda: gym.make("anticq/Crowd1-v0", split="valid"), "split"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
