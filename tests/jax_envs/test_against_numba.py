"""The JAX env against the numba one: the same events give the same steps."""

import math
from fractions import Fraction

import gymnasium as gym
import jax
import numpy as np
import pytest
from support import problem_of
from support.random_problems import random_nudged, random_population, random_problem

from anticq_gym import DepositAgent, Family, FunctionAgent, Nudge, PlanningAgent, Problem, SignalAgent, ThresholdAgent
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.jax import make
from anticq_gym.jax._random import DRAWS
from anticq_gym.jax._state import Event
from anticq_gym.model._agents._table import AgentTable

COUNT = 200
BUSY = FunctionAgent(lambda belief: int(belief * 37.3) % 3)
WITH_STATE = problem_of("TeamAwareness", agent=ThresholdAgent([0.3], [0, 1]))
NUDGED = [(problem_of("Nudge2", change_rate=0.1, nudges=[Nudge(BUSY, cost)] * 2), [cost]) for cost in (0.5, 2)]
PLAIN = problem_of("Classical", change_rate=0.1)
SECOND_STAGE_NUDGES = [Nudge(DepositAgent(0), 0.1), Nudge(SignalAgent(), 0.3)]
COIN_TOSSER = PlanningAgent(
    [[[0.3, 0.7]] * 2] * 2,
    lambda now, here, later, state, action, changed: later * action * (changed - [0.21, 0.63][state]),
    horizon=2,
    public=lambda actions: actions[1],
)


def family_of(problems):
    pairs = [(problem, [index]) for index, problem in enumerate(problems)]
    return Family(pairs, pairs)


def with_random_second_stage(seed):
    """Three second actions, on segments that are finer than the bins."""
    random = np.random.default_rng(seed)
    knots = np.sort([0, 0.25, 0.5, 0.75, 1, *random.random(1 + seed)])
    rewards = random.normal(size=(3, len(knots) - 1, 3, 2, 2))
    return problem_of("TeamAwareness", agent=AgentTable([[0.1, 0.6]], [[2, 0, 1]], [0, 1, 1], knots, rewards))


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.slow)


CASES = [
    (problem_of("Contrarian3", change_rate=0.1), "memory", "flat", 1, False),
    slow(problem_of("Contrarian2", change_rate=0.1, initial_belief=0.3), "belief", "flat", 1, True),
    slow(problem_of("Ratings", initial_belief="uniform"), "belief", "expected", 1, True),
    slow(problem_of("Nudge3", change_rate=0.1), "memory", "terminal", 1, False),
    (Family(NUDGED, NUDGED), "memory", "realized", 1, True),
    slow(WITH_STATE, "memory", "expected", 1, False),
    slow(WITH_STATE.replace(signal_shift=1.5, signal_levels=5), "belief", "terminal", 1, True),
    slow(PLAIN.replace(change_rate=1), "belief", "flat", 1, False),
    (PLAIN.replace(signal_matrix=[[0.5, 0.5, 0], [0, 0.5, 0.5]]), "belief", "expected", 1, False),
    slow(PLAIN.replace(change_rate=1e-9, signal_matrix=[[1e-30, 1], [1, 1e-30]]), "belief", "expected", 1, True),
    slow(random_population(3), "belief", "expected", 1, False),
    slow(random_nudged(1), "belief", "expected", 1, True),
    slow(random_problem(21), "memory", "flat", 1, False),
    # Two stages
    (problem_of("TeamAwareness", nudges=SECOND_STAGE_NUDGES), "memory", "flat", 1, False),
    slow(random_population(2), "memory", "expected", 1, True),
    slow(family_of(map(with_random_second_stage, range(3))), "memory", "realized", 1, True),
    # Planners
    slow(problem_of("Deadline", nudges=[Nudge(COIN_TOSSER, 0.1)]), "memory", "expected", 1, False),
    slow(PLAIN.replace(agent=COIN_TOSSER, signal_shift=1.5), "belief", "expected", 1, True),
    # Gaussian signals
    (problem_of("MarketShock", change_rate=0.1), "memory", "flat", 1, False),
    (family_of(PLAIN.replace(signal_shift=shift) for shift in (-2, 0.1, 9)), "memory", "expected", 1, False),
    slow(family_of(random_population(seed) for seed in (1, 4, 7)), "belief", "expected", 1, True),
    slow(random_nudged(2), "memory", "terminal", 1, True),
    slow(PLAIN.replace(signal_shift=1, agent=ThresholdAgent([], [0])), "belief", "expected", 1, False),
    # Streams
    (problem_of("Nudge2", change_rate=0.2), "memory", "terminal", 3, False),
    (PLAIN.replace(initial_belief="uniform"), "belief", "flat", 2, False),
    slow(problem_of("Accommodation"), "memory", "realized", 4, False),
    slow(problem_of("MarketShock"), "belief", "expected", 64, True),
]


