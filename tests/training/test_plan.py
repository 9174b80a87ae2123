"""From the arguments of `compare` to jobs."""

import gymnasium as gym
import numpy as np
import pytest
from support import problem_of

from anticq_gym import ThresholdAgent
from anticq_gym._support import _checks
from anticq_gym.training._plan import name_tasks, plan_jobs
from anticq_gym.training._runs._records import file_stem

Q_LEARNERS = {"gru_q", "lstm_q", "mingru_q", "delta_q", "attention_q"}


def planned(task, learner):
    return [job for job in plan_jobs(name_tasks([task]), {learner: learner}) if job.learner]


def test_each_variant_is_a_task_whose_name_says_what_was_changed():
    tasks = name_tasks(["Accommodation", "AccommodationMemory"], {"delay_cost": 2.0, "beta": [0, 0.1]})
    assert list(tasks) == [
        f"Accommodation{kind}(beta={beta}, delay_cost=2)" for kind in ("", "Memory") for beta in (0, 0.1)
    ]
    last = tasks["AccommodationMemory(beta=0.1, delay_cost=2)"]
    assert last.task == problem_of("Accommodation", beta=0.1, delay_cost=2) and last.reward == "flat"
    listed = [{"beta": 0.0, "delay_cost": 2}, {"beta": np.float64(0.1), "delay_cost": np.int64(2)}]
    assert name_tasks(["Accommodation", "AccommodationMemory"], listed) == tasks


def test_a_matrix_is_one_value_and_an_object_is_named_by_a_digest():
    agents = [{"agent": ThresholdAgent([point], [0, 1])} for point in (0.3, 0.4)]
    names = list(name_tasks({"mine": "Classical"}, [{}, {"signal_matrix": [[0.2, 0.8], [1, 0]]}, *agents]))
    assert names[:2] == ["mine", "mine(signal_matrix=[[0.2,0.8],[1,0]])"]
    assert len(names) == 4 and all(name.startswith("mine(agent=#") for name in names[2:])


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"beta": 0.1}, "Betting: .*'beta'"),
        ({"alpha": []}, "no value"),
        ({"alpha": range(10**6)}, "number of variants"),
        ("alpha=1", "params must map"),
    ],
)
def test_bad_params_are_named(params, message):
    with pytest.raises(ValueError, match=message):
        name_tasks(["Betting"], params)


def test_without_jax_reference_goes_on_and_says_so(monkeypatch, capsys):
    monkeypatch.setitem(_checks._MODULES, "jax", [])
    with_jax = {job.learner.name for job in planned("Whisper1Memory", "reference")}
    assert not capsys.readouterr().err
    monkeypatch.setitem(_checks._MODULES, "jax", ["no_such_module"])
    assert with_jax - {job.learner.name for job in planned("Whisper1Memory", "reference")} == Q_LEARNERS
    assert "goes on without gru_q, lstm_q, mingru_q, delta_q, attention_q" in capsys.readouterr().err
    with pytest.raises(ImportError, match=r"anticq-gym\[jax\]"):
        planned("Whisper1Memory", "gru_q")


def test_learners_that_track_one_belief_refuse_streams():
    jobs = planned("Streams2Memory", "reference") + planned("Streams2", "reference")
    names = {job.learner.name for job in jobs}
    assert {"gru_ppo", "ppo"} <= names and "hindsight" not in names
    assert {job.steps for job in jobs} == {2_000_000}
    with pytest.raises(ValueError, match="one for each of 2 streams"):
        planned("Streams2", "hindsight")


def test_two_names_of_a_task_are_one_task_and_other_rewards_make_another():
    assert list(name_tasks(["Whisper1Memory", "Whisper1", "anticq/Whisper1Memory"])) == ["Whisper1Memory", "Whisper1"]
    swept = name_tasks(["DeadlineMemory"], {"reward": ["flat", "expected"], "streams": 2})
    assert list(swept) == ["DeadlineMemory(streams=2)", "DeadlineMemory(streams=2, reward=expected)"]
    env = gym.make("anticq/DeadlineMemory-v1", reward="expected")
    assert list(name_tasks([env], {"beta": 0})) == ["DeadlineMemory(beta=0, reward=expected)"]
    assert list(name_tasks({"mine": env})) == ["mine(reward=expected)"]


def mine(make_env, seed, steps, width=8, layers=(8, 8), kind=None):
    raise NotImplementedError


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({}, ["mine"]),
        ([{"width": width, "kind": "a"} for width in np.arange(1, 3)], [f"mine(kind=a, width={n})" for n in (1, 2)]),
        ([{"width": 1}, {"width": 1.0}], ["mine(width=1)"]),
        ({"layers": [4, 4]}, ["mine(layers=[4,4])"]),
        ({"kind": [1, 2]}, ["mine(kind=[1,2])"]),
        ([{"kind": True}, {"kind": None}, {}], ["mine(kind=true)", "mine(kind=null)", "mine"]),
        ([{"steps": 10}, {"steps": 20}], ["mine", "mine"]),
    ],
)
def test_settings_are_part_of_the_name_and_sweep(settings, names):
    jobs = plan_jobs(name_tasks(["Betting"]), {"mine": mine}, settings={"mine": settings})[1:]
    assert [job.learner.name for job in jobs] == names
    assert len({file_stem(job.identity()) for job in jobs}) == len(names)


def test_a_built_in_learners_settings_sweep_too():
    settings = {"ppo": [{"frequencies": [1, 2], "n_steps": steps} for steps in (8, 16)]}
    jobs = plan_jobs(name_tasks(["Betting"]), {"reference": "reference"}, settings=settings)[1:]
    swept = {job.learner.name: job.learner.settings["n_steps"] for job in jobs if job.learner.built_in == "ppo"}
    assert swept == {f"ppo(frequencies=[1,2], n_steps={steps})": steps for steps in (8, 16)} and len(jobs) == 5
