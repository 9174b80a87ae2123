"""The env as gymnax's users meet it."""

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnax import wrappers
from support import problem_of

import anticq_gym
from anticq_gym.jax import make

KEY = jax.random.key(0)


def rollout(env, params, actions):
    def step(state, inputs):
        observation, state, *rest = env.step(inputs[0], state, inputs[1], params)
        return state, (observation, *rest)

    return jax.lax.scan(step, env.reset(KEY, params)[1], (jax.random.split(KEY, len(actions)), actions))[1]


@pytest.mark.parametrize("x64", [False, True])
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

    rates = jnp.array([1e-6, 0.02, 0.5, 1.0])
    changed = jax.vmap(jax.vmap(first_step, (None, 0)), (0, None))(rates, jax.random.split(jax.random.PRNGKey(1), 9999))
    assert (abs(changed.mean(axis=1) - rates) <= 4 * jnp.sqrt(rates * (1 - rates) / 9999) + 1e-7).all()
    with pytest.raises(ValueError, match=r"params.change_rate must have shape \(\).*vmap"):
        first_step(rates, KEY)


def test_the_two_halves_of_a_step_work_apart_and_nothing_calls_back():
    env, params = make("anticq/Nudge1-v0", reward="flat")
    _, state = env.reset_env(KEY, params)
    assert env.step_env(KEY, state, 2, params)[2] == -1.5
    assert "callback" not in str(jax.make_jaxpr(env.step)(KEY, state, 2, params))


def test_what_compiled_code_cannot_refuse_is_paid_nan():
    env, params = make("anticq/Nudge1-v0")
    assert np.isnan(rollout(env, params, jnp.array([0, 1, 2, 3, -1, 0.5]))[1]).tolist() == [False] * 3 + [True] * 3
    assert np.isnan(env.step(KEY, env.reset(KEY)[1], 0, params.replace(change_rate=0.0))[2])


def test_a_users_id_keeps_its_keywords_and_its_limit():
    anticq_gym.register("jaxlab/Rare-v1", "Whisper1", reward="flat", change_rate=0.001)
    env, params = make("jaxlab/RareMemory-v1", delay_cost=2)
    assert (env._setup.memory, env._setup.reward) == (True, "flat")
    assert (params.max_steps_in_episode, params.delay_cost) == (20_000, 2)


@pytest.mark.parametrize(
    ("task", "keywords", "cause"),
    [
        ("anticq/Accommodation-v0", {}, "Accommodation-v0 has two-stage agents"),
        ("anticq/MarketShockMemory-v1", {}, "private Gaussian signals"),
        (problem_of("Classical", signal_shift=1), {}, "this Problem has a public Gaussian signal"),
        ("anticq/Wisper1Memory-v1", {}, "Did you mean 'anticq/Whisper1Memory-v1'"),
        ("CartPole-v1", {}, "unknown env ID"),
        ("Betting", {"render_mode": "ansi"}, "does not render"),
        ("Betting", {"rewards": "flat"}, "Did you mean 'reward'"),
    ],
)
def test_any_other_problem_is_refused_by_name(task, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        make(task, **keywords)
