"""The one lookup of names, and the tiers."""

import contextlib

import gymnasium as gym
import pytest
from support import problem_of

import anticq_gym
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._finding._find_task import find_task, rung_of, tier_of
from anticq_gym.envs._finding._read_env import read_env, take_apart
from anticq_gym.tasks._registry import GROUPS, SHORT_NAMES, env_id_of, find_spec
from anticq_gym.tasks._table import BUILT_IN, as_task


@pytest.mark.parametrize(
    ("name", "env_id"),
    [
        ("Whisper1Memory", "anticq/Whisper1Memory-v1"),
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
        ("Whisper4Memory", "unknown task"),
        ("Whisper1Memory-v0", "anticq/Whisper1Memory-v1"),
        ("all", "`basic`"),
        ("anticq/Betting-v3", "Did you mean 'anticq/Betting-v0'"),
        ("CartPole-v1", "a task needs an ID of anticq-gym"),
        ("no_such_module:lab/Own-v0", "cannot import"),
        ("", "unknown task"),
    ],
)
def test_an_unknown_name_is_refused(name, message):
    with pytest.raises(ValueError, match=message):
        find_task(name)


def test_a_task_is_named_by_what_it_shows_and_pays(tmp_path):
    (file := tmp_path / "my.toml").write_text('task = "Betting"')
    for task, changes, name, reward in [
        ("anticq/Whisper1Memory-v1", {}, "Whisper1Memory", "flat"),
        ("Whisper1", {}, "Whisper1", "expected"),
        (f"{file}:Memory", {}, "myMemory", "flat"),
        (gym.make("anticq/Betting-v0", observation="memory"), {}, "BettingMemory", "flat"),
        (gym.make("anticq/BettingMemory-v1", reward="expected"), {}, "BettingMemory(reward=expected)", "expected"),
        ("Betting", {"reward": "flat"}, "Betting(reward=flat)", "flat"),
    ]:
        found, setup = find_task(task, changes)
        assert (found, setup.reward) == (name, reward)
    assert all(find_task(name)[1].is_open == name.endswith("Memory") for name in SHORT_NAMES)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("anticq/Betting-v0", max_episode_steps=7),
        lambda: gym.make("anticq/Betting-v0", max_episode_steps=9, step_limit=7),
        lambda: gym.wrappers.TimeLimit(gym.wrappers.TimeLimit(DetectionEnv("Betting"), 7), 9),
        *(
            lambda mode=mode: gym.make_vec("anticq/Betting-v0", 2, mode, max_episode_steps=7)
            for mode in ("vector_entry_point", "sync", "async")
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_time_limit_is_read_as_a_lower_step_limit(make):
    with contextlib.closing(make()) as env:
        assert read_env(env) == (DetectionEnv("Betting", step_limit=7)._setup, None, ())


class Impatient(DetectionEnv):
    def step(self, action):
        return super().step(1)


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("library", ["gymnasium", pytest.param("sb3", marks=pytest.mark.slow)])
def test_envs_in_other_processes_are_read_or_refused_and_live_on(library):
    def remote(make):
        if library == "gymnasium":
            return contextlib.closing(gym.vector.AsyncVectorEnv([make]))
        return contextlib.closing(pytest.importorskip("stable_baselines3.common.vec_env").SubprocVecEnv([make], "fork"))

    with remote(lambda: gym.wrappers.TransformReward(DetectionEnv("Betting"), lambda reward: 0)) as env:
        assert read_env(env) == read_env("Betting") and env.reset() is not None
    for make, message in [
        (lambda: gym.wrappers.FrameStackObservation(DetectionEnv("Betting"), 2), "FrameStackObs.*another process"),
        (lambda: Impatient("Betting"), "Impatient.*another process"),
        (lambda: gym.make("CartPole-v1"), "must be an anticq env"),
    ]:
        with remote(make) as env:
            with pytest.raises(ValueError, match=message):
                read_env(env)
            assert env.reset() is not None
    if library == "sb3":
        with remote(lambda: gym.make("anticq/Betting-v0", max_episode_steps=7)) as env:
            assert take_apart(env).setup.task == problem_of("Betting")
            with pytest.raises(ValueError, match="TimeLimit in another process"):
                read_env(env)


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
    anticq_gym.register("finding/Own-v1", "Betting", delay_cost=2)
    name, setup = find_task("finding/OwnMemory")
    assert name == "OwnMemory" and setup.problem.delay_cost == 2 and setup.is_open


def test_the_tiers():
    assert {word: len(names) for word, names in GROUPS.items()} == {
        **{"basic": 14, "hard": 16, "nudge": 3},
        **{"open": 11, "streams": 4, "core": 8, "anticipation": 6, "strangers": 3},
    }
    anticipating = {name for name in BUILT_IN if as_task(name)._anticipates}
    assert {name.removesuffix("Memory") for name in GROUPS["anticipation"] + GROUPS["strangers"]} == anticipating
    for name in GROUPS["streams"]:
        setup = find_task(name)[1]
        assert (tier_of(setup), rung_of(setup), setup.is_open) == ("streams", name.removesuffix("Memory"), True)
    assert rung_of(find_task("Streams2", {"streams": 8})[1]) == "Streams8"
    assert (
        rung_of(find_task("Streams2", {"streams": 3})[1]) is rung_of(find_task("Whisper1", {"streams": 2})[1]) is None
    )


def test_every_id_has_a_short_name():
    assert sorted(map(env_id_of, SHORT_NAMES)) == sorted(key for key in gym.registry if key.startswith("anticq/"))
