"""What a teacher tells, against the solver and an ordinary env, and how a taught run is ranked."""

import gymnasium as gym
import numpy as np
import pytest
from support.made_up import rows_of, runs
from support.runs import QUICK_MEMORY, compare_here

from anticq_gym import Family, Mixture
from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.solvers import evaluate, solve
from anticq_gym.tasks._table import as_problem
from anticq_gym.training._report._ranking import leaderboard, supported_orders
from anticq_gym.training._runs._env_factory import EnvFactory, Usage

KINDS = [as_problem("Ratings").replace(change_rate=rate) for rate in (0.03, 0.2)]
PAIRS = [(kind, [index]) for index, kind in enumerate(KINDS)]
TASKS = {
    "nudges": lambda: "Nudge2Memory",
    "bins": lambda: "TeamAwarenessMemory",
    "streams": lambda: "Streams4Memory",
    "belief": lambda: "Whisper1",
    "family": lambda: gym.make("anticq/RatingsMemory-v1", problem=Family(PAIRS, PAIRS)),
    "mixture": lambda: Mixture(KINDS, [1, 2]),
}


@pytest.fixture
def usage():
    with Usage.watch() as usage:
        yield usage


def assert_are_the_solvers(setup, gaps, problems, beliefs, bins):
    for problem in set(setup.pool.problems):
        own = np.isin(problems, [index for index, each in enumerate(setup.pool.problems) if each == problem])
        costs = solve(problem).q(beliefs[own], bins[own])
        assert own.any() and gaps[own] == pytest.approx(costs - costs.min(axis=1, keepdims=True), abs=0.003)


@pytest.mark.parametrize("kind", TASKS)
def test_every_info_has_the_belief_and_gaps_of_the_observation_beside_it(usage, kind):
    setup, envs, told = find_task(TASKS[kind]())[1], np.arange(16), []
    taught = EnvFactory(setup, 0, usage)(16, autoreset_mode="SameStep", teacher=True)
    plain = DetectionVectorEnv(num_envs=16, autoreset_mode="SameStep", **setup.keywords())
    (seen, info), (expected, _) = taught.reset(seed=1), plain.reset(seed=1)
    for draws in np.random.default_rng(0).random((60, 16)):
        lanes = plain._lanes_by_env()[envs, plain._shown]
        assert np.array_equal(seen, expected) and np.array_equal(info["belief"], lanes["belief"])
        told.append([info["gaps"], lanes["problem"], lanes["belief"], lanes["bin"]])
        actions = np.where(draws < 0.04, 1, np.where(draws < 0.5, 0, setup.action_count - 1) * (setup.action_count > 2))
        (seen, *_, info), expected = taught.step(actions), plain.step(actions)[0]
    assert_are_the_solvers(setup, *map(np.concatenate, zip(*told, strict=True)))


@pytest.mark.parametrize("kind", ["nudges", *(pytest.param(kind, marks=pytest.mark.slow) for kind in list(TASKS)[1:])])
def test_so_has_every_info_in_jax(usage, kind):
    pytest.importorskip("gymnax")
    import jax

    setup = find_task(TASKS[kind]())[1]
    env, params = EnvFactory(setup, 0, usage).jax(teacher=True)

    def step(state, key):
        _, state, *_, info = env.step(key, state, (jax.random.uniform(key) < 0.05).astype(int), params)
        return state, (info, getattr(state._hidden, "stream", state._hidden))

    keys = jax.random.split(jax.random.key(0), 300)
    info, stream = jax.device_get(jax.lax.scan(step, env.reset(keys[0], params)[1], keys)[1])
    assert info["belief"] == pytest.approx(np.array(stream.belief)) and ("delay" in info) == (kind == "belief")
    assert_are_the_solvers(setup, info["gaps"], stream.problem, info["belief"].astype(float), stream.last.bin)


def test_the_mean_sum_of_a_policys_gaps_is_its_regret(usage):
    env = EnvFactory(find_task("Whisper1Memory")[1], 0, usage)(4000, autoreset_mode="SameStep", teacher=True)
    info, sums, is_first = env.reset(seed=0)[1], np.zeros(4000), np.ones(4000, bool)
    while is_first.any():
        actions = (info["belief"] > 0.5).astype(int)
        sums += info["gaps"][np.arange(4000), actions] * is_first
        _, _, ended, _, info = env.step(actions)
        is_first &= ~ended
    assert sums.mean() == pytest.approx(evaluate(lambda seen: seen[:, 0] > 0.5, "Whisper1").regret, rel=0.03)


@pytest.mark.parametrize("hindsight", [False, True])
def test_every_kind_of_env_tells_it_and_no_more_than_was_asked_for(usage, hindsight):
    make_env, asked = EnvFactory(find_task("Streams2Memory")[1], 0, usage), {"teacher": True, "hindsight": hindsight}
    keys = {"belief", "gaps", *(("delay", "false_alarm") if hindsight else ())}
    single, sb3 = make_env(**asked), make_env(2, sb3=True, **asked)
    sb3.reset()
    assert single.reset()[1].keys() == sb3.reset_infos[0].keys() == keys
    assert sb3.step(np.zeros(2, int))[3][1].keys() == keys | {"TimeLimit.truncated"}
    infos = [single.step(action)[4] for action in [0] * 200 + [1, 1]]
    assert all(info.keys() == keys and info["gaps"].shape == (2,) for info in infos)
    if hindsight:
        assert [info["delay"].any() for info in infos] == [False] * 201 + [True]
    with pytest.raises(AttributeError, match="belief follows"):
        single.problem  # noqa: B018


def with_a_teacher(make_env, seed, steps):
    make_env(teacher=True).step(0)
    return lambda observations: observations[:, 0] > 0


def test_a_run_that_asks_for_one_is_marked(tmp_path, rough_scores):
    comparison = compare_here(QUICK_MEMORY, [with_a_teacher], seeds=1, steps=100, out=tmp_path)
    assert [row["teacher"] for row in comparison.rows if row["steps"]] == [True]
    assert "with_a_teacher (taught)" in (tmp_path / "table.md").read_text()


def test_taught_runs_are_ranked_apart():
    task, good, poor = "Whisper1Memory", [0.01] * 5, [0.5] * 5
    records = runs(task, "plain", poor) + runs(task, "gru_taught", good, teacher=True)
    rows = rows_of(records + runs(task, "mine", poor, teacher=True))
    assert [order[2:] for order in supported_orders(rows)] == [("gru_taught", "mine (taught)")]
    assert [entry["method"] for entry in leaderboard(rows) if entry["steps"]] == ["plain", "gru_taught", "mine"]


@pytest.mark.slow
def test_teach_learns_to_nudge_and_stop_from_observations_alone():
    """Without nudging, the least regret on this task is 98%."""
    pytest.importorskip("gymnax")
    from anticq_gym.jax import make
    from anticq_gym.training import teach

    env, params = make("Nudge1Memory")
    assert evaluate(teach((env, params), 1000, 1_000_000), "Nudge1Memory", episodes=2000).relative_regret < 0.1
    with pytest.raises(ValueError, match="parameters that came with it"):
        teach((env, params.replace(change_rate=0.1)), 0, 10_000)
    with pytest.raises(ValueError, match="no traces"):
        teach((env, params), 0, 10_000, trace_decay=0.5)
