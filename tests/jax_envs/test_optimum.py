"""Chance deals the events as it should: policies pay in the JAX env what the solver says that they cost."""

import functools
import re

import gymnasium as gym
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import problem_of
from support.random_problems import random_nudged

from anticq_gym import DepositAgent, Nudge, ThresholdAgent
from anticq_gym.envs import DetectionEnv
from anticq_gym.jax import make
from anticq_gym.solvers import evaluate, solve

TASKS = [name for name in gym.registry if name.startswith("anticq/") and name.endswith("Memory-v1")]
TASKS = [name for name in TASKS if not re.search(r"(Whisper|Contrarian)[12]|Crowd1|Nudge2|Streams2|gers[23]", name)]
"""The rungs that are left out differ from another of their ladder only in their numbers."""
QUICK = ["anticq/TeamAwarenessMemory-v1", "anticq/MarketShockMemory-v1", "anticq/Streams4Memory-v1"]
WITH_STATE = problem_of("TeamAwareness", agent=ThresholdAgent([0.3], [0, 1]))


def assert_pays(cost, policy, env, params, keys):
    """`policy` is a function of the state of the stream on show. Each key plays one episode."""

    def step(carried):
        key, state, total, _ = carried
        key, step_key = jax.random.split(key)
        shown = state.stream if env._setup.streams > 1 else state
        _, state, reward, terminated, truncated, _ = env.step(step_key, state, policy(shown), params)
        return key, state, total - reward, terminated | truncated

    def episode(key):
        key, reset_key = jax.random.split(key)
        start = key, env.reset(reset_key, params)[1], 0.0, False
        return jax.lax.while_loop(lambda carried: ~carried[3], step, start)[2]

    totals = np.asarray(jax.jit(jax.vmap(episode))(keys), float)
    assert totals.mean() == pytest.approx(cost, abs=3.5 * totals.std() / len(keys) ** 0.5 + 1e-3)


@functools.cache
def optimal_actions(problem):
    """The optimal regions of each bin, as their starts and their actions, and the certified cost."""
    solution = solve(problem, tolerance=1e-3)
    return [np.array(solution.regions(bin))[:, [0, 2]].T for bin in range(problem.bins)], solution.cost


@pytest.mark.parametrize(
    ("task", "keywords"),
    [
        *((name, {}) for name in QUICK),
        ("Classical", {"signal_shift": -1.5}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                *((name, {"num_problems": 5} if "Crowd" in name else {}) for name in TASKS if name not in QUICK),
                (WITH_STATE.replace(initial_belief="uniform"), {"streams": 2}),
                ("Accommodation", {"nudges": [Nudge(DepositAgent(0), 0.1)]}),
                (random_nudged(2), {}),
            ]
        ),
    ],
)
def test_the_optimal_policy_pays_the_certified_optimum(task, keywords):
    """A task's IDs share their dynamics, and differ only in what is compared event by event."""
    env, params = make(task, **keywords | {"reward": "expected"})
    regions, costs = zip(*map(optimal_actions, env._setup.pool.problems), strict=True)
    widest = max(each.shape[1] for by_bin in regions for each in by_bin)
    table = [[np.pad(each, ((0, 0), (0, widest - each.shape[1])), "edge") for each in by_bin] for by_bin in regions]

    def policy(state):
        starts, actions = jnp.asarray(np.array(table))[state.problem, state.last.bin]
        return actions[(starts <= state.belief).sum() - 1].astype(int)

    count = 1500 if task == "anticq/Whisper3Memory-v1" else 5000 // env._setup.streams
    assert_pays(np.mean(costs) * env._setup.streams, policy, env, params, jax.random.split(jax.random.key(0), count))


@pytest.mark.parametrize("raw", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_rbg_keys_give_the_same_dynamics(raw):
    with jax.default_prng_impl("rbg"):
        keys = jax.random.split((jax.random.PRNGKey if raw else jax.random.key)(0), 5000)
        cost = evaluate(lambda observations: observations[:, 0] > 0.7, DetectionEnv(WITH_STATE)).cost
        assert_pays(cost, lambda state: (state.belief > 0.7).astype(int), *make(WITH_STATE), keys)


@pytest.mark.slow
def test_the_next_stream_is_uniform_among_the_live_ones_whatever_has_happened():
    env, params = make("Classical", streams=4, change_rate=0.5, observation="memory", info="full")

    def play(key):
        def step(state, inputs):
            _, after, *_, info = env.step(inputs[0], state, inputs[1], params)
            return after, (info["stream"], info["changed"][state.shown], after.stored.last.action[state.shown])

        return jax.lax.scan(step, env.reset(key)[1], (jax.random.split(key, 2), jnp.array([1, 0])))[1]

    shown, changed, action = jax.device_get(jax.jit(jax.vmap(play))(jax.random.split(jax.random.key(0), 36_000)))
    counts = np.zeros((4, 4, 2, 2))
    np.add.at(counts, (shown[:, 0], shown[:, 1], changed[:, 1].astype(int), action[:, 1]), 1)
    assert not counts[0].any() and not counts[:, 0].any()  # Stream 0 was shown first, and stopped.
    expected = 36_000 / 9 * 0.5 * np.array([[0.1, 0.9], [0.9, 0.1]])
    assert (abs(counts[1:, 1:] - expected) < 4 * expected**0.5).all()
