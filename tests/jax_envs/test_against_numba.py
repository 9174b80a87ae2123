"""The JAX env against the numba one: the same events give the same steps, and chance deals them alike."""

import functools

import gymnasium as gym
import jax
import numpy as np
import pytest
from support import NUDGE_RUNGS, RUNGS, problem_of
from support.random_problems import random_nudged, random_population, random_problem

from anticq_gym import Family, FunctionAgent, Nudge, SignalAgent, ThresholdAgent
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.jax import make
from anticq_gym.jax._state import Event
from anticq_gym.solvers import solve

COUNT = 200
BUSY = FunctionAgent(lambda belief: int(belief * 37.3) % 3)
WITH_STATE = problem_of("TeamAwareness", agent=ThresholdAgent([0.3], [0, 1]))
NUDGED = [(problem_of("Nudge2", change_rate=0.1, nudges=[Nudge(BUSY, cost)] * 2), [cost]) for cost in (0.5, 2)]
# At the start an agent with signal 1 is exactly at its switch point, but for rounding.
TIED = problem_of("Contrarian1", change_rate=0.1, agent=ThresholdAgent([0.5], [0, 1]))
CASES = [
    (problem_of("Contrarian3", change_rate=0.1), "memory", "flat", False),
    (problem_of("Contrarian2", change_rate=0.1, initial_belief=0.3), "belief", "flat", True),
    (problem_of("Ratings", initial_belief="uniform"), "belief", "expected", True),
    (problem_of("Nudge3", change_rate=0.1), "memory", "terminal", False),
    (Family(NUDGED, NUDGED), "memory", "realized", True),
    (WITH_STATE, "memory", "expected", False),
    (WITH_STATE.replace(signal_shift=1.5, signal_levels=5), "belief", "terminal", True),
    (TIED, "belief", "realized", False),
    (TIED.replace(change_rate=1, agent=SignalAgent()), "belief", "flat", False),
    (TIED.replace(signal_matrix=[[0.5, 0.5, 0], [0, 0.5, 0.5]], agent=SignalAgent()), "belief", "expected", False),
    (problem_of("Classical", change_rate=1e-9, signal_matrix=[[1e-30, 1], [1, 1e-30]]), "belief", "expected", True),
    (random_population(3), "belief", "expected", False),
    (random_nudged(1), "belief", "expected", True),
    (random_problem(21), "memory", "flat", False),
]


def assert_same_steps(env, params, twin, tolerance):
    """Play `twin`, and give its events to the JAX env. An episode that has ended is no longer compared."""
    observations, info = twin.reset(seed=0)
    lanes, random, running = twin._lanes, np.random.default_rng(0), np.ones(COUNT, bool)
    _, state = jax.vmap(env.reset)(jax.random.split(jax.random.key(0), COUNT))
    with np.errstate(divide="ignore"):
        start = np.clip(np.log(info["belief"]) - np.log1p(-info["belief"]), -1e30, 1e30)
    last = state.last.replace(changed=info["changed"])
    state = state.replace(problem=lanes["problem"].astype(np.int32), log_odds=jax.numpy.asarray(start), last=last)
    assert np.asarray(jax.vmap(env.get_obs)(state)) == pytest.approx(observations, abs=1e-6)
    advance = jax.jit(jax.vmap(env._advance, (0, 0, 0, None)))
    while running.any():
        continues = random.choice([0, *range(2, env.num_actions)], COUNT)
        actions = np.where(random.random(COUNT) < 0.04, 1, continues)
        observations, rewards, terminated, truncated, info = twin.step(actions)
        taken, bins = (lanes[name].astype(np.int32) for name in ("first_action", "bin"))
        event = Event(changed=info["changed"], action=taken, bin=bins, reading=lanes["reading"].copy())
        ours, state, our_rewards, stops, our_info = jax.device_get(advance(state, actions, event, params))
        assert ours.dtype == np.float32
        np.testing.assert_allclose(ours[running], observations[running], atol=max(tolerance, 2e-7))
        np.testing.assert_allclose(our_rewards[running], rewards[running], rtol=tolerance, atol=100 * tolerance)
        assert (stops == terminated)[running].all() and (env.is_truncated(state, params) == truncated)[running].all()
        for name, values in our_info.items():
            np.testing.assert_allclose(values[running] * 1.0, info[name][running], atol=tolerance)
        running &= ~(terminated | truncated)


