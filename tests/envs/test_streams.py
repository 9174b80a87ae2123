"""Streams: against the single task, against a plain-Python simulator, and for leaks."""

import copy
import pickle
import random
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from gymnasium.vector import AutoresetMode
from scipy import stats
from support import STREAM_IDS, play, play_many, problem_of
from support.protocol import World

import anticq_gym
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.solvers import solve

REWARDS = ["expected", "realized", "terminal", "flat"]
ONE_STREAMS_OPTIMUM = 3.671965


@pytest.mark.parametrize("env_id", STREAM_IDS)
def test_gymnasiums_checker_has_no_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id).unwrapped)


def test_one_stream_is_the_single_task():
    for env_id in ("anticq/TeamAwarenessMemory-v1", "anticq/Crowd1-v0"):
        assert play(gym.make(env_id, streams=1), 100, seed=0) == play(gym.make(env_id), 100, seed=0)


def single_envs_like(env, **keywords):
    """A single env for each stream of `env`, which has just been reset, each in the state of that stream."""
    singles = [DetectionEnv(step_limit=None, **keywords) for _ in env._lanes]
    for single, lane in zip(singles, env._lanes, strict=True):
        single.reset(seed=0)
        single._lanes[0] = lane
    return singles


@pytest.mark.parametrize("reward", REWARDS)
@pytest.mark.parametrize("observation", ["belief", "memory"])
@pytest.mark.parametrize(
    ("task", "streams"), [("Betting", 2), ("Nudge2", 64), ("TeamAwareness", 3), ("MarketShock", 5)]
)
def test_each_stream_plays_just_as_the_single_task_does(task, streams, observation, reward):
    keywords = {"problem": task, "observation": observation, "reward": reward, "initial_belief": 0.3}
    env, choose = DetectionEnv(streams=streams, step_limit=None, **keywords), np.random.default_rng(streams)
    ways = [0, *range(2, env.action_space.n)]
    at_reset, _ = DetectionEnv(**keywords).reset()
    for seed in range(1 if streams == 64 else 3):
        seen, info = env.reset(seed=seed)
        singles = single_envs_like(env, **keywords)
        latest = [at_reset] * streams
        live, last_shown, final = np.ones(streams), np.zeros(streams), [None] * streams
        width, shown, terminated = len(latest[0]), 0, False
        while True:
            last_shown[shown] = latest[shown][0] * live[shown]
            added = [*np.eye(streams)[shown], *live, *(last_shown if observation == "belief" else [])]
            assert seen.tolist() == [*latest[shown], *added] and seen in env.observation_space
            if terminated:
                break
            assert live[shown] and not info
            action = 1 if choose.random() < 0.2 else int(choose.choice(ways))
            latest[shown], expected, stopped, _, final[shown] = singles[shown].step(action)
            if stopped:
                live[shown] = last_shown[shown] = 0
            seen, paid, terminated, truncated, info = env.step(action)
            assert (paid, terminated, truncated) == (expected, not live.any(), False)
            shown = seen[width : width + streams].argmax()
        assert {key: values.tolist() for key, values in info.items()} == {
            key: [each[key] for each in final] for key in ("delay", "false_alarm")
        }


def stops(belief, live):
    """A poor policy whose streams depend on one another."""
    return belief > 0.3 + 0.2 * live


def plain_episode(world, streams, limit, draw):
    """The realized cost and the length."""
    problem, beliefs, states = world.problem, [0.0] * streams, [0] * streams
    live, shown, cost = list(range(streams)), 0, 0.0
    for step in range(1, limit + 1):
        if stops(beliefs[shown], len(live)):
            cost += problem.false_alarm_cost * (1 - states[shown])
            live.remove(shown)
            if not live:
                return cost, step
        else:
            cost += problem.delay_cost * states[shown]
            states[shown] = int(states[shown] or draw.random() < problem.change_rate)
            actions = world.act(world.predict(beliefs[shown]), 0, 0.0, states[shown], draw)
            beliefs[shown] = world.update(beliefs[shown], 0, 0, 0.0, actions)
        shown = draw.choice(live)
    return cost + problem.false_alarm_cost * sum(1 - states[stream] for stream in live), limit


@pytest.mark.parametrize("limit", [7, 25, pytest.param(1000, marks=pytest.mark.slow)])
def test_every_reward_costs_what_a_plain_simulation_does(limit):
    problem, draw = problem_of("Streams2", change_rate=0.15), random.Random(0)
    plain = np.array([plain_episode(World(problem), 3, limit, draw) for _ in range(1500)]).T
    totals = {}
    for reward in REWARDS:
        env = DetectionVectorEnv(problem, num_envs=1000, streams=3, reward=reward, step_limit=limit)
        totals[reward], lengths, _, _ = play_many(env, lambda seen: stops(seen[:, 0], seen[:, 5:8].sum(axis=1)), 10)
        for ours, theirs in zip((totals[reward], lengths), plain, strict=True):
            assert abs(ours.mean() - theirs.mean()) <= 4 * np.hypot(stats.sem(ours), stats.sem(theirs))
    assert np.allclose(totals["terminal"], totals["realized"])


