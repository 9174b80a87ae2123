import pickle

import gymnasium as gym
import numpy as np
import pytest
from support.runs import compare_here

gymnax = pytest.importorskip("gymnax")

import jax  # noqa: E402
import optax  # noqa: E402

from anticq_gym.jax import make  # noqa: E402
from anticq_gym.solvers import evaluate  # noqa: E402
from anticq_gym.training import load_policy, recurrent_q  # noqa: E402
from anticq_gym.training._learners import _recurrent_q as q  # noqa: E402
from anticq_gym.training._learners._jax_memories import MEMORIES  # noqa: E402
from anticq_gym.training._learners._soap import scale_by_soap  # noqa: E402

NUDGES = np.array([False, True, False, False])


@pytest.fixture(autouse=True, scope="module")
def quick_compiling():
    """These tests spend far longer compiling than running."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture
def plain_compiler(monkeypatch):
    """It halves the time to compile training, which pays only on a small budget."""
    monkeypatch.setattr(q, "CPU_OPTIONS", {"xla_cpu_use_fusion_emitters": False})


def untrained(memory="gru", size=3, ends=NUDGES):
    network = q.Network(size, ends, MEMORIES[memory], 32)
    return q.Policy(network, network.initial_weights(np.random.default_rng(0), 16), (size,))


def random_values(generator, *shape):
    *time, envs = shape
    return q.Values(*generator.normal(size=(2, *shape)), generator.normal(size=(*time, len(NUDGES), envs)))


@pytest.mark.parametrize("memory", MEMORIES)
def test_a_policy_remembers_its_own_episode_only_and_is_stored_whole(memory):
    policy, observations = untrained(memory), np.random.default_rng(1).random((2, 4, 3))
    _, first = policy.predict(observations[0])
    actions, later = policy.predict(observations[1], first, [True, False, True, False])
    _, fresh = policy.predict(observations[1])
    assert np.array_equal(later[::2], fresh[::2])
    assert (np.abs(later - fresh)[1::2].max(axis=1) > 1e-3).all()
    stored = pickle.loads(pickle.dumps(policy)).predict(observations[1], first, [True, False, True, False])
    assert np.array_equal(stored[0], actions) and np.array_equal(stored[1], later)


def test_the_values_move_along_the_traces_of_a_plain_loop():
    generator, network, (times, envs), decay = np.random.default_rng(0), untrained().network, (6, 5), 0.7
    values, last = random_values(generator, times, envs), random_values(generator, envs)
    actions, rewards = generator.integers(4, size=(times, envs)), generator.normal(size=(times, envs))
    taken, goes_on = np.eye(4)[actions].swapaxes(1, 2), generator.random((times, envs)) < 0.8

    def loss(values):
        return q.value_loss(network, q.Step(values, taken, 0.5 * taken, rewards, goes_on, None), last, 2.0, decay)[0]

    def plain_q(base, continuing, gaps):
        behind = gaps[~NUDGES].max(axis=0) - gaps
        return np.where(NUDGES[:, None], base, base + q.CONTINUING_SCALE * continuing - q.GAP_SCALE * behind)

    table, traces = [*(plain_q(*each) for each in zip(*values, strict=True)), plain_q(*last)], np.zeros((times, envs))
    for time, env in reversed(list(np.ndindex(times, envs))):
        target = rewards[time, env] / 2 + goes_on[time, env] * table[time + 1][:, env].max()
        traces[time, env] = target - table[time][actions[time, env], env]
        if time + 1 < times and goes_on[time, env]:
            traces[time, env] += decay * traces[time + 1, env]
    traces[actions == 1] *= q.ENDING_WEIGHT
    gradient = jax.tree.map(lambda each: -each * times * envs, jax.jit(jax.grad(loss))(values))
    assert gradient.base == pytest.approx(traces, abs=1e-4)
    assert gradient.continuing == pytest.approx(traces * (actions != 1), abs=1e-4)
    assert gradient.gaps == pytest.approx(0.5 * taken * traces[:, None], abs=1e-4)


@pytest.mark.parametrize("ends", [NUDGES, np.zeros(4, bool), np.array([True, True, False, False])])
def test_exploring_gives_every_action_a_chance(ends):
    generator, network = np.random.default_rng(0), untrained(ends=ends).network
    exploration = q.Exploration.spread(50)._replace(obeying=np.full(50, 0.5), greedy=False)
    of_kind, within_kind = jax.jit(lambda values: exploration.chances(network, values))(random_values(generator, 50))
    assert (of_kind * within_kind).sum(axis=0) == pytest.approx(1, abs=1e-5)
    assert (of_kind * within_kind > 0).all()


def test_exploring_ends_things_the_less_often_the_worse_that_looks():
    continuing = np.array([-1, 0, 1, 2, 100]) * q.ENDING_TEMPERATURE / q.CONTINUING_SCALE
    exploration = q.Exploration(obeying=0.5, ending=0.01, switching=0.1)
    of_kind, _ = exploration.chances(untrained().network, q.Values(np.zeros(5), continuing, np.zeros((4, 5))))
    assert of_kind[1] == pytest.approx([0.5, 0.5, 0.5 / np.e, 0.5 / np.e**2, 0.01])


def test_soap_solves_a_badly_conditioned_regression_sooner_than_adam():
    generator = np.random.default_rng(0)
    rotation = np.linalg.qr(generator.normal(size=(8, 8)))[0]
    mixing, truth = rotation * np.geomspace(1, 0.01, 8), generator.normal(size=(3, 8))
    batches = mixing @ generator.normal(size=(2000, 8, 32))

    def distance_after(scaling):
        optimizer = optax.chain(scaling, optax.scale_by_learning_rate(optax.linear_schedule(0.02, 0, len(batches))))

        def step(now, inputs):
            change, state = optimizer.update((now[0] - truth) @ inputs @ inputs.T, now[1])
            return (now[0] + change, state), None

        start = np.zeros((3, 8), np.float32)
        return np.abs(jax.lax.scan(step, (start, optimizer.init(start)), batches)[0][0] - truth).max()

    assert distance_after(scale_by_soap()) < 0.1 * distance_after(optax.scale_by_adam(b2=0.99))


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="trace_decay"):
        recurrent_q(None, 0, 10_000, trace_decay=2)
    with pytest.raises(ValueError, match=r"one update takes 1,024 steps, and the budget is 100"):
        recurrent_q(make("ClassicalMemory-v1"), 0, 100)
    with pytest.raises(ValueError, match="multiple of 4"):
        MEMORIES["delta"](2, 30)
    with pytest.raises(ValueError, match="observations of 3 numbers"):
        untrained().predict(np.zeros(5))


@pytest.mark.parametrize(("name", "cause"), [("Pendulum-v1", "discrete actions"), ("Freeway-MinAtar", "up to 500")])
def test_an_env_that_it_cannot_play_is_refused(name, cause):
    with pytest.raises(ValueError, match=cause):
        recurrent_q(gymnax.make(name), 0, 10_000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("task", "keywords", "ends"),
    [
        ("Nudge2Memory", {}, NUDGES),
        ("Streams8Memory", {"step_limit": 30}, [False, True]),
        ("ClassicalMemory", {"streams": 64}, [False, True]),
    ],
)
def test_the_probe_finds_the_action_that_stops(task, keywords, ends):
    assert q.probe(*make(task, **keywords), jax.random.key(1000))[1].tolist() == list(ends)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["CartPole-v1", "FourRooms-misc"])
def test_the_probe_marks_no_move_as_ending(name):
    """With this key, repeating one move reaches the goal of FourRooms by luck."""
    assert not q.probe(*gymnax.make(name), jax.random.key(0))[1].any()


@pytest.mark.slow
def test_it_learns_catch_from_a_picture():
    env, params = gymnax.make("Catch-bsuite", rows=4, columns=3)
    policy = pickle.loads(pickle.dumps(recurrent_q((env, params), 1000, 60_000, memory_width=4, head_width=32)))
    keys, memory = jax.random.split(jax.random.key(0), 30), None
    observations, states = jax.vmap(env.reset, (0, None))(keys, params)
    assert policy.predict(observations[0])[0].shape == ()
    for _ in range(3):
        actions, memory = policy.predict(observations, memory)
        observations, states, rewards, *_ = jax.vmap(env.step, (0, 0, 0, None))(keys, states, actions, params)
    assert (rewards == 1).all()


@pytest.mark.slow
def test_it_learns_to_stop_before_a_short_limit_in_64_bits_too(plain_compiler):
    """The signals say nothing, so it is best to stop after 17 steps. Were the limit free, it would be to wait."""
    blind = {"signal_matrix": [[0.5, 0.5]] * 2, "change_rate": 0.04, "delay_cost": 1, "false_alarm_cost": 25}
    jax.config.update("jax_enable_x64", True)
    try:
        policy = recurrent_q(make("Classical", **blind, step_limit=30), 1000, 200_000, memory_width=4, head_width=16)
    finally:
        jax.config.update("jax_enable_x64", False)
    env, state, actions = gym.make("anticq/Classical-v0", **blind), None, []
    observation, _ = env.reset(seed=0)
    for _ in range(30):
        action, state = policy.predict(observation, state)
        actions.append(int(action))
        observation = env.step(0)[0]
    assert 12 <= actions.index(1) <= 23


@pytest.mark.slow
def test_it_learns_in_compare_and_its_stored_policy_is_the_same(tmp_path, rough_scores):
    """The best timer, which ignores what it sees, is 77% above the optimum."""
    rows = compare_here(["ClassicalMemory-v1"], ["gru_q"], seeds=[1000], steps=500_000, out=tmp_path).rows
    (row,) = [row for row in rows if row["method"] == "gru_q"]
    assert row["steps_declared"] and 495_000 < row["steps_used"] <= 500_000
    assert (row["weights"], row["state_size"], row["teacher"]) == (3 * 32 * 35 + 64 * 36 + (4 + 5) * 65, 33, False)
    assert "td_error" in (tmp_path / "curves.csv").read_text()
    stored = load_policy(tmp_path / row["model"])
    assert evaluate(stored, "ClassicalMemory", episodes=100, seed=1000).cost == row["cost"]
    assert evaluate(stored, "ClassicalMemory", episodes=2000).relative_regret < 0.1


def test_a_wide_observation_is_guessed_without_its_leading_entries():
    network, generator = q.Network(130, NUDGES[:2], MEMORIES["gru"], 8), np.random.default_rng(0)
    weights, state, seen = network.initial_weights(generator, 8), np.ones((8, 1)), generator.random((130, 1))
    assert len(weights["prediction"]) == q.LEADING_ENTRIES

    def error(seen):
        guess = network.step(weights, state, seen, np.ones(1))[1]
        return guess.sum(), network.prediction_error(weights, guess, None, seen, None)

    slopes, squared_error = jax.grad(error, has_aux=True)(seen)
    assert not slopes[:2].any() and slopes[2:].all()
    assert squared_error == pytest.approx(np.square(seen[:2]).sum(), abs=0.1)  # A new network guesses about 0.


def test_greedy_envs_end_things_just_where_that_looks_best():
    exploration, continuing = q.Exploration.spread(128), np.tile([-1e-3, 1e-3], 64)
    of_kind, _ = exploration.chances(untrained().network, q.Values(np.zeros(128), continuing, np.zeros((4, 128))))
    assert of_kind[1, :32].tolist() == [1, 0] * 16 and (of_kind[1, 32:] > 0).all()


@pytest.mark.slow
def test_it_trains_on_64_streams():
    env, params = make("Streams8Memory", streams=64)
    policy = recurrent_q((env, params), 1000, 5000)
    assert policy.predict(np.zeros((3, 130)))[0].shape == (3,)
