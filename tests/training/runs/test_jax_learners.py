"""What `make_env.jax()` gives a learner, and how its steps are recorded."""

import copy
import functools

import numpy as np
import pytest
from support.runs import QUICK_MEMORY, compare_here, records_of

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.solvers import evaluate
from anticq_gym.training import load_policy
from anticq_gym.training._runs._env_factory import EnvFactory, Usage

pytest.importorskip("gymnax")

import jax

from anticq_gym.jax import make

OPEN = "Whisper1Memory-v1"
KEY = jax.random.key(0)
GYMNAX_KEYS = {"terminated", "truncated", "final_observation", "discount"}


@pytest.fixture
def usage():
    with Usage.watch() as usage:
        yield usage


def play(env, params):
    def step(state, key):
        observation, state, *rest, info = env.step(key, state, jax.random.bernoulli(key, 0.05).astype(int), params)
        return state, ((observation, *rest), info)

    return jax.lax.scan(step, env.reset(KEY, params)[1], jax.random.split(KEY, 200))[1]


@pytest.mark.parametrize("task", [OPEN, pytest.param("Streams2Memory", marks=pytest.mark.slow)])
def test_an_open_task_plays_as_usual_and_tells_nothing_until_hindsight_is_asked_for(usage, task):
    make_env = EnvFactory(find_task(task)[1], 0, usage)
    sealed, info = play(*make_env.jax())
    assert info.keys() <= GYMNAX_KEYS and not usage.given.noted("hindsight") and not usage.elsewhere.noted("jax")
    plain, plain_info = play(*make(task))
    assert usage.elsewhere.noted("jax") and plain[2].sum() > 1
    for ours, theirs in zip(sealed, plain, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert np.array_equal(play(*make_env.jax(hindsight=True))[1]["delay"], plain_info["delay"])
    assert usage.given.noted("hindsight")


def test_an_open_task_withholds_its_state_and_its_parameters(usage):
    make_env = EnvFactory(find_task(OPEN)[1], 0, usage)
    env, params = make_env.jax()
    state = env.reset(KEY, params)[1]
    for holder, name in ((state, "belief"), (params, "change_rate"), (params, "false_alarm_cost")):
        with pytest.raises(AttributeError, match="the exact belief follows"):
            getattr(holder, name)
    with pytest.raises(TypeError, match="change_rate"):
        params.replace(change_rate=0.5)
    with pytest.raises(TypeError, match="unexpected keyword argument 'reward'"):
        make_env.jax(reward="expected")
    with pytest.raises(ValueError, match="no exploring starts"):
        make_env.jax(exploring_starts=True)


@pytest.mark.slow
def test_it_stays_sealed_under_gymnaxs_wrappers_and_takes_a_step_limit(usage):
    from gymnax.wrappers import LogWrapper

    env, params = EnvFactory(find_task(OPEN)[1], 0, usage).jax()
    state = env.reset(KEY, params)[1]
    assert env.step_env(KEY, state, 1, params)[-1].keys() <= GYMNAX_KEYS
    (*_, truncated), info = play(LogWrapper(copy.deepcopy(env)), params.replace(max_steps_in_episode=1))
    assert truncated.all() and "returned_episode" in info and not usage.elsewhere.noted("jax")


@pytest.mark.slow
def test_a_ceiling_shows_the_belief_under_the_same_rules(usage):
    env, params = EnvFactory(find_task(OPEN)[1], 0, usage, ceiling=True).jax()
    (observations, rewards, terminated, _), info = play(env, params)
    assert len(np.unique(observations[:, 0])) > 20 and set(rewards[~terminated].tolist()) == {-1}
    assert info.keys() <= GYMNAX_KEYS


def stops_at_action_0(observations):
    return observations[:, 0] > 0


def declares(make_env, seed, steps):
    """Its policy is a compiled function of JAX arrays."""
    make_env.jax(), make_env().step(0)
    make_env.declare_steps(60), make_env.declare_steps(jax.numpy.int32(39))
    weights = jax.numpy.eye(make_env().observation_space.shape[0])[0]
    return jax.jit(lambda observations: observations @ weights > 0)


def keeps_quiet(make_env, seed, steps):
    make_env.jax()
    return stops_at_action_0


@functools.cache
def kept_env():
    return make("Whisper1")


def keeps_its_own(make_env, seed, steps):
    env, params = kept_env()
    env.step(KEY, env.reset(KEY, params)[1], 0, params)
    return stops_at_action_0


def declares_its_own(make_env, seed, steps):
    make_env.declare_steps(2_000_000)
    return keeps_its_own(make_env, seed, steps)


def test_compiled_steps_count_as_declared_and_are_otherwise_unknown(tmp_path, rough_scores):
    entrants = [declares, keeps_quiet, declares_its_own, keeps_its_own]
    comparison = compare_here(QUICK_MEMORY, entrants, seeds=1, steps=100, out=tmp_path)
    assert not comparison.failures
    records = {record["method"]: record for record in records_of(tmp_path)}
    facts = ("steps_used", "steps_declared", "steps_unknown", "other_jax_envs")
    assert [tuple(records[each.__name__][name] for name in facts) for each in entrants] == [
        (100, 99, False, False),
        (0, None, True, False),
        (2_000_000, 2_000_000, False, True),
        (0, None, True, True),
    ]
    saved = load_policy(tmp_path / records["declares"]["model"])
    costs = [evaluate(policy, QUICK_MEMORY["quick"], episodes=100).cost for policy in (saved, stops_at_action_0)]
    assert costs[0] == costs[1]


@pytest.mark.parametrize("steps", [-1, 2.5, "many", True, np.ones(2)])
def test_only_a_count_can_be_declared(usage, steps):
    with pytest.raises(ValueError, match="declared steps"):
        EnvFactory(find_task(OPEN)[1], 0, usage).declare_steps(steps)
