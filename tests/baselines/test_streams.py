"""On a task with streams, a copy of each baseline plays each stream."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import problem_of

from anticq_gym import baselines
from anticq_gym.baselines import baselines_for
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers import evaluate

ONE_STREAM = problem_of("Streams2")
MAKERS = {kind: baselines_for(Setup(ONE_STREAM, kind)) for kind in ("belief", "memory")}
PLAYERS = [(kind, name) for kind in MAKERS for name in MAKERS[kind] if name != "last-8"]


def costs_in_a_plain_loop(policy, envs):
    """Of each env's first episode."""
    observations, state = envs.reset(seed=0)[0], None
    costs, running = np.zeros(envs.num_envs), np.ones(envs.num_envs, bool)
    while running.any():
        actions, state = policy.predict(observations, state)
        observations, rewards, terminated, truncated, _ = envs.step(actions)
        costs, running = costs - running * rewards, running & ~(terminated | truncated)
    return costs


@pytest.mark.parametrize(("kind", "name"), PLAYERS)
def test_a_baseline_pays_for_each_stream_what_it_pays_for_one(kind, name):
    make, suffix = MAKERS[kind][name], "Memory-v1" if kind == "memory" else "-v0"
    envs = gym.make_vec(f"anticq/Streams2{suffix}", 1000, reward="expected")
    two = costs_in_a_plain_loop(pickle.loads(pickle.dumps(make("Streams2"))), envs)
    one = costs_in_a_plain_loop(make(ONE_STREAM), DetectionVectorEnv(ONE_STREAM, num_envs=2000, observation=kind))
    error = np.hypot(two.std() / 1000**0.5, 2 * one.std() / 2000**0.5)
    assert two.mean() == pytest.approx(2 * one.mean(), abs=4 * error)


def test_the_timer_states_the_cost_of_the_whole_episode():
    one, four = baselines.timer(ONE_STREAM), baselines.timer("Streams4")
    assert (four.steps, four.delay, four.cost) == (one.steps, one.delay, 4 * one.cost)


@pytest.mark.parametrize(("kind", "name"), [("belief", "change-blind"), ("belief", "timer"), ("memory", "cusum")])
def test_evaluate_runs_a_copy_for_each_stream_by_itself(kind, name):
    policy = MAKERS[kind][name](ONE_STREAM)
    one, three = (evaluate(policy, DetectionEnv(ONE_STREAM, observation=kind, streams=n), episodes=300) for n in (1, 3))
    assert three.cost == pytest.approx(3 * one.cost, rel=0.05)