def test_the_optimum_is_that_of_one_stream_for_each():
    ((threshold, _),) = solve("Streams4").stopping_set()
    assert solve("Streams4").cost == pytest.approx(ONE_STREAMS_OPTIMUM, abs=1e-6) and round(threshold, 3) == 0.910
    env, costs = gym.make("anticq/Streams4-v0"), np.zeros(1000)
    for episode in range(len(costs)):
        (observation, _), terminated = env.reset(seed=episode), False
        while not terminated:
            observation, reward, terminated, _, _ = env.step(int(observation[0] >= threshold))
            costs[episode] -= reward
    assert costs.mean() == pytest.approx(4 * ONE_STREAMS_OPTIMUM, abs=3.5 * stats.sem(costs))
    costs = play_many(gym.make_vec("anticq/Streams8-v0", 500), lambda seen: seen[:, 0] >= threshold, 8)[0]
    assert costs.mean() == pytest.approx(8 * ONE_STREAMS_OPTIMUM, abs=3.5 * stats.sem(costs))


@pytest.mark.parametrize("last_action", [0, 1])
def test_the_limit_stops_every_live_stream(last_action):
    keywords = {"change_rate": 1, "step_limit": 40, "streams": 3}
    env = gym.make("anticq/Streams2Memory-v1", **keywords)
    env.reset(seed=0)
    assert {env.step(0)[1] for _ in range(39)} == {-1}
    observation, reward, terminated, truncated, info = env.step(last_action)
    assert (reward, terminated, truncated) == (3 - (last_action == 0), True, False)
    assert not observation[-3:].any() and info["delay"].sum() == 40 - last_action - 3
    with pytest.raises(gym.error.ResetNeeded):
        env.step(0)


def test_a_limit_of_one_step_pays_one_refund_and_three_false_alarms():
    env = gym.make("anticq/Streams4Memory-v1", change_rate=1, delay_cost=5, step_limit=1)
    env.reset(seed=0)
    assert env.step(0)[1:4] == (-60, True, False)


@pytest.mark.parametrize("reward", ["flat", "terminal"])
def test_the_order_the_flags_and_the_rewards_of_waiting_do_not_depend_on_what_is_hidden(reward):
    """With one seed and the same actions, they are the same whether the change comes at once, by chance or never."""
    actions, records = np.random.default_rng(0).choice(4, (300, 50), p=[0.5, 0.1, 0.2, 0.2]), []
    for changes in ({"change_rate": 1}, {}, {"change_rate": 1e-9}, {"initial_belief": "uniform"}):
        env = gym.make_vec("anticq/Nudge2Memory-v1", 50, streams=4, reward=reward, **changes)
        env.reset(seed=0)
        observations, rewards, terminated, truncated, _ = map(np.array, zip(*map(env.step, actions), strict=True))
        records.append((observations[..., 2:], rewards[actions != 1], terminated, truncated))
    assert records[0][2].sum() > 200
    assert all(data_equivalence(records[0], each, exact=True) for each in records[1:])


@pytest.mark.parametrize("reward", ["flat", "terminal"])
def test_nothing_that_one_stream_shows_or_pays_depends_on_another(reward):
    """Stream 0 keeps its random numbers, and all others get new ones. That includes the reward of its stop."""
    actions, records = (np.random.default_rng(0).random((150, 50)) < 0.05).astype(int), []
    for key in (1, 2):
        env = gym.make_vec("anticq/Streams4Memory-v1", 50, reward=reward)
        (observations, _), running, own, others = env.reset(seed=0), np.ones(50, bool), [], []
        env._lanes_by_env()["key"][:, 1:] += np.uint64(key)
        for step in actions:
            is_shown = running & (observations[:, 2] == 1)
            following, rewards, terminated, _, _ = env.step(step)
            own.append(np.column_stack([observations, rewards])[is_shown])
            others.append(observations[running & ~is_shown])
            observations, running = following, running & ~terminated
        records.append((np.concatenate(own), np.concatenate(others)))
    assert (records[0][0] == records[1][0]).all() and len(set(records[0][0][:, -1])) > 2
    assert (records[0][1] != records[1][1]).any()