@pytest.mark.parametrize(("task", "observation", "reward", "x64"), CASES)
def test_the_same_events_give_the_same_beliefs_observations_and_rewards(precision, task, observation, reward, x64):
    keywords = {"observation": observation, "reward": reward, "info": "full", "max_episode_steps": 25}
    with precision(x64):
        twin = DetectionVectorEnv(task, num_envs=COUNT, **keywords)
        assert_same_steps(*make(task, **keywords), twin, 1e-11 if x64 else 2e-5)


@pytest.mark.parametrize("change_rate", [0.001, 0.3])
def test_traced_parameters_give_the_problem_that_has_them(change_rate):
    keywords = {"reward": "flat", "info": "full", "max_episode_steps": 25}
    changes = {"change_rate": change_rate, "delay_cost": 3.0, "false_alarm_cost": 7.0}
    env, params = make("anticq/Nudge2-v0", **keywords)
    nudges = [Nudge(nudge.agent, cost) for nudge, cost in zip(problem_of("Nudge2").nudges, (1, 2), strict=True)]
    twin = gym.make_vec("anticq/Nudge2-v0", COUNT, nudges=nudges, **changes, **keywords)
    assert_same_steps(env, params.replace(nudge_costs=np.array([1.0, 2.0]), **changes), twin, 2e-5)


@functools.cache
def optimal_actions(problem):
    """The optimal regions of each bin, as their starts and their actions, and the certified cost."""
    solution = solve(problem, tolerance=1e-3)
    return [np.array(solution.regions(bin))[:, [0, 2]].T for bin in range(problem.bins)], solution.cost


FINITE = ["Classical", "ChangeBlindness", "Betting", "Ratings", *RUNGS, *NUDGE_RUNGS]


@pytest.mark.parametrize(
    ("task", "keywords"),
    [
        *((f"{name}Memory-v1", {"num_problems": 5} if "Crowd" in name else {}) for name in FINITE),
        (WITH_STATE.replace(initial_belief="uniform"), {}),
    ],
)
def test_the_optimal_policy_pays_the_certified_optimum(task, keywords):
    """A task's IDs share their dynamics, and differ only in what the test above compares."""
    env, params = make(task, **keywords | {"reward": "expected"})
    regions, costs = zip(*map(optimal_actions, env._setup.pool.problems), strict=True)
    widest = max(each.shape[1] for by_bin in regions for each in by_bin)
    table = [[np.pad(each, ((0, 0), (0, widest - each.shape[1])), "edge") for each in by_bin] for by_bin in regions]

    def step(carried):
        key, state, total, _ = carried
        key, step_key = jax.random.split(key)
        starts, actions = jax.numpy.asarray(np.array(table))[state.problem, state.last.bin]
        action = actions[(starts <= state.belief).sum() - 1].astype(int)
        _, state, reward, terminated, truncated, _ = env.step(step_key, state, action, params)
        return key, state, total - reward, terminated | truncated

    def episode(keys):
        start = keys[0], env.reset(keys[1], params)[1], 0.0, False
        return jax.lax.while_loop(lambda carried: ~carried[3], step, start)[2]

    count = 1500 if task == "Whisper3Memory-v1" else 5000
    totals = np.asarray(jax.jit(jax.vmap(episode))(jax.random.split(jax.random.key(0), (count, 2))), float)
    assert totals.mean() == pytest.approx(np.mean(costs), abs=3.5 * totals.std() / count**0.5 + 1e-3)
