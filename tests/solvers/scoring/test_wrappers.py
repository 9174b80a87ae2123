"""Wrappers are honoured or refused, and policies of every shape agree with a plain loop over the env."""

import gymnasium as gym
import numpy as np
import pytest
from support import plain_loop

from anticq_gym.solvers import AccuracyWarning, evaluate

pytestmark = pytest.mark.usefixtures("narrow_intervals")
BETTING = "anticq/Betting-v0"


def best(observations):
    return observations[:, 0] > 0.449


def test_a_wrapper_that_blinds_the_policy_is_honoured():
    env = gym.wrappers.TransformObservation(gym.make(BETTING, step_limit=400), np.zeros_like, None)
    with pytest.warns(AccuracyWarning, match="step limit of 400"):
        result = evaluate(best, env, episodes=50)
    assert result.cost == pytest.approx(380, abs=2 * result.error) and result.error < 40


def test_a_time_limit_around_the_env_is_honoured():
    with pytest.warns(AccuracyWarning, match="step limit of 5"):
        result = evaluate(best, gym.wrappers.TimeLimit(gym.make(BETTING), 5), episodes=20_000)
    assert result.cost == pytest.approx(7.97, abs=1.5 * result.error) and result.error < 0.1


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
@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=pytest.mark.slow) if seed % 7 else seed for seed in range(27)]
)
def test_random_pairings_agree_with_a_plain_loop(seed):
    random = np.random.default_rng(seed)
    task = random.choice(
        ["Betting-v0", "Ratings-v0", "Classical-v0", "Accommodation-v0", "BettingMemory-v1", "ClassicalMemory-v1"]
    )
    env = WRAPPERS[seed % 9](gym.make(f"anticq/{task}", change_rate=0.15, step_limit=25))
    size, chance = np.prod(env.observation_space.shape), random.choice([0, 0.1])
    policy, state = Drawn(random, size, random.random() < 0.5, chance, random.random() < 0.5), None

    def act(observation, first):
        nonlocal state
        actions, state = policy.predict(observation[None], state, np.array([first]))
        return int(actions[0])

    result, (paid, spread) = evaluate(policy, env, episodes=500, seed=seed), plain_loop(act, env, 500)
    assert result.cost == pytest.approx(paid, abs=3.3 * np.hypot(spread, result.error / 1.96))
    assert not result.exact or not (policy.memory or chance)
