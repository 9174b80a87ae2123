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
        ("Betting", {"initial_belief": "uniform", "step_limit": 3}),
        ("Betting", {"change_rate": 1}),
        ("Classical", {"step_limit": 1}),
        ("TeamAwareness", {"step_limit": 15}),
        ("Crowd2", {"num_problems": 8, "step_limit": 25}),
        ("Nudge2", {"step_limit": 30}),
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
    env, seen = gym.make("anticq/Whisper1Memory-v1", step_limit=30), set()
    for seed in range(20):
        env.reset(seed=seed)
        assert {env.step(0)[1] for _ in range(29)} == {-1}
        _, reward, _, _, info = env.step(last_action)
        seen.add((info["false_alarm"], reward))
    assert seen == ({(True, -50), (False, 50)} if last_action else {(True, -51), (False, 49)})


@pytest.mark.parametrize("task", TASKS + RUNGS)
def test_a_memory_task_pays_the_belief_only_when_asked_to(task):
    keywords = {"num_problems": 4} if task.startswith("Crowd") else {}

    def rewards(env_id, **own):
        return [step[1] for step in play(gym.make(env_id, **keywords, **own), 22, seed=0)[1:]]

    belief, memory = f"anticq/{task}-v0", f"anticq/{task}Memory-v1"
    assert rewards(memory) == rewards(belief, observation="memory") == rewards(belief, reward="flat")
    assert len(set(rewards(memory))) == 1 and rewards(memory, reward="expected") == rewards(belief)


def test_a_users_twin_is_flat_unless_a_reward_is_given():
    anticq_gym.register("twins/Slow-v1", "Whisper1", delay_cost=2)
    anticq_gym.register("twins/Told-v0", "Whisper1", reward="expected")
    for own, ours, keywords in [
        ("SlowMemory-v1", "Whisper1Memory-v1", {"delay_cost": 2}),
        ("Slow-v1", "Whisper1-v0", {"delay_cost": 2}),
        ("ToldMemory-v0", "Whisper1Memory-v1", {"reward": "expected"}),
    ]:
        assert play(gym.make(f"twins/{own}"), 60, seed=0) == play(gym.make(f"anticq/{ours}", **keywords), 60, seed=0)
    with pytest.raises(ValueError, match="Did you mean 'flat'"):
        anticq_gym.register("twins/Typo-v1", "Whisper1", reward="flatt")
