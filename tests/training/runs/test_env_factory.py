"""What `make_env` gives a learner, and what it keeps back."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.solvers import evaluate
from anticq_gym.solvers._scoring._play import scoring_seeds
from anticq_gym.training._runs._env_factory import MAX_SEED, SEED_BLOCK, EnvFactory, Usage, learner_seed


@pytest.fixture
def usage():
    with Usage.watch() as usage:
        yield usage


@pytest.fixture
def factory(usage):
    return lambda task, seed=0, **changes: EnvFactory(find_task(task, changes)[1], seed, usage)


def test_no_two_streams_are_shared(factory):
    keys = []
    for seed in (0, 1):
        make_env = factory("Betting", learner_seed(seed))
        for env in (make_env(64), make_env(64)):
            keys += env._lanes["key"].tolist()
        for seeds in (learner_seed(seed), scoring_seeds(seed, 64)):
            env.reset(seed=seeds)
            keys += env._lanes["key"].tolist()
    assert len(set(keys)) == len(keys)
    assert learner_seed(MAX_SEED) + SEED_BLOCK <= 2**32 < min(scoring_seeds(0, 1))


def test_the_factory_offers_exploring_starts_and_hides_the_belief_on_memory_tasks(factory):
    make_env = factory("Ratings")
    assert make_env().reset()[0][0] == 0 and np.ptp(make_env(50, sb3=True, exploring_starts=True).reset()[:, 0]) > 0.5
    env = factory("RatingsMemory", reward="expected")(50, exploring_starts=True)
    assert set(np.unique([env.reset()[0], env.step(np.zeros(50, int))[0]])) == {0, 1}


OPEN = "Whisper1Memory-v1"


def last_infos(make_env, **keywords):
    """The info of a step that ends an episode, from each kind of env that `make_env` makes."""
    single = make_env(**keywords)
    vectors = {mode: make_env(2, autoreset_mode=mode, **keywords) for mode in ("NextStep", "Disabled", "SameStep")}
    infos = {mode: env.step(np.ones(2, int))[4] for mode, env in vectors.items()}
    assert infos["SameStep"]["final_obs"].shape == (2,)
    (sb3 := make_env(2, sb3=True, **keywords)).reset()
    own_keys = {"terminal_observation", "TimeLimit.truncated"}
    return [
        *(env.step(1)[4] for env in (copy.deepcopy(single), pickle.loads(pickle.dumps(single)), single.unwrapped)),
        infos["NextStep"],
        infos["Disabled"],
        infos["SameStep"]["final_info"],
        sb3.step(np.ones(2, int))[3][0].keys() - own_keys,
    ]


@pytest.mark.parametrize("task", [OPEN, "BettingMemory", "Nudge1Memory"])
def test_an_open_task_has_empty_infos_until_hindsight_is_asked_for(factory, usage, task):
    assert not any(last_infos(factory(task))) and not usage.given.noted("hindsight")
    assert all({"delay", "false_alarm"} <= set(info) for info in last_infos(factory(task), hindsight=True))
    assert usage.given.noted("hindsight")


def test_other_tasks_keep_their_last_info(factory):
    assert all(
        {"delay", "false_alarm"} <= set(info) for info in last_infos(factory("Whisper1Memory", reward="expected"))
    )


@pytest.mark.parametrize("hindsight", [False, True])
def test_an_open_task_withholds_its_model(factory, hindsight):
    make_env = factory(OPEN)
    single, vector, sb3 = (make_env(count, sb3=count == 3, hindsight=hindsight) for count in (None, 1, 3))
    for name in ("problem", "family"):
        for read in (single.unwrapped.__getattribute__, vector.__getattribute__, vector.get_attr, sb3.get_attr):
            with pytest.raises(AttributeError, match="the exact belief follows"):
                read(name)


@pytest.mark.parametrize(
    "keywords",
    [{"reward": "expected"}, {"info": "full"}, {"observation": "belief"}, {"split": "test"}, {"change_rate": 0.5}],
)
def test_no_keyword_changes_the_task(factory, keywords):
    with pytest.raises(TypeError, match=f"unexpected keyword argument .{next(iter(keywords))}"):
        factory(OPEN)(4, **keywords)


def test_an_open_task_has_no_exploring_starts_and_hindsight_is_a_flag(factory):
    with pytest.raises(ValueError, match="no exploring starts"):
        factory(OPEN)(4, exploring_starts=True)
    with pytest.raises(ValueError, match="True or False"):
        factory(OPEN)(4, hindsight="false")


def test_a_sealed_env_plays_the_same_episodes_and_other_envs_are_counted_apart(factory, usage):
    sealed, plain = factory(OPEN)(8), gym.make_vec(f"anticq/{OPEN}", 8)
    sealed.reset(seed=3), plain.reset(seed=3)
    for actions in np.random.default_rng(0).random((200, 8)) < 0.02:
        for ours, theirs in zip(sealed.step(actions)[:4], plain.step(actions)[:4], strict=True):
            assert np.array_equal(ours, theirs)
    assert 1500 < usage.given.total() == usage.elsewhere.total() == usage.steps_counted / 2


def test_calling_evaluate_counts_as_using_other_envs(factory, usage):
    evaluate(lambda seen: seen[:, 0] > 0, factory(OPEN)(), episodes=10)
    assert usage.elsewhere.total() > 0
