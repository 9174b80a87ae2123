"""A score is right, or it is refused: policies and envs that are not what they seem."""

import gymnasium as gym
import numpy as np
import pytest
from support import plain_loop, problem_of
from support.protocol import World

from anticq_gym.solvers import AccuracyWarning, evaluate, solve

BETTING = "anticq/Betting-v0"


def best(observations):
    return observations[:, 0] > 0.449


def cost_with_slips(problem, chance, depth=400):
    """Of the optimal rule if it also stops by chance, by following every belief that it can reach."""
    world, sets, layer, cost = World(problem), solve(problem).stopping_set(), {0.0: 1.0}, 0.0
    for _ in range(depth):
        later = {}
        for belief, mass in layer.items():
            stops = 1.0 if any(low <= belief <= high for low, high in sets) else chance
            cost += mass * (stops * problem.false_alarm_cost * (1 - belief) + (1 - stops) * problem.delay_cost * belief)
            for (child, _), share in world.outcomes(belief, 0).items() if stops < 1 else ():
                later[round(child, 12)] = later.get(round(child, 12), 0) + mass * (1 - stops) * share
        layer = {belief: mass for belief, mass in later.items() if mass > 1e-10}
    return cost


def test_intervals_hold_when_a_batch_shares_one_coin():
    truth, results = cost_with_slips(problem_of("Betting"), 0.05), []
    for seed in range(30):
        coin = np.random.default_rng(seed)
        results.append(evaluate(lambda seen, coin=coin: best(seen) | (coin.random() < 0.05), BETTING, episodes=600))
    assert truth == pytest.approx(6.15, abs=0.05) and not any(result.exact for result in results)
    assert sum(abs(result.cost - truth) <= result.error for result in results) >= 27
    assert np.mean([result.error for result in results]) < 4 * np.std([result.cost for result in results])


def test_a_coin_that_seldom_falls_is_never_exact():
    coin = np.random.default_rng(0)
    assert not evaluate(lambda seen: best(seen) | (coin.random() < 1e-7), BETTING, episodes=100).exact


def test_intervals_hold_when_mistakes_are_rare_and_costly():
    problem = problem_of("Classical", false_alarm_cost=1000)
    solution, held = solve(problem), 0
    truth = 0.999 * solution.cost + 0.001 * 1000
    for seed in range(12):
        coins = np.random.default_rng(seed)

        def hasty(seen, coins=coins):
            return solution.policy(seen) | ((seen[:, 0] == 0) & (coins.random(len(seen)) < 0.001))

        result = evaluate(hasty, problem, episodes=300, seed=seed)
        held += abs(result.cost - truth) <= result.error
    assert held >= 11


class WithReward(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-1e4, 1e4, (env.observation_space.shape[0] + 1,))

    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        return np.append(observation, np.float32(0)), info

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return np.append(observation, np.float32(reward)), reward, *rest


def test_a_policy_that_sees_the_change_in_its_rewards_is_refused():
    with pytest.raises(ValueError, match='reward="terminal"'):
        evaluate(lambda seen: seen[:, -1] < 0, WithReward(gym.make("anticq/RatingsMemory-v0", reward="realized")))


def test_a_policy_that_reads_a_terminal_reward_is_scored():
    def rule(seen):
        return (seen[..., -1] < 0) | (seen[..., 0] > 0.449)

    result = evaluate(rule, WithReward(gym.make(BETTING, reward="terminal")), episodes=300)
    assert result.regret == pytest.approx(0, abs=1e-9) and not result.exact


def test_a_wrapper_that_blinds_the_policy_is_honoured():
    env = gym.wrappers.TransformObservation(gym.make(BETTING, max_episode_steps=400), np.zeros_like, None)
    result = evaluate(best, env, episodes=50)
    assert result.cost == pytest.approx(380, abs=2 * result.error) and result.error < 40


