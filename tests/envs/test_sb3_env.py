"""`SB3VecEnv` against Stable-Baselines3's own `DummyVecEnv`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from support import play

DummyVecEnv = pytest.importorskip("stable_baselines3.common.vec_env").DummyVecEnv

from anticq_gym.training import SB3VecEnv  # noqa: E402


def pair(env_id, **keywords):
    envs = SB3VecEnv(env_id, 3, **keywords), DummyVecEnv([lambda: gym.make(env_id, **keywords)] * 3)
    for env in envs:
        env.seed(5), env.reset()
    return envs


@pytest.mark.parametrize("keywords", [{}, {"info": "full"}, {"streams": 2}])
@pytest.mark.parametrize("limit", ["step_limit", "max_episode_steps"])
def test_only_a_users_time_limit_asks_for_bootstrapping(limit, keywords):
    actions = (np.random.default_rng(0).random((40, 3)) < [0, 0.2, 0.6]).astype(int)
    envs = pair("anticq/BettingMemory-v1", **{limit: 4}, **keywords)
    ours, theirs = ([env.step(each) for each in actions] for env in envs)
    assert data_equivalence(ours, theirs, exact=True)
    _, _, dones, infos = ours[3]
    assert dones[0] and infos[0]["TimeLimit.truncated"] == (limit == "max_episode_steps")


@pytest.mark.parametrize("env_id", ["anticq/Betting-v0", "anticq/Crowd1Memory-v1"])
def test_each_env_answers_as_a_single_one(env_id):
    ours, theirs = pair(env_id, max_episode_steps=9, delay_cost=2)
    assert ours.get_attr("np_random_seed") == theirs.get_attr("np_random_seed") == [5, 6, 7]
    for name in ("problem", "observation_space", "action_space", "render_mode", "np_random_seed"):
        assert ours.env_method("get_wrapper_attr", name, indices=[2, 0]) == theirs.get_attr(name, [2, 0])
    for name in ("problem", "nothing"):
        assert ours.env_method("has_wrapper_attr", name) == theirs.env_method("has_wrapper_attr", name)
        assert ours.has_attr(name) == theirs.has_attr(name)
    assert play(gym.make(ours.get_attr("spec")[0]), 40, 0) == play(gym.make(theirs.get_attr("spec")[0]), 40, 0)
