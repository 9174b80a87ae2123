"""The env as gymnax's users meet it."""

import copy
import functools
import pickle

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax import wrappers
from gymnax.environments.environment import Environment

import anticq_gym
from anticq_gym.envs._meter import Meter
from anticq_gym.jax import make

KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def nudge1():
    """Tests that share an env share its compiled steps."""
    return make("anticq/Nudge1-v0")


def rollout(env, params, actions):
    def step(state, inputs):
        observation, state, *rest = env.step(inputs[0], state, inputs[1], params)
        return state, (observation, *rest)

    return jax.lax.scan(step, env.reset(KEY, params)[1], (jax.random.split(KEY, len(actions)), actions))[1]


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_gymnaxs_wrappers_count_our_episodes_in_five_values(precision, x64):
    with precision(x64):
        env, params = make("anticq/Nudge1Memory-v1", max_episode_steps=6, change_rate=0.2)
        wrapped = wrappers.LegacyStepAPIWrapper(wrappers.LogWrapper(wrappers.FlattenObservationWrapper(env)))
        actions = jnp.array([2, 0, 1, *[2] * 6, 0])
        observations, rewards, done, info = jax.device_get(rollout(wrapped, params, actions))
    assert rewards.dtype == (np.float64 if x64 else np.float32) and observations.dtype == np.float32
    assert np.flatnonzero(done).tolist() == [2, 8] and info["returned_episode_lengths"][done].tolist() == [3, 6]
    assert info["returned_episode_returns"][done] == pytest.approx([rewards[:3].sum(), rewards[3:9].sum()])
    assert (info["terminated"][2], info["truncated"][8]) == (True, True)
    assert not observations[done].any() and info["final_observation"][8, -1] == 1
    assert not info["delay"][~done].any() and not info["false_alarm"][~done].any()


@pytest.mark.slow
def test_gymnaxs_adapters_give_the_spaces_of_our_gymnasium_env():
    env, params = make("Crowd1Memory-v1", split="test", num_problems=3)
    ours = gym.make("anticq/Crowd1Memory-v1", split="test", num_problems=3)
    single, many = wrappers.GymnaxToGymWrapper(env, params), wrappers.GymnaxToVectorGymWrapper(env, 50, params)
    assert (single.observation_space, single.action_space) == (ours.observation_space, ours.action_space)
    single.reset(seed=1), many.reset(seed=1)
    assert np.asarray(single.step(0)[0]) in ours.observation_space
    contexts = {tuple(row[-6:]) for row in np.asarray(many.step(np.zeros(50, int))[0])}
    assert contexts == {tuple(context) for _, context in ours.unwrapped.family.test[:3]}


def test_parameters_can_be_batched_and_legacy_keys_work():
    env, params = make("anticq/Whisper1-v0", info="full")

    def first_step(rate, key):
        own = params.replace(change_rate=rate)
        return env.step(key, env.reset(key, own)[1], 0, own)[5]["changed"]

    rates = jnp.array([1e-5, 0.02, 0.5, 1.0])
    changed = jax.vmap(jax.vmap(first_step, (None, 0)), (0, None))(rates, jax.random.split(jax.random.PRNGKey(1), 9999))
    assert (abs(changed.mean(axis=1) - rates) <= 4 * jnp.sqrt(rates * (1 - rates) / 9999) + 1e-7).all()
    with pytest.raises(ValueError, match=r"params.change_rate must have shape \(\).*vmap"):
        first_step(rates, KEY)


def test_gradients_stop_at_the_observation_and_the_state(nudge1):
    env, params = nudge1

    def outputs(rate):
        observation, state, *_, info = env.step(KEY, env.reset(KEY)[1], 0, params.replace(change_rate=rate))
        return observation.sum() + info["final_observation"].sum() + state.belief

    assert jax.grad(outputs)(0.02) == 0 and outputs(0.02) != outputs(0.2)


def test_the_two_halves_of_a_step_work_apart_and_nothing_calls_back():
    env, params = make("anticq/Nudge1-v0", reward="flat")
    _, state = jax.jit(env.reset_env)(KEY, params)
    assert jax.jit(env.step_env)(KEY, state, 2, params)[2] == -1.5
    assert "callback" not in str(jax.make_jaxpr(env.step)(KEY, state, 2, params))


def test_what_compiled_code_cannot_refuse_is_paid_nan(nudge1):
    env, params = nudge1
    assert np.isnan(rollout(env, params, jnp.array([0, 1, 2, 3, -1, 0.5]))[1]).tolist() == [False] * 3 + [True] * 3
    assert np.isnan(env.step(KEY, env.reset(KEY)[1], 0, params.replace(change_rate=0.0))[2])


def test_a_change_rate_that_float32_cannot_follow_is_refused_or_paid_nan(nudge1, precision):
    env, params = nudge1
    rare = params.replace(change_rate=1e-7)
    with pytest.raises(ValueError, match="1e-07 is too small for float32"):
        env.reset(KEY, rare)
    assert np.isnan(env.step(KEY, env.reset(KEY)[1], 0, rare)[2])
    with precision(True):
        assert make("anticq/Nudge1-v0", change_rate=1e-7)[1].change_rate == 1e-7


@pytest.mark.slow
def test_a_herds_belief_keeps_moving_at_the_least_change_rate():
    herd = anticq_gym.ThresholdAgent([], [0])
    env, params = make("Classical", agent=herd, change_rate=1e-5, initial_belief=0.6, step_limit=None)
    beliefs = rollout(env, params, jnp.zeros(100_000, int))[0][:, 0]
    assert 1 - beliefs[-1] == pytest.approx(0.4 * (1 - 1e-5) ** 100_000, rel=0.01)


