"""What every ID promises to code that we did not write."""

import copy
import math
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from support import IDS, paper_agents, play, problem_of

pytestmark = pytest.mark.parametrize("env_id", IDS)
TWO_STAGE = paper_agents.deposit(0.1, first_actions=[0, 1])


def test_gymnasiums_checker_has_no_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id).unwrapped)


def test_equal_seeds_give_equal_episodes_when_interleaved(env_id):
    one, two, other = (gym.make(env_id) for _ in range(3))
    alone = play(gym.make(env_id), 138, seed=5)
    records = [[env.reset(seed=seed)[0].tolist()] for env, seed in ((one, 5), (two, np.int64(5)), (other, 2**70))]
    for _ in range(6):
        for env, record in zip((one, two, other), records, strict=True):
            record += play(env, 23)
    assert records[0] == records[1] == alone != records[2]


def test_an_unseeded_reset_continues_the_stream(env_id):
    env = gym.make(env_id)
    env.reset(seed=3)
    assert play(env, 230) != play(env, 230)
    assert play(gym.make(env_id), 230, seed=3)[1:] != play(env, 230)


def test_a_generator_that_is_assigned_takes_over(env_id):
    records = []
    for seed in (1, 2):
        env = gym.make(env_id)
        env.reset(seed=seed)
        env.unwrapped.np_random = np.random.default_rng(9)
        env.reset()
        records.append(play(env, 100))
    assert records[0] == records[1]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_identically_and_independently(env_id, clone):
    env = gym.make(env_id, render_mode="ansi")
    play(env, 10, seed=0)
    twin = clone(env)
    assert play(twin, 100) == play(env, 100)
    assert twin.render() == env.render()


@pytest.mark.filterwarnings("ignore:.*Both are equilibria")
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"change_rate": 0.2, "reward": "realized"},
        {"problem": problem_of("TeamAwareness")},
        {"agent": TWO_STAGE, "signal_matrix": np.eye(2)[::-1] * 0.6 + 0.2},
    ],
)
def test_the_spec_survives_json(env_id, changes):
    env = gym.make(env_id, max_episode_steps=9, step_limit=12, **changes)
    assert play(gym.make(EnvSpec.from_json(env.spec.to_json())), 60, seed=1) == play(env, 60, seed=1)
    many = gym.make_vec(env_id, 2, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP, **changes)
    remade = gym.make_vec(EnvSpec.from_json(many.spec.to_json()))
    assert (remade.num_envs, remade.metadata, remade.problem) == (2, many.metadata, many.problem)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"change_rate": 1, "initial_belief": 1},
        {"change_rate": 1e-9, "signal_matrix": [[1, 0, 0], [0, 1, 0]]},
        {"signal_shift": 30, "initial_belief": "uniform"},
        {"signal_shift": -1e-6},
        {"signal_matrix": [[1e-300, 1], [1, 1e-300]], "false_alarm_cost": 1e12},
    ],
)
def test_what_is_handed_out_lies_in_the_space_and_never_changes(env_id, changes):
    env = gym.make(env_id, step_limit=80, **changes)
    handed = [env.reset(seed=0)]
    snapshots = [copy.deepcopy(handed[0])]
    for step in range(200):
        observation, reward, terminated, truncated, info = env.step(int(step == 100))
        assert math.isfinite(reward) and (reward <= 0 or (terminated and "Memory" in env_id))
        assert set(info) == ({"delay", "false_alarm"} if terminated or truncated else set())
        fresh = [(observation, info), env.reset()] if info else [(observation, info)]
        handed, snapshots = handed + fresh, snapshots + copy.deepcopy(fresh)
    for (observation, info), (then, info_then) in zip(handed, snapshots, strict=True):
        assert observation in env.observation_space and (observation == then).all() and info == info_then


def test_actions_of_every_kind(env_id):
    env = gym.make(env_id)
    for kind in (int, bool, np.int8, np.uint64, np.array, np.float32):
        env.reset(seed=0)
        assert env.step(kind(0))[2] is False and env.step(kind(1))[2] is True


def test_a_bad_step_raises_and_changes_nothing(env_id):
    env = gym.make(env_id)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
    env.reset(seed=0)
    for action in (2, -1, 0.5, math.nan, np.int64(2), [0], np.zeros(1, int), "0", None, 2**64):
        with pytest.raises(ValueError, match="action"):
            env.step(action)
    assert play(env, 50) == play(gym.make(env_id), 50, seed=0)[1:]
    env.step(1)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


@pytest.mark.parametrize(("keywords", "limit"), [({}, 1000), ({"step_limit": 3}, 3), ({"step_limit": 1500}, 1500)])
def test_the_step_limit_terminates(env_id, keywords, limit):
    env = gym.make(env_id, **keywords)
    env.reset(seed=0)
    steps = [env.step(0) for _ in range(limit)]
    assert [step[2] for step in steps].index(True) == limit - 1 and env.spec.max_episode_steps is None
    assert "delay" in steps[-1][4] and not any(step[3] for step in steps)
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)
