"""A ceiling run is its twin in all but the observations."""

import json

import numpy as np
import pytest
from support import problem_of
from support.runs import QUICK_MEMORY, compare_here, records_of

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.solvers import evaluate
from anticq_gym.training import load_policy
from anticq_gym.training._plan import name_tasks, plan_jobs
from anticq_gym.training._runs._env_factory import EnvFactory, Usage


def above_level(observations):
    return observations[:, 0] > 0.8


def thresholds(make_env, seed, steps):
    make_env().step(0)
    return above_level


def ceilings(comparison):
    return [record for record in records_of(comparison.folder) if record["ceiling"]]


def test_a_ceiling_can_be_added_later_and_for_some_seeds(tmp_path, rough_scores):
    before = records_of(compare_here(QUICK_MEMORY, [thresholds], seeds=2, out=tmp_path).folder)
    comparison = compare_here(QUICK_MEMORY, [thresholds], seeds=[1], ceiling=True, out=tmp_path)
    (ceiling,), twin = ceilings(comparison), before[1]
    assert [record for record in records_of(comparison.folder) if not record["ceiling"]] == before
    assert all(ceiling[key] == twin[key] for key in ("task", "method", "seed", "setup", "settings", "steps_used"))
    shown = evaluate(above_level, problem_of("Betting", change_rate=0.3))
    assert ceiling["result"]["exact"] and ceiling["result"]["cost"] == shown.cost != twin["result"]["cost"]
    with pytest.raises(ValueError, match="was trained with observation"):
        evaluate(load_policy(tmp_path / ceiling["model"]), "BettingMemory")
    assert ceiling["model"] != twin["model"] and ceiling["hindsight"] is False
    entry = json.loads((tmp_path / "run.json").read_text())["tasks"]["quick"]["learners"]["thresholds"]
    assert (entry["seeds"], entry["further"]) == ([0, 1], {"1000000 steps, ceiling": {"seeds": [1]}})


@pytest.mark.parametrize("task", ["Whisper1Memory", "Nudge1Memory", "Streams2Memory"])
def test_its_envs_pay_the_same_rewards_under_the_same_rules(task):
    with Usage.watch() as usage:
        twin, ceiling = (EnvFactory(find_task(task)[1], 0, usage, ceiling) for ceiling in (False, True))
        hidden, shown = twin(64), ceiling(64)
        for actions in np.random.default_rng(0).random((60, 64)) < 0.03:
            (_, *paid, _), (observations, *also_paid, info) = hidden.step(actions), shown.step(actions)
            assert np.array_equal(paid, also_paid) and not info
        assert np.allclose(observations[:, 0], shown._lanes_by_env()["belief"][np.arange(64), shown._shown])
        assert not hasattr(shown, "problem")
        with pytest.raises(ValueError, match="no exploring starts"):
            ceiling(exploring_starts=True)


def test_only_memory_tasks_have_one_and_it_keeps_the_settings_of_a_memory_task():
    jobs = plan_jobs(name_tasks(["Betting", "BettingMemory"]), {"ppo": "stacked_ppo"}, ceiling=True)
    runs = [job for job in jobs if job.learner]
    assert [(job.task, job.ceiling) for job in runs] == [
        ("Betting", False),
        ("BettingMemory", False),
        ("BettingMemory", True),
    ]
    assert runs[1].learner == runs[2].learner and not runs[2].learner.settings["exploring_starts"]
    with pytest.raises(ValueError, match="name a Memory task"):
        plan_jobs(name_tasks(["Betting"]), {"ppo": "ppo"}, ceiling=True)


@pytest.mark.slow
def test_the_built_in_memory_learners_have_a_ceiling(tmp_path, rough_scores):
    names = ["recurrent_ppo", "stacked_ppo", "gru_ppo", "hindsight"]
    eager = {name: {"num_envs": 16, "stop_bias": 1} for name in names[:2]}
    eager["gru_ppo"] = {"initial_ending_chance": 0.9, "learning_rate": 0}  # A policy that stops is quick to score.
    comparison = compare_here(QUICK_MEMORY, names, seeds=1, steps=4000, settings=eager, ceiling=True, out=tmp_path)
    assert not comparison.failures and {record["built_in"] for record in ceilings(comparison)} == set(names)
    assert all(record["model"] for record in ceilings(comparison))