def test_the_step_limit_terminates_and_only_a_lower_time_limit_truncates(nudge1):
    env, params = nudge1
    start = env.reset(KEY)[1]
    for time, limit, ending in [(999, 1000, (1, 0)), (999, -1, (1, 0)), (999, 5000, (1, 0)), (998, 999, (0, 1))]:
        old = start.replace(time=jnp.int32(time))
        _, _, reward, *ours, _ = env.step(KEY, old, 0, params.replace(max_steps_in_episode=limit))
        assert tuple(ours) == ending and reward == pytest.approx(-50 * 0.98 * ending[0], rel=1e-5)
    assert params.max_steps_in_episode == 1000
    assert np.isnan([env.step(KEY, old, 0, params.replace(max_steps_in_episode=limit))[2] for limit in (0, -2)]).all()


@pytest.mark.parametrize("streams", [1, 2])
def test_the_helpers_of_cartpole_work_alike(streams):
    env, params = make("anticq/Nudge1Memory-v1", streams=streams)
    step, state = jax.jit(env.step_env), env.reset(KEY)[1]
    for _ in range(streams):
        assert not env.is_terminal(state, params) and env.discount(state, params) == 1
        _, state, _, terminated, info = step(KEY, state, 1, params)
        assert info["discount"] == env.discount(state, params) == 1 - terminated
    assert terminated and env.is_terminal(state, params)


def test_no_stream_keeps_anything_of_the_episode_before():
    env, params = make("Streams4", change_rate=1, reward="terminal", info="full", step_limit=12)
    observations, rewards, ended, _, info = jax.device_get(rollout(env, params, jnp.zeros(36, int)))
    assert np.flatnonzero(ended).tolist() == [11, 23, 35]
    assert observations[23, 2:].tolist() == [1, 0, 0, 0] + [1] * 4 + [0] * 4
    assert info["changed"][24].tolist() == [True, False, False, False] and not info["delay"][24].any()
    costs = (info["delay"] + 20 * info["false_alarm"]).sum(axis=1)
    assert (rewards[ended] == -costs[ended]).all() and not rewards[~ended].any()


def test_parameters_can_be_a_static_argument():
    """POBAX's wrappers take them so."""
    env, params = make("Crowd1Memory-v1", split="test", num_problems=3)
    assert params == env.default_params != params.replace(false_alarm_cost=7.0)

    @functools.partial(jax.jit, static_argnums=-1)
    def first_alarm(key, params):
        return env.step(key, env.reset(key, params)[1], 1, params)[2]

    assert [first_alarm(KEY, params.replace(false_alarm_cost=cost)) for cost in (7.0, 8.0)] == [-7, -8]
    assert jax.eval_shape(lambda key: first_alarm(key, env.default_params), KEY).shape == ()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, copy.copy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_keeps_its_wrappers(duplicate):
    env, params = make("anticq/Streams2Memory-v1")
    twin = duplicate(wrappers.LegacyStepAPIWrapper(wrappers.LogWrapper(env)))
    *four, info = jax.eval_shape(lambda key: twin.step(key, twin.reset(key, params)[1], 0, params), KEY)
    assert len(four) == 4 and "returned_episode" in info and twin.name == "anticq/Streams2Memory-v1"


def test_a_pickle_holds_no_tables(nudge1):
    env, _ = nudge1
    observation, _ = env.reset(KEY)
    pickled = pickle.dumps(env)
    assert b"Dynamics" not in pickled and (pickle.loads(pickled).reset(KEY)[0] == observation).all()


def test_an_older_gymnax_is_refused(monkeypatch):
    monkeypatch.delattr(Environment, "is_truncated")
    with pytest.raises(ImportError, match=r"needs gymnax 1\.1"):
        make("Betting")


def test_the_step_meter_learns_of_an_env_that_is_made_or_traced():
    with Meter.start() as meter:
        assert not meter.noted("jax")
        env, params = make("anticq/Streams2-v0")
        assert meter.noted("jax")
    with Meter.start() as meter:
        jax.eval_shape(lambda key: env.step(key, env.reset(key)[1], 0, params), KEY)
        assert meter.noted("jax")


def test_a_users_id_keeps_its_keywords_and_its_limit():
    anticq_gym.register("jaxlab/Rare-v1", "Whisper1", change_rate=0.001)
    env, params = make("jaxlab/RareMemory-v1", delay_cost=2)
    assert (env._setup.memory, env._setup.reward) == (True, "flat")
    assert (params.max_steps_in_episode, params.delay_cost) == (20_000, 2)


@pytest.mark.parametrize(
    ("task", "keywords", "cause"),
    [
        ("anticq/Crowd1-v0", {"streams": 2}, "family"),
        ("Betting", {"change_rate": 1e-7}, "too small for float32.*jax_enable_x64"),
        ("anticq/Wisper1Memory-v1", {}, "Did you mean 'anticq/Whisper1Memory-v1'"),
        ("CartPole-v1", {}, "unknown env ID"),
        ("Betting", {"render_mode": "ansi"}, "does not render"),
        ("Betting", {"rewards": "flat"}, "Did you mean 'reward'"),
    ],
)
def test_what_cannot_be_made_is_refused_with_the_cause(task, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        make(task, **keywords)
