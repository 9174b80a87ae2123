"""The one lookup of names, and the tiers."""

import gymnasium as gym
import pytest
from support import problem_of

import anticq_gym
from anticq_gym.envs._finding._find_task import find_setup, find_task
from anticq_gym.envs._finding._names import find_spec
from anticq_gym.envs._finding._tier_of import GROUPS, is_open, rung_of, tier_of
from anticq_gym.tasks._table import BUILT_IN, as_task
from anticq_gym.tasks._tiers import SHORT_NAMES, env_id_of


@pytest.mark.parametrize(
    ("name", "env_id"),
    [
        ("Whisper1Memory", "anticq/Whisper1Memory-v0"),
        ("Whisper1Memory-v0", "anticq/Whisper1Memory-v0"),
        ("Whisper1Memory-v1", "anticq/Whisper1Memory-v1"),
        ("anticq/Whisper1Memory", "anticq/Whisper1Memory-v1"),
        ("anticq_gym:anticq/Whisper1Memory", "anticq/Whisper1Memory-v1"),
        ("anticq/Betting", "anticq/Betting-v0"),
        ("Nudge1Memory", "anticq/Nudge1Memory-v1"),
        ("Streams4Memory", "anticq/Streams4Memory-v1"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*latest versioned")
def test_a_name_means_one_id_and_an_id_what_it_does_in_gymnasium(name, env_id):
    assert find_spec(name).id == env_id and find_task(name) == find_task(gym.make(env_id))
    assert "/" not in name or gym.make(name).spec.id == env_id


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("Beting", "Did you mean 'Betting'"),
        ("Whisper4Memory-v1", "unknown task"),
        ("anticq/Betting-v3", "Did you mean 'anticq/Betting-v0'"),
        ("CartPole-v1", "a task needs an ID of anticq-gym"),
        ("no_such_module:lab/Own-v0", "cannot import"),
        ("", "unknown task"),
    ],
)
def test_an_unknown_name_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        find_task(name)


@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        ("anticq/Streams4Memory-v1", {}),
        ("anticq/Streams4-v0", {"streams": 3, "change_rate": 0.001}),
        ("anticq/Whisper3Memory-v1", {"streams": 2, "reward": "terminal", "info": "full"}),
        ("anticq/Betting-v0", {"streams": 2, "max_episode_steps": 7, "alpha": 1}),
        ("anticq/Crowd1-v0", {"split": "test", "num_problems": 2, "max_episode_steps": -1}),
    ],
)
def test_the_setup_is_that_of_the_env_that_gymnasium_makes(env_id, keywords):
    assert find_setup(env_id, **keywords)[1] == gym.make(env_id, **keywords).unwrapped._setup


def test_streams_are_among_the_changes_to_a_task():
    setup = find_task("Whisper3Memory-v1", {"streams": 4, "change_rate": 0.001})[1]
    assert (setup.streams, setup.step_limit, setup.reward) == (4, 80_000, "flat")
    assert find_task("Streams8", {"streams": 2})[1] == find_task("Streams2")[1]
    assert find_task(gym.make("anticq/Betting-v0", streams=2))[1] == find_task(problem_of("Betting"), {"streams": 2})[1]
    with pytest.raises(ValueError, match="a family cannot have streams"):
        find_task("Crowd1", {"streams": 2})
    with pytest.raises(ValueError, match="cannot have a step limit of 1,000"):
        find_task(gym.make("anticq/Betting-v0", streams=2, max_episode_steps=1000))


def test_a_users_own_id_is_found_with_or_without_its_version():
    anticq_gym.register("finding/Own-v1", "Betting", reward="flat", delay_cost=2)
    name, setup = find_task("finding/OwnMemory")
    assert name == "OwnMemory-v1" and setup.problem.delay_cost == 2 and is_open(setup)


def test_the_tiers():
    assert {word: len(names) for word, names in GROUPS.items()} == {
        **{"basic": 14, "all": 14, "hard": 16, "nudge": 3},
        **{"open": 11, "streams": 3, "anticipation": 5},
    }
    anticipating = {name for name in BUILT_IN if as_task(name)._anticipates}
    assert {name.removesuffix("Memory-v1") for name in GROUPS["anticipation"]} == anticipating
    for name in GROUPS["streams"]:
        setup = find_task(name)[1]
        assert (tier_of(setup), rung_of(setup), is_open(setup)) == ("streams", name.removesuffix("Memory-v1"), True)
    assert rung_of(find_task("Streams2", {"streams": 8})[1]) == "Streams8"
    assert (
        rung_of(find_task("Streams2", {"streams": 3})[1]) is rung_of(find_task("Whisper1", {"streams": 2})[1]) is None
    )


def test_every_id_has_a_short_name():
    assert sorted(map(env_id_of, SHORT_NAMES)) == sorted(key for key in gym.registry if key.startswith("anticq/"))
