"""Nudges in the envs, against the plain-Python protocol."""

import random
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from support import NUDGE_IDS, play_many, problem_of
from support.protocol import NudgedWorld
from support.random_problems import random_nudged

from anticq_gym import DepositAgent, Family, Nudge, SignalAgent, ThresholdAgent
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv


@pytest.mark.parametrize("env_id", NUDGE_IDS)
def test_gymnasiums_checker_has_no_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id).unwrapped)


def test_a_memory_observation_ends_with_how_the_detector_continued():
    env = gym.make("anticq/Nudge2Memory-v1")
    assert env.action_space == gym.spaces.Discrete(4) and env.reset(seed=0)[0].tolist() == [0] * 5
    steps = [env.step(action) for action in (0, 3, 2)]
    assert [step[0][2:].tolist() for step in steps] == [[1, 0, 0], [0, 0, 1], [0, 1, 0]]
    assert [step[1] for step in steps] == [-1, -1.1, -1.1] and all(step[0][:2].sum() == 1 for step in steps)
    assert not env.reset()[0].any()
    with pytest.raises(ValueError, match=r"1 \(stop\) or 2 to 3 \(a nudge\), got 4"):
        env.step(4)


@pytest.mark.parametrize("task", ["Accommodation", "TeamAwareness"])
def test_among_two_stage_agents_the_way_follows_the_whole_event_and_the_events_give_the_belief(task):
    problem = problem_of(task, nudges=[Nudge(DepositAgent(0), 0.1)])
    env = DetectionEnv(problem, observation="memory", info="full")
    worlds = NudgedWorld(problem).worlds
    assert env.observation_space.shape == (gym.make(f"anticq/{task}Memory-v1").observation_space.shape[0] + 2,)
    for seed in range(10):
        env.reset(seed=seed)
        belief, bin = 0.0, problem.initial_bin
        for action in np.random.default_rng(seed).choice([0, 2], 30):
            observation, _, _, _, info = env.step(action)
            event = worlds[action].read(observation[:-2])
            belief, bin = worlds[action].update(belief, bin, *event), event[0]
            assert observation[-2:].tolist() == [action == 0, action == 2] and 0 < observation[4] < 1
            assert info["belief"] == pytest.approx(belief, abs=1e-6)


@pytest.mark.parametrize("seed", range(9))
def test_the_events_give_the_belief_and_come_as_often_as_they_should(seed):
    problems = [random_nudged(seed), random_nudged(seed).replace(change_rate=0.05, delay_cost=3)]
    pairs = [(problem, [index]) for index, problem in enumerate(problems)]
    env = DetectionVectorEnv(Family(pairs, pairs), num_envs=6000, observation="memory", reward="expected", info="full")
    worlds, choose = [NudgedWorld(problem) for problem in problems], np.random.default_rng(seed)
    ways = [*worlds[0].worlds]
    observations, info = env.reset(seed=0)
    for _ in range(4):
        actions, beliefs = choose.choice(ways, 6000), info["belief"]
        observations, rewards, _, _, info = env.step(actions)
        for index in range(25):
            world, action = worlds[int(observations[index, -1])], actions[index]
            event = (observations[index].argmax(),)
            assert observations[index, -1 - len(ways) + ways.index(action)] == 1
            assert info["belief"][index] == pytest.approx(world.worlds[action].update(beliefs[index], 0, 0, 0, event))
            assert -rewards[index] == pytest.approx(world.problem.delay_cost * beliefs[index] + world.prices[action])
    for chosen in (info["belief"] < 0.3, info["belief"] >= 0.3):
        beliefs = info["belief"][chosen]
        assert abs((info["changed"][chosen] - beliefs).sum()) <= 4 * np.sqrt((beliefs * (1 - beliefs)).sum()) + 1e-3


def test_the_published_policy_pays_the_published_cost_in_both_simulators():
    def decide(belief):
        return np.where(belief >= 0.925, 1, 2 * (belief >= 0.587))

    world, draw = NudgedWorld(problem_of("Nudge1")), random.Random(0)
    plain = np.array([world.episode(lambda belief: int(decide(belief)), draw)[0] for _ in range(1000)])
    costs = play_many(gym.make_vec("anticq/Nudge1-v0", 2000), lambda seen: decide(seen[:, 0]), 10)[0]
    for sample in (plain, costs):
        assert sample.mean() == pytest.approx(10.010, abs=3.5 * sample.std() / len(sample) ** 0.5)


@pytest.mark.parametrize("reward", ["expected", "realized", "terminal", "flat"])
@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_env_matches_single_ones(reward, mode):
    keywords, records = {"reward": reward, "step_limit": 9}, []
    native = gym.make_vec("anticq/Nudge3Memory-v1", 4, autoreset_mode=mode, **keywords)
    for env in (native, gym.make_vec("anticq/Nudge3Memory-v1", 4, "sync", {"autoreset_mode": mode}, **keywords)):
        records.append([env.reset(seed=3), *map(env.step, np.random.default_rng(0).integers(6, size=(60, 4)))])
    assert data_equivalence(*records, exact=True)
    with pytest.raises(ValueError, match="2 to 5"):
        native.step(np.array([0, 0, 0, 6]))


def test_nudges_that_are_never_used_change_nothing():
    problem = problem_of("Ratings")
    envs = DetectionEnv(problem), DetectionEnv(problem, nudges=[Nudge(SignalAgent(), 1)] * 14)
    records = [[env.reset(seed=0), *(env.step(0) for _ in range(50))] for env in envs]
    assert data_equivalence(*records, exact=True) and envs[1].step(15)[1] < -1


def test_rendering_says_which_nudge_was_used():
    env = gym.make("anticq/Nudge1-v0", render_mode="ansi")
    env.reset(seed=0), env.step(0), env.step(2)
    waited, polled = env.render().splitlines()[2:]
    assert "nudge" not in waited and "[herding]" in waited
    assert "signal" in polled and "after nudge 0" in polled and "[herding]" not in polled
    wider = Nudge(ThresholdAgent([0.01, 0.5], [0, 1, 2]), 0)
    env = gym.make("anticq/Betting-v0", nudges=[wider], initial_belief=1, render_mode="rgb_array")
    env.reset(seed=0), env.step(2)
    assert env.render().shape == (400, 720, 3)
