"""The results that ship, and setting them beside a user's."""

import itertools
import json
import shutil

import gymnasium as gym
import pytest
from support import ROOT, learners, python
from support.made_up import reference, runs
from support.runs import compare_here

from anticq_gym.envs._finding._find_task import find_task, tier_of
from anticq_gym.tasks._registry import TIERS
from anticq_gym.training import compare, published_results
from anticq_gym.training._learners import BUILT_IN
from anticq_gym.training._published import (
    FIRST_TUNING_SEED,
    FOLDER,
    Store,
    is_same_task,
    key_of,
    notes_on_unmatched,
    rows_beside,
)
from anticq_gym.training._report._rows import COLUMNS, TaskResults, is_ranked
from anticq_gym.training._runs._jobs import Job

TASK = "Whisper1Memory"


def test_every_published_run_is_ranked_and_on_the_task_that_its_name_means_today():
    rows, store = published_results(), Store.read()
    assert all(list(row) == COLUMNS for row in rows) and len(set(map(key_of, store.lines))) == len(store.lines)
    assert all(is_ranked(row) and row["seed"] < FIRST_TUNING_SEED for row in rows if row["steps"])
    for name, task in store.tasks.items():
        plain = name.removesuffix("(reward=expected)")
        found, setup = find_task(plain, {"reward": "expected"} if plain != name else {})
        assert found == name and is_same_task(task["setup"], Job(name, setup).identity()["setup"])
        assert task["tier"] == tier_of(setup)


def test_a_store_of_format_1_opens_with_its_expected_rewards_labelled():
    old = [row for task in Store.read(ROOT / "tests/release/8eb3372_published").results() for row in task.rows()]
    assert {(row["task"], row["method"]) for row in old if row["steps"]} == {
        ("Betting", "learned_filter(reward=expected)"),
        ("BettingMemory", "recurrent_ppo"),
        ("BettingMemory(reward=expected)", "learned_filter(reward=expected)"),
        ("BettingMemory(reward=expected)", "recurrent_ppo"),
    }
    assert all(list(row) == COLUMNS for row in old) and len(old) == len({(row["task"], row["method"]) for row in old})
    (row,) = [row for row in old if row["task"] == "BettingMemory" and row["steps"]]
    assert row["cost"] == pytest.approx(3.7507402) and row["truncation_rate"] is None
    setup = Store.read(ROOT / "tests/release/8eb3372_published").tasks["BettingMemory"]["setup"]
    assert is_same_task(setup, reference("BettingMemory")["setup"])


@pytest.mark.parametrize(
    ("methods", "tiers", "steps", "measure", "seeds"),
    [
        (["gru_q", "gru_ppo", "hindsight"], ["open"], 2_000_000, "regret", 10),
        (["gru_q"], ["core"], 20_000_000, "regret", 10),
        (["gru_q"], ["core"], 20_000_000, "ceiling_regret", 5),
        (["gru_q"], ["open", "streams", "strangers"], 20_000_000, "regret", 5),
        (["lstm_q", "mingru_q", "delta_q", "attention_q"], ["core"], 20_000_000, "regret", 5),
        (["gru_taught", "lstm_taught", "mingru_taught"], ["core"], 20_000_000, "regret", 3),
        (["delta_taught", "attention_taught"], ["core"], 20_000_000, "regret", 3),
    ],
)
def test_no_seed_is_missing_from_the_tables_that_rank(methods, tiers, steps, measure, seeds):
    rows = [row for row in published_results() if row["steps"] == steps and row[measure] is not None]
    tasks = [task for tier in tiers for task in TIERS[tier]]
    wanted = set(itertools.product(tasks, methods, range(seeds)))
    assert wanted and not wanted - {(row["task"], row["method"], row["seed"]) for row in rows}


def test_only_the_present_version_of_each_q_learner_is_published():
    lines = [line for line in Store.read().lines if line["method"] in BUILT_IN and BUILT_IN[line["method"]].uses_jax]
    for line in lines:
        learner = BUILT_IN[line["method"]]
        assert line["learner"]["version"] == learner.version
        assert line["learner"]["settings"] == {"steps": line["steps"], **learner.settings}


def test_the_store_is_as_it_would_be_written(tmp_path):
    Store.read().write(tmp_path)
    for name in ("results.csv", "index.json"):
        assert (tmp_path / name).read_text("utf-8") == (FOLDER / name).read_text("utf-8")


def test_a_newer_format_is_refused(tmp_path):
    shutil.copy(FOLDER / "results.csv", tmp_path)
    (tmp_path / "index.json").write_text(json.dumps({"format": 3}))
    with pytest.raises(ValueError, match="has format 3"):
        Store.read(tmp_path)


@pytest.mark.slow
def test_they_can_be_read_without_any_extra():
    script = """if True:
        import sys
        sys.modules.update(dict.fromkeys(["torch", "stable_baselines3", "matplotlib", "jinja2", "jax"]))
        from anticq_gym import training
        print(len(training.published_results()))"""
    assert int(python("-c", script).stdout) == len(published_results()) > 1000


def test_a_task_matches_by_its_problem_and_budget_and_not_by_its_name():
    def beside(name, env, steps):
        identity = Job(name, find_task(env)[1]).identity()
        own = [run | {"task": name} for run in runs(TASK, "mine", [0.1], steps=steps)]
        rows = rows_beside([TaskResults(reference(TASK) | identity, own)])
        return rows, notes_on_unmatched([identity | {"settings": {"steps": steps}}])

    rows, notes = beside("my name", gym.make(f"anticq/{TASK}-v1"), 2_000_000)
    assert not notes and {(row["task"], row["steps"]) for row in rows} == {("my name", 2_000_000)}
    assert "gru_ppo (published)" in {row["method"] for row in rows}
    for changes in ({"false_alarm_cost": 51}, {"reward": "terminal"}, {"streams": 2}):
        rows, (note,) = beside(TASK, gym.make(f"anticq/{TASK}-v1", **changes), 2_000_000)
        assert not rows and "none has its problem" in note
    rows, (note,) = beside(TASK, TASK, 1234)
    assert not rows and "at 1,234 steps. Those on it have 2,000,000" in note


def test_a_users_learner_stands_beside_its_published_namesake(tmp_path):
    run = {"tasks": ["Betting"], "learners": {"ppo": learners.guess}, "seeds": 1, "out": tmp_path}
    comparison = compare_here(**run, published=True, report=True)
    ours = [row["cost"] for row in published_results() if (row["task"], row["method"]) == ("Betting", "ppo")]
    assert [row["cost"] for row in comparison.published if row["method"] == "ppo (published)"] == ours
    assert {"ppo", "ppo (published)"} <= {entry["method"] for entry in comparison.leaderboard}
    for name in ("table.md", "table.tex", "report.html"):
        assert "ppo (published)" in (tmp_path / name).read_text("utf-8")
    own_results = (tmp_path / "results.csv").read_text("utf-8")
    assert not compare_here(**run).published and (tmp_path / "results.csv").read_text("utf-8") == own_results
    with pytest.raises(ValueError, match="marks a published result"):
        compare(["Betting"], {"ppo (published)": "ppo"}, out=tmp_path)