def test_a_time_limit_around_the_env_is_honoured():
    with pytest.warns(AccuracyWarning, match="step limit of 5"):
        assert evaluate(best, gym.wrappers.TimeLimit(gym.make(BETTING), 5)).cost == pytest.approx(7.97, abs=0.01)


def test_an_unknown_vector_wrapper_is_refused():
    env = gym.wrappers.vector.TransformObservation(gym.make_vec(BETTING, 2), np.zeros_like)
    with pytest.raises(ValueError, match="TransformObservation"):
        evaluate(best, env)


class OnlyPredict:
    def predict(self, x):
        return best(x)


@pytest.mark.parametrize("policy", [lambda seen: best(seen)[:, None], OnlyPredict(), lambda seen: best(seen).tolist()])
def test_other_shapes_of_policy(policy):
    result = evaluate(policy, gym.make_vec(BETTING, 2, "sync"))
    assert result.exact and abs(result.regret) < 1e-7


def test_regret_is_split_into_early_and_late():
    for simulate in (False, True):
        early, late = (
            evaluate(lambda seen, at=at: seen[:, 0] > at, "anticq/Classical-v0", simulate=simulate, episodes=2000)
            for at in (0.1, 0.99)
        )
        assert early.early_regret == pytest.approx(early.regret, rel=1e-3) and early.regret > 0.3
        assert late.late_regret == pytest.approx(late.regret, rel=1e-3) and late.regret > 0.3


class Drawn:
    """A linear rule, which may smooth its input over time, scale it, and toss coins."""

    def __init__(self, random, size, memory, chance, shared):
        self.weights, self.level = np.abs(random.normal(size=size)) + 0.2, random.uniform(0.3, 0.6)
        self.memory, self.chance, self.shared, self.coins = memory, chance, shared, random.spawn(1)[0]

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        level = np.tanh(observation.reshape(len(observation), -1) @ self.weights / self.weights.sum())
        if self.memory:
            level = state = 0.5 * level + (0 if state is None else 0.5 * state * ~episode_start)
        slips = self.coins.random(1 if self.shared else len(level)) < self.chance if self.chance else False
        return (level > self.level * 0.5) | slips, state


WRAPPERS = [
    lambda env: env,
    lambda env: gym.wrappers.FrameStackObservation(env, 3),
    lambda env: gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(env, 2, padding_type="zero")),
    lambda env: gym.wrappers.TransformObservation(env, lambda seen: 2 * seen - 0.3, None),
    lambda env: gym.wrappers.DelayObservation(env, 2),
    lambda env: gym.wrappers.StickyAction(env, 0.4),
    lambda env: gym.wrappers.TransformAction(env, lambda action: int(action) * (env.np_random.random() < 0.5), None),
    lambda env: gym.wrappers.RecordEpisodeStatistics(gym.wrappers.NormalizeReward(env)),
    lambda env: gym.wrappers.TimeLimit(env, 6),
]


@pytest.mark.filterwarnings("ignore::anticq_gym.solvers.AccuracyWarning")
@pytest.mark.parametrize("seed", range(27))
def test_random_pairings_agree_with_a_plain_loop(seed):
    random = np.random.default_rng(seed)
    task = random.choice(["Betting", "Ratings", "Classical", "Accommodation", "BettingMemory", "ClassicalMemory"])
    env = WRAPPERS[seed % 9](gym.make(f"anticq/{task}-v0", change_rate=0.15, max_episode_steps=25))
    size, chance = np.prod(env.observation_space.shape), random.choice([0, 0.1])
    policy, state = Drawn(random, size, random.random() < 0.5, chance, random.random() < 0.5), None

    def act(observation, first):
        nonlocal state
        actions, state = policy.predict(observation[None], state, np.array([first]))
        return int(actions[0])

    result, (paid, spread) = evaluate(policy, env, episodes=1000, seed=seed), plain_loop(act, env, 1000)
    assert result.cost == pytest.approx(paid, abs=3.3 * np.hypot(spread, result.error / 1.96))
    assert not result.exact or not (policy.memory or chance)