def test_the_next_stream_is_uniform_among_the_live_ones_and_their_changes_are_independent():
    env = gym.make_vec("anticq/Streams4-v0", 20_000, info="full")
    env.reset(seed=0)
    first = env.step(np.ones(20_000, int))[4]["stream"]
    second = env.step(np.zeros(20_000, int))[4]["stream"]
    pairs = np.bincount(4 * first + second, minlength=16).reshape(4, 4)
    assert pairs[1:, 1:].sum() == 20_000 and stats.chisquare(pairs[1:, 1:].ravel()).pvalue > 1e-3
    for _ in range(40):
        observations, _, _, _, info = env.step(np.zeros(20_000, int))
    surprises = (info["changed"] - info["belief"])[:, 1:]
    is_shown = observations[:, 3:6]
    for products in (surprises, surprises * is_shown, surprises * np.roll(surprises, 1, axis=1)):
        assert (np.abs(products.mean(axis=0)) < 4 * stats.sem(products)).all()


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        ("anticq/Streams2-v0", {"info": "full", "initial_belief": "uniform"}),
        ("anticq/Nudge2Memory-v1", {"streams": 3, "render_mode": "ansi"}),
        ("anticq/TeamAwareness-v0", {"streams": 2, "reward": "terminal"}),
    ],
)
def test_the_vector_env_matches_single_ones(env_id, keywords, mode):
    keywords, records = {"step_limit": 9, **keywords}, []
    native = gym.make_vec(env_id, 4, autoreset_mode=mode, **keywords)
    for env in (native, gym.make_vec(env_id, 4, "sync", {"autoreset_mode": mode}, **keywords)):
        records.append([env.reset(seed=3)])
        for actions in np.random.default_rng(0).integers(env.single_action_space.n, size=(60, 4)):
            records[-1].append(step := env.step(actions))
            if mode is AutoresetMode.DISABLED and (step[2] | step[3]).any():
                records[-1].append(env.reset(options={"reset_mask": step[2] | step[3]}))
            if env.render_mode:
                records[-1].append(env.render())
    assert data_equivalence(*records, exact=True)
    assert len(native.get_attr("problem")) == 4


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_identically(clone):
    env, many = gym.make("anticq/Streams4-v0"), gym.make_vec("anticq/Streams4-v0", 3)
    for each, action in ((env, lambda step: int(step % 3 == 2)), (many, lambda step: [0, step % 2, 1])):
        each.reset(seed=0), each.step(action(0))
        twin = clone(each)
        records = [[one.step(action(step)) for step in range(12)] for one in (each, twin)]
        assert data_equivalence(*records, exact=True)


def limit_of(env):
    """The step at which an episode of waiting ends."""
    is_vector = isinstance(env, gym.vector.VectorEnv)
    env.reset(seed=0)
    for step in range(1, 10**5):
        _, _, terminated, truncated, info = env.step([0] if is_vector else 0)
        if np.any(terminated):
            assert "delay" in info and not np.any(truncated)
            return step


@pytest.mark.parametrize("mode", [None, "vector_entry_point", "sync"])
@pytest.mark.parametrize(
    ("env_id", "keywords", "limit"),
    [
        ("anticq/Streams2-v0", {}, 2000),
        ("anticq/Streams8-v0", {"streams": 2}, 2000),
        ("anticq/Streams2-v0", {"streams": 1}, 1000),
        ("anticq/Whisper2Memory-v1", {"streams": 2}, 4000),
        ("anticq/Betting-v0", {"streams": 3, "step_limit": 1000}, 1000),
    ],
)
def test_the_step_limit_grows_with_the_streams_unless_it_is_given(env_id, keywords, limit, mode):
    registered = copy.deepcopy(gym.spec(env_id))
    env = gym.make_vec(env_id, 1, mode, **keywords) if mode else gym.make(env_id, **keywords)
    assert limit_of(env) == limit and gym.spec(env_id) == registered
    spec = EnvSpec.from_json(env.spec.to_json())
    assert limit_of(gym.make_vec(spec) if mode else gym.make(spec)) == limit


def test_the_classes_and_a_users_own_id_take_streams():
    anticq_gym.register("streams/Three-v0", "Betting", streams=3)
    anticq_gym.register("streams/Four-v0", "Streams4", delay_cost=2)
    assert limit_of(gym.make("streams/ThreeMemory-v0")) == limit_of(DetectionEnv("Betting", streams=3)) == 3000
    assert limit_of(gym.make("streams/Four-v0")) == limit_of(DetectionVectorEnv("Streams4")) == 4000


@pytest.mark.parametrize("streams", [0, 65, 2.5, "2", True])
def test_a_bad_number_of_streams_is_refused(streams):
    for make in (gym.make, gym.make_vec):
        with pytest.raises(ValueError, match="streams must be"):
            make("anticq/Betting-v0", streams=streams)


def test_what_cannot_have_streams_is_refused(tmp_path):
    with pytest.raises(ValueError, match="a family cannot have streams"):
        gym.make("anticq/Crowd1-v0", streams=2)
    for text in ('task = "Streams4"', 'task = "Betting"\nstreams = 4'):
        (tmp_path / "p.toml").write_text(text)
        with pytest.raises(ValueError, match="describes one stream"):
            anticq_gym.load_problem(tmp_path / "p.toml")