def same_start(env, twin):
    """The JAX env's first observation and state, from draws that give the episodes which `twin` has just begun."""
    lanes = twin._lanes.reshape(COUNT, -1) if env._setup.streams > 1 else twin._lanes
    draws = {
        "problem": lanes["problem"].copy(),
        "initial_belief": lanes["belief"] * DRAWS - 0.5,
        "initial_state": np.where(lanes["changed"], 0, DRAWS - 1),
    }

    def begin(draws):
        state = env._begin({name: draws[name] for name in env._dynamics.begin_draws})
        return env.get_obs(state), state

    return jax.device_get(jax.jit(jax.vmap(begin))(draws))


def place_of(stream, state, stops):
    """Where `stream` will be in the queue, once a stream that stops has given its place to the last."""
    queue, envs = state.queue.copy(), np.flatnonzero(stops & (state.live_count > 0))
    queue[envs, state.place[envs]] = queue[envs, state.live_count[envs] - 1]
    return (queue == stream[:, None]).argmax(axis=1).astype(np.int32)


def assert_same_steps(env, params, twin, tolerance):
    """Play `twin`, and give its events to the JAX env. An episode that has ended is no longer compared."""
    observations, _ = twin.reset(seed=0)
    (ours, state), streams = same_start(env, twin), env._setup.streams
    random, running = np.random.default_rng(0), np.ones(COUNT, bool)
    np.testing.assert_allclose(ours, observations, atol=1e-6)
    step = jax.jit(jax.vmap(env._step_given, (0, 0, 0, None)))
    while running.any():
        continues = random.choice([0, *range(2, env.num_actions)], COUNT)
        actions = np.where(random.random(COUNT) < (0.1 if streams > 1 else 0.04), 1, continues)
        played = np.arange(COUNT) * streams + (state.shown if streams > 1 else 0)
        observations, rewards, terminated, truncated, info = twin.step(actions)
        lanes = twin._lanes[played]
        first, second, bins = (lanes[name].astype(np.int32) for name in ("first_action", "second_action", "bin"))
        event = Event(lanes["changed"] > 0, first, bins, lanes["reading"].copy(), second)
        chance = (event, place_of(info["stream"], state, actions == 1)) if streams > 1 else event
        ours, state, our_rewards, stops, our_info = jax.device_get(step(chance, state, actions, params))
        assert ours.dtype == np.float32 and (our_info.pop("discount") == ~stops).all()
        np.testing.assert_allclose(ours[running], observations[running], atol=max(tolerance, 2e-7))
        np.testing.assert_allclose(our_rewards[running], rewards[running], rtol=tolerance, atol=100 * tolerance)
        assert (stops == terminated)[running].all()
        assert (env.is_truncated(state, params) == truncated)[running & ~terminated].all()
        assert our_info.keys() == {name for name in info if not name.startswith("_")}
        for name, values in our_info.items():
            np.testing.assert_allclose(values[running] * 1.0, info[name][running], atol=tolerance, err_msg=name)
        running &= ~(terminated | truncated)


@pytest.mark.parametrize(("task", "observation", "reward", "streams", "x64"), CASES)
def test_the_same_events_give_the_same_steps(precision, task, observation, reward, streams, x64):
    keywords = {"observation": observation, "reward": reward, "info": "full", "step_limit": 25}
    with precision(x64):
        twin = DetectionVectorEnv(task, num_envs=COUNT, streams=streams, **keywords)
        assert_same_steps(*make(task, streams=streams, **keywords), twin, 1e-11 if x64 else 2e-5)


