import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector
from support import IDS, play, slow_but

from anticq_gym.envs import DetectionVectorEnv

QUICK_IDS = ["anticq/Betting-v0", "anticq/TeamAwarenessMemory-v1", "anticq/MarketShock-v0"]
every_id = pytest.mark.parametrize("env_id", slow_but(QUICK_IDS, IDS))
ACTIONS = (np.random.default_rng(0).random((120, 5)) < [0, 0.05, 0.3, 0.8, 1]).astype(np.int64)


def pair(env_id, mode=AutoresetMode.NEXT_STEP, **keywords):
    keywords = {"step_limit": 12, "initial_belief": "uniform", **keywords}
    native = gym.make_vec(env_id, 5, autoreset_mode=mode, **keywords)
    assert isinstance(native, DetectionVectorEnv)
    return native, gym.make_vec(env_id, 5, "sync", {"autoreset_mode": mode}, **keywords)


def run(env, seed=7):
    record = [env.reset(seed=seed)]
    for actions in ACTIONS:
        record.append(env.step(actions))
        ended = record[-1][2] | record[-1][3]
        if env.metadata["autoreset_mode"] is AutoresetMode.DISABLED and ended.any():
            record.append(env.reset(options={"reset_mask": ended}))
    return (*record, env.reset())


@pytest.mark.parametrize("seed", [7, [3, 1, 4, 1, 5]])
@pytest.mark.parametrize("mode", AutoresetMode)
@every_id
def test_it_matches_sync_vector_env_step_for_step(env_id, mode, seed):
    native, sync = pair(env_id, mode, reward="realized" if seed == 7 else "expected")
    assert native.observation_space == sync.observation_space and native.action_space == sync.action_space
    assert data_equivalence(run(native, seed), run(sync, seed), exact=True)


@pytest.mark.parametrize("keywords", [{}, {"info": "full"}, {"streams": 2, "info": "full"}, {"render_mode": "ansi"}])
@pytest.mark.parametrize("time_limit", [1, 7, 12, 20, -1])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_max_episode_steps_is_a_time_limit_around_each_env(mode, time_limit, keywords):
    native, sync = pair("anticq/BettingMemory-v1", mode, max_episode_steps=time_limit, **keywords)
    assert data_equivalence(record := run(native), run(sync), exact=True)
    assert any(step[3].any() for step in record if len(step) == 5) == (0 < time_limit <= 12)
    assert "render_mode" not in keywords or native.render() == sync.render()


@pytest.mark.parametrize(
    ("keywords", "most"),
    [
        ({"streams": 64}, "262,?144"),
        ({"observation": "memory", "signal_matrix": np.full((2, 64), 1 / 64)}, "2,?097,?152"),
    ],
)
def test_more_envs_than_fit_are_refused_with_the_limit(keywords, most):
    with pytest.raises(ValueError, match=f"num_envs .*{most}"):
        gym.make_vec("anticq/Classical-v0", 10**7, **keywords)


def test_each_env_has_its_own_spec_and_seed():
    native, sync = pair("anticq/Betting-v0", max_episode_steps=5, alpha=1)
    native.reset(seed=5), sync.reset(seed=5)
    assert native.get_attr("np_random_seed") == sync.get_attr("np_random_seed") == (5, 6, 7, 8, 9)
    for call in (("get_wrapper_attr", "problem"), ("has_wrapper_attr", "problem"), ("has_wrapper_attr", "nothing")):
        assert native.call(*call) == sync.call(*call)
    ours, theirs = (gym.make(env.get_attr("spec")[0]) for env in (native, sync))
    assert play(ours, 40, seed=0) == play(theirs, 40, seed=0)


@pytest.mark.parametrize(
    "wrap",
    [
        vector.NormalizeObservation,
        vector.NormalizeReward,
        vector.FlattenObservation,
        vector.DictInfoToList,
        lambda env: vector.ClipReward(env, -1, 0),
    ],
)
def test_it_matches_under_wrappers(wrap):
    native, sync = map(wrap, pair("anticq/TeamAwareness-v0"))
    assert data_equivalence(run(native), run(sync))


@every_id
def test_episode_statistics(env_id):
    native, sync = (vector.RecordEpisodeStatistics(env) for env in pair(env_id))
    run(native), run(sync)
    assert len(native.return_queue) > 50
    assert (native.return_queue, native.length_queue) == (sync.return_queue, sync.length_queue)


@every_id
def test_rendering_matches(env_id):
    native, sync = pair(env_id, render_mode="ansi")
    native.reset(seed=0), sync.reset(seed=0)
    for actions in ACTIONS[:30]:
        native.step(actions), sync.step(actions)
        assert native.render() == sync.render()


@every_id
def test_bad_actions_change_nothing_and_copies_go_on_alike(env_id):
    env = gym.make_vec(env_id, 5)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(ACTIONS[0])
    env.reset()
    env.step(ACTIONS[0])
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    for last in (2, -1, 0.5, np.nan):
        with pytest.raises(ValueError, match="action must be"):
            env.step(np.array([0, 0, 0, 0, last]))
    for shaped in (0, np.zeros(4, int), np.zeros((5, 1), int)):
        with pytest.raises(ValueError, match="shape"):
            env.step(shaped)
    for actions in ACTIONS:
        step = env.step(np.repeat(actions, 2)[::2])
        assert data_equivalence(step, twins[0].step(actions.tolist()), exact=True)
        assert data_equivalence(step, twins[1].step(actions.astype(bool)), exact=True)


@every_id
def test_without_autoreset_a_step_after_the_end_raises(env_id):
    env = gym.make_vec(env_id, 2, autoreset_mode="Disabled")
    env.reset()
    env.step([0, 1])
    with pytest.raises(gym.error.ResetNeeded):
        env.step([0, 0])
