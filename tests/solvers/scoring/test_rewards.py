"""A score is the same under every reward, and a policy may read any reward that does not show it the change."""

import gymnasium as gym
import numpy as np
import pytest
from support import problem_of, timer_cost

from anticq_gym import baselines
from anticq_gym.solvers import evaluate

pytestmark = pytest.mark.usefixtures("narrow_intervals")


class WithReward(gym.Wrapper):
    """Appends the last reward to the observation, as libraries in the style of R2D2 do."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-1e4, 1e4, (env.observation_space.shape[0] + 1,))

    def reset(self, **keywords):
        observation, info = self.env.reset(**keywords)
        return np.append(observation, np.float32(0)), info

    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return np.append(observation, np.float32(reward)), reward, *rest


class AsDict(gym.ObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Dict(reward=gym.spaces.Box(-1e4, 1e4, (1,)))

    def observation(self, observation):
        return {"reward": observation[-1:]}


class Budget:
    """Stops once its rewards add up to -10. On a flat reward of -1.05, that is a timer of ten steps."""

    def __init__(self):
        self.rewards = set()

    def predict(self, observation, state, episode_start):
        rewards = (observation["reward"] if isinstance(observation, dict) else observation)[:, -1]
        self.rewards.update(rewards.tolist())
        total = rewards + (0 if state is None else np.where(episode_start, 0, state))
        return total < -10, total


def test_a_flat_reward_gives_the_very_same_score():
    policy = baselines.timer("Betting")
    envs = [gym.make("anticq/BettingMemory-v1", reward=reward) for reward in ("expected", "flat")]
    expected, flat = (evaluate(policy, env, episodes=500) for env in envs)
    assert flat == expected and flat.regret > 10 * flat.error


@pytest.mark.parametrize(
    "make",
    [
        lambda name: WithReward(gym.make(name)),
        lambda name: AsDict(WithReward(gym.make(name, info="full"))),
        lambda name: gym.make_vec(name, 2, "sync", wrappers=[WithReward]),
    ],
)
def test_a_policy_that_reads_a_flat_reward_is_fed_it_and_scored(make):
    policy = Budget()
    result = evaluate(policy, make("anticq/ClassicalMemory-v1"), episodes=300)
    assert sorted(policy.rewards) == pytest.approx([-1.05, 0])
    assert result.cost == pytest.approx(timer_cost(problem_of("Classical"), 10), abs=1.6 * result.error)
    assert result.error < 0.4  # The mean of as many flat totals would be good to about 1.1.


def test_a_policy_that_sees_the_change_in_its_rewards_is_refused():
    with pytest.raises(ValueError, match='reward="terminal"'):
        evaluate(
            lambda seen: seen[:, -1] < 0, WithReward(gym.make("anticq/Ratings-v0", reward="realized")), episodes=50
        )


def test_a_policy_that_reads_a_terminal_reward_is_scored():
    def rule(seen):
        return (seen[..., -1] < 0) | (seen[..., 0] > 0.449)

    result = evaluate(rule, WithReward(gym.make("anticq/Betting-v0", reward="terminal")), episodes=100)
    assert result.regret == pytest.approx(0, abs=1e-9) and not result.exact
