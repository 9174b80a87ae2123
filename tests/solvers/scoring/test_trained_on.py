"""A policy that says what it was trained on is refused where the same columns would mean something else."""

import gymnasium as gym
import numpy as np
import pytest

from anticq_gym.envs._finding._read_env import read_env
from anticq_gym.solvers import evaluate, run_lengths
from anticq_gym.solvers._scoring._actor import TRAINED_ON, interface_of


def trained_on(env, keys=None):
    def policy(seen):
        return np.ones(len(seen), int)

    interface = interface_of(read_env(env).setup)
    setattr(policy, TRAINED_ON, {name: interface[name] for name in keys or interface})
    return policy


@pytest.mark.parametrize(
    ("then", "now", "cause"),
    [
        ("Contrarian1Memory", "Contrarian1", "observation='memory'.*Memory version"),
        ("Contrarian1", "Contrarian1Memory", "observation='belief'.*has observation='memory'"),
        ("Streams2Memory", "Streams4Memory", "streams=2"),
        ("Crowd1", "Whisper1", "context="),
        ("TeamAwareness", "Betting", "bins=4"),
        ("Nudge1Memory", "Whisper1Memory", "nudges=1"),
        ("RatingsMemory", "BettingMemory", "actions=3"),
        ("AccommodationMemory", "Nudge2Memory", "second_actions=2"),
    ],
)
def test_other_columns_are_refused(then, now, cause):
    with pytest.raises(ValueError, match=f"trained with .*{cause}"):
        evaluate(trained_on(then), now)


def test_a_public_gaussian_signal_does_not_pass_for_two_actions():
    with pytest.raises(ValueError, match="reading='signal'"):
        run_lengths(trained_on("ClassicalMemory"), gym.make("anticq/ClassicalMemory-v1", signal_shift=1))


def test_a_policy_that_knows_only_its_kind_of_observation_is_held_to_that():
    with pytest.raises(ValueError, match="Memory version"):
        evaluate(trained_on("Whisper1Memory", ["observation"]), "Whisper1")


@pytest.mark.parametrize(("then", "now"), [("Contrarian1Memory", "Whisper1Memory"), ("Betting", "Nudge1")])
def test_another_problem_with_the_same_columns_is_scored(then, now):
    assert evaluate(trained_on(then), now, episodes=10).cost == pytest.approx(50)


def test_other_rewards_matter_only_where_a_wrapper_could_show_them():
    paid_the_belief, flat = (gym.make("anticq/BettingMemory-v1", reward=reward) for reward in ("expected", "flat"))
    assert evaluate(trained_on(paid_the_belief), flat, episodes=10).cost == pytest.approx(10)
    with pytest.raises(ValueError, match="reward='expected'"):
        evaluate(trained_on(paid_the_belief), gym.wrappers.TransformObservation(flat, np.copy, None))