@pytest.mark.parametrize("streams", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_both_envs_truncate_alike(streams):
    keywords = {"reward": "flat", "info": "full", "max_episode_steps": 12, "streams": streams}
    assert_same_steps(*make(PLAIN, **keywords), DetectionVectorEnv(PLAIN, num_envs=COUNT, **keywords), 2e-5)


def test_traced_parameters_give_the_problem_that_has_them():
    keywords = {"reward": "flat", "info": "full", "step_limit": 25}
    env, params = make("anticq/Nudge2-v0", **keywords)
    nudges = [Nudge(nudge.agent, cost) for nudge, cost in zip(problem_of("Nudge2").nudges, (1, 2), strict=True)]
    for change_rate in (0.001, 0.3):
        changes = {"change_rate": change_rate, "delay_cost": 3.0, "false_alarm_cost": 7.0}
        twin = gym.make_vec("anticq/Nudge2-v0", COUNT, nudges=nudges, **changes, **keywords)
        assert_same_steps(env, params.replace(nudge_costs=np.array([1.0, 2.0]), **changes), twin, 2e-5)


def private_beliefs(belief, rate, accuracy):
    """In exact arithmetic: the predicted belief, and the private one after each signal."""
    predicted = belief + rate * (1 - belief)
    after = [predicted * chance for chance in (1 - accuracy, accuracy)]
    before = [(1 - predicted) * chance for chance in (accuracy, 1 - accuracy)]
    return predicted, [one / (one + other) for one, other in zip(after, before, strict=True)]


def exact_step(belief, action, rate, accuracy, point, strict):
    """The next public belief, and whether the agent could have been exactly on its switch point."""
    predicted, private = private_beliefs(belief, rate, accuracy)
    low, high = (each > point if strict else each >= point for each in private)
    return predicted if low == high else private[action], point in private


def random_tie(random):
    """Round numbers, and a switch point where some agent of the first five could land."""
    while True:
        rate, accuracy = Fraction(int(random.integers(1, 15)), 20), Fraction(int(random.integers(11, 20)), 20)
        belief = Fraction(0)
        for _ in range(random.integers(1, 6)):
            predicted, private = private_beliefs(belief, rate, accuracy)
            belief, point = [predicted, *private][random.integers(3)], private[random.integers(2)]
        if point.denominator <= 100_000:
            return rate, accuracy, point, bool(random.integers(2))


def test_both_envs_break_ties_as_exact_arithmetic_does_at_any_step_and_a_traced_rate():
    random = np.random.default_rng(0)
    known = [("3/20", "17/20", "1/2"), ("1/2", "3/4", "9/10")]
    ties = [(*map(Fraction, each), False) for each in known * 5] + [random_tie(random) for _ in range(90)]
    problems = [
        Problem(
            agent=ThresholdAgent([math.nextafter(point, 1) if strict else float(point)], [0, 1]),
            signal_matrix=[[float(accuracy), 1 - float(accuracy)], [1 - float(accuracy), float(accuracy)]],
            change_rate=float(rate),
            delay_cost=1,
            false_alarm_cost=10,
        )
        for rate, accuracy, point, strict in ties
    ]
    keywords = {"info": "full", "step_limit": 6}
    twin = DetectionVectorEnv(family_of(problems), num_envs=COUNT, **keywords)
    env, params = make(family_of(problem.replace(change_rate=0.03) for problem in problems), **keywords)
    assert_same_steps(env, params.replace(change_rate=np.array([float(tie[0]) for tie in ties])), twin, 2e-5)

    twin.reset(seed=0)
    assert {ties[0], ties[1]} <= {ties[index] for index in twin._lanes["problem"]}
    beliefs = [Fraction(0)] * COUNT
    for _ in range(4):
        now = twin.step(np.zeros(COUNT, int))[4]["belief"]
        lanes = zip(beliefs, twin._lanes["first_action"], twin._lanes["problem"], strict=True)
        beliefs, tied = zip(*(exact_step(belief, action, *ties[index]) for belief, action, index in lanes), strict=True)
        assert any(tied) and now == pytest.approx(list(map(float, beliefs)), abs=1e-12)
