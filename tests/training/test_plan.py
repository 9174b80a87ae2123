"""From the arguments of `compare` to jobs."""

import numpy as np
import pytest
from support import problem_of

from anticq_gym import ThresholdAgent
from anticq_gym._support import _extras
from anticq_gym.training._plan import name_tasks, plan_jobs

Q_LEARNERS = {"gru_q", "mingru_q", "delta_q", "attention_q"}


def planned(task, learner):
    return [job for job in plan_jobs(name_tasks([task]), {learner: learner}, 1, None, None, {}, 2) if job.learner]


def test_each_variant_is_a_task_whose_name_says_what_was_changed():
    tasks = name_tasks(["Accommodation", "AccommodationMemory-v1"], {"delay_cost": 2.0, "beta": [0, 0.1]})
    assert list(tasks) == [
        f"Accommodation{kind}(beta={beta}, delay_cost=2)" for kind in ("", "Memory-v1") for beta in (0, 0.1)
    ]
    last = tasks["AccommodationMemory-v1(beta=0.1, delay_cost=2)"]
    assert last.task == problem_of("Accommodation", beta=0.1, delay_cost=2) and last.reward == "flat"
    listed = [{"beta": 0.0, "delay_cost": 2}, {"beta": np.float64(0.1), "delay_cost": np.int64(2)}]
    assert name_tasks(["Accommodation", "AccommodationMemory-v1"], listed) == tasks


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
    monkeypatch.setitem(_extras._MODULES, "jax", [])
    with_jax = {job.learner.name for job in planned("Whisper1Memory-v1", "reference")}
    assert not capsys.readouterr().err
    monkeypatch.setitem(_extras._MODULES, "jax", ["no_such_module"])
    assert with_jax - {job.learner.name for job in planned("Whisper1Memory-v1", "reference")} == Q_LEARNERS
    assert "goes on without gru_q, mingru_q, delta_q, attention_q" in capsys.readouterr().err
    with pytest.raises(ImportError, match=r"anticq-gym\[jax\]"):
        planned("Whisper1Memory-v1", "gru_q")


def test_learners_that_track_one_belief_refuse_streams():
    jobs = planned("Streams2Memory-v1", "reference") + planned("Streams2", "reference")
    names = {job.learner.name for job in jobs}
    assert {"gru_ppo", "ppo"} <= names and not {"hindsight", "learned_filter"} & names
    assert {job.steps for job in jobs} == {2_000_000}
    for learner in ("hindsight", "learned_filter"):
        with pytest.raises(ValueError, match="one for each of 2 streams"):
            planned("Streams2", learner)
