"""All four rewards have the same mean total, and the flat one tells nothing before the end."""

import gymnasium as gym
import numpy as np
import pytest
from support import RUNGS, TASKS, play, play_many

import anticq_gym
from anticq_gym import Family

ENVS, COUNT = 2000, 40_000


def totals(env_id, reward, **keywords):
    """The total costs of episodes under a policy that stops late and nudges in between."""
    env = gym.make_vec(env_id, ENVS, reward=reward, **keywords)
    nudge = env.single_action_space.n - 1 if env.single_action_space.n > 2 else 0
    return play_many(env, lambda seen: np.where(seen[:, 0] > 0.7, 1, nudge * (seen[:, 0] > 0.2)), COUNT // ENVS)[0]


def family_of_unlike_costs():
    base = gym.make("anticq/Nudge1-v0").unwrapped.problem
    pairs = [(base.replace(delay_cost=cost, change_rate=cost / 20), [cost]) for cost in (1, 2, 5)]
    return Family(pairs, pairs)


@pytest.mark.parametrize(
    ("task", "keywords"),
    [
        ("Betting", {}),
        ("Betting", {"initial_belief": 0.4}),
        ("Betting", {"initial_belief": "uniform", "max_episode_steps": 3}),
        ("Betting", {"change_rate": 1}),
        ("Classical", {"max_episode_steps": 1}),
        ("TeamAwareness", {"max_episode_steps": 15}),
        ("Crowd2", {"num_problems": 8, "max_episode_steps": 25}),
        ("Nudge2", {"max_episode_steps": 30}),
        ("Nudge1", {"problem": family_of_unlike_costs()}),
    ],
)
def test_the_mean_total_is_the_same(task, keywords):
    """One seed gives the same episodes under every reward, so the differences are paired."""
    realized = totals(f"anticq/{task}-v0", "realized", **keywords)
    assert np.allclose(totals(f"anticq/{task}-v0", "terminal", **keywords), realized, rtol=1e-6, atol=1e-12)
    for reward in ("flat", "expected"):
        difference = totals(f"anticq/{task}-v0", reward, **keywords) - realized
        assert abs(difference.mean()) <= 4 * difference.std() / COUNT**0.5 + 1e-12


def test_there_is_no_refund_for_a_change_that_came_before_the_start():
    env = gym.make("anticq/Whisper1Memory-v1", initial_belief=1)
    env.reset(seed=0)
    assert [env.step(action)[1] for action in (0, 0, 1)] == [-1, -1, 0]


@pytest.mark.parametrize("last_action", [0, 1])
def test_the_last_flat_reward_settles_the_account(last_action):
    env, seen = gym.make("anticq/Whisper1Memory-v1", max_episode_steps=30), set()
    for seed in range(20):
        env.reset(seed=seed)
        assert {env.step(0)[1] for _ in range(29)} == {-1}
        _, reward, _, _, info = env.step(last_action)
        seen.add((info["false_alarm"], reward))
    assert seen == ({(True, -50), (False, 50)} if last_action else {(True, -1), (False, 49)})


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.parametrize("task", TASKS + RUNGS)
def test_version_1_differs_from_version_0_in_its_reward_alone(task):
    keywords = {"num_problems": 4} if task.startswith("Crowd") else {}
    flat = gym.make(f"anticq/{task}Memory-v1", **keywords)
    twin = gym.make(f"anticq/{task}Memory-v0", reward="flat", **keywords)
    assert play(flat, 60, seed=0) == play(twin, 60, seed=0)
    assert flat.spec.max_episode_steps == twin.spec.max_episode_steps


def test_a_user_registers_a_flat_twin():
    anticq_gym.register("twins/Slow-v1", "Whisper1", reward="flat", delay_cost=2)
    same = gym.make("anticq/Whisper1Memory-v1", delay_cost=2)
    assert play(gym.make("twins/SlowMemory-v1"), 60, seed=0) == play(same, 60, seed=0)
    with pytest.raises(ValueError, match="Did you mean 'flat'"):
        anticq_gym.register("twins/Typo-v1", "Whisper1", reward="flatt")
