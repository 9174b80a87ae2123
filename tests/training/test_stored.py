"""The run folders and policies of every release open whole, and never mix with new runs."""

import csv
import json
import shutil
import sys

import pytest
from support import ROOT, learners
from support.runs import compare_here, records_of

from anticq_gym.solvers import evaluate
from anticq_gym.training import load_policy
from anticq_gym.training._runs._folder import RunFolder

RELEASES = ROOT / "tests/release"
SHOWN, FILTER = "BettingMemory(reward=expected)", "learned_filter(reward=expected)"
SMALL_Q = "gru_q(head_width=8, memory_width=4)"
RUNS = {
    "e8ea62a": {("Betting", "ppo")},
    "e8cccdd": {(SHOWN, FILTER)},
    "707cc12": {("BettingMemory", "gru_ppo"), ("BettingMemory", "hindsight"), ("Whisper1", "threshold")},
    "8eb3372": {("BettingMemory", SMALL_Q), (SHOWN, FILTER)},
}


def copy_of(release, tmp_path):
    return shutil.copytree(RELEASES / f"{release}_runs", tmp_path / release)


def stored_files(folder):
    return {path: path.read_bytes() for path in folder.glob("*/*")}


@pytest.mark.parametrize("release", RUNS)
def test_a_folder_opens_with_all_its_results(tmp_path, release):
    folder = copy_of(release, tmp_path)
    before, costs = stored_files(folder), set()
    for path in folder.glob("runs/*.json"):
        record = json.loads(path.read_text())
        costs |= {result["cost"] for result in record.get("results", {"": record.get("result")}).values()}
    rows = compare_here(["Ratings"], [], out=folder, report=True).rows
    assert {(row["task"], row["method"]) for row in rows if row["steps"]} == RUNS[release]
    assert {row["cost"] for row in rows if row["task"] != "Ratings"} == costs
    assert {folder / row["model"] for row in rows if row["model"]} == set(folder.glob("models/*"))
    assert before.items() <= stored_files(folder).items()
    with (folder / "results.csv").open(encoding="utf-8") as file:
        assert RUNS[release] <= {(row["task"], row["method"]) for row in csv.DictReader(file)}


@pytest.mark.filterwarnings("ignore:this learned_filter policy")
@pytest.mark.parametrize(
    ("release", "method"),
    [(release, method) for release in ("e8ea62a", "707cc12", "8eb3372") for _, method in sorted(RUNS[release])],
)
def test_a_policy_costs_what_it_did_and_is_refused_on_the_other_kind_of_task(release, method):
    """`threshold` is a user's closure. It is stored as bytecode, which only the same version of Python can run."""
    if method == "threshold" and sys.version_info[:2] != (3, 11):
        pytest.skip("it was saved by Python 3.11")
    if method == SMALL_Q:
        pytest.importorskip("gymnax")
    folder = RELEASES / f"{release}_runs"
    (record,) = [record for record in records_of(folder) if record["method"] == method]
    policy, task, then = load_policy(folder / record["model"]), record["task"].partition("(")[0], record["result"]
    now = evaluate(policy, task, episodes=2000)
    assert now.cost == pytest.approx(then["cost"], rel=1e-4 if now.exact else 0.05)
    with pytest.raises(ValueError, match="was trained with observation"):
        evaluate(policy, task.removesuffix("Memory") if task.endswith("Memory") else f"{task}Memory")


def test_a_policy_that_has_left_its_folder_is_known_by_its_name(tmp_path):
    path = shutil.copy(next(RELEASES.glob("707cc12_runs/models/*gru_ppo*")), tmp_path)
    with pytest.raises(ValueError, match="was trained with observation"):
        evaluate(load_policy(path), "Betting")


def test_a_model_loads_with_plain_sb3():
    from stable_baselines3 import PPO

    (record,) = records_of(folder := RELEASES / "e8ea62a_runs")
    model = PPO.load(folder / record["model"])
    assert type(model.policy.features_extractor).__module__ == "anticq_gym.training._features"
    assert evaluate(model, "Betting").cost == pytest.approx(record["result"]["cost"], abs=1e-4)


def test_a_new_task_of_an_old_name_stands_beside_the_old_one(tmp_path, rough_scores):
    before = stored_files(folder := copy_of("e8cccdd", tmp_path))
    rows = compare_here(["BettingMemory"], [learners.eager], seeds=1, out=folder).rows
    runs = {(row["task"], row["reward"], row["method"]) for row in rows if row["steps"]}
    assert runs == {(SHOWN, "expected", FILTER), ("BettingMemory", "flat", "eager")}
    assert before.items() <= stored_files(folder).items()


def test_a_finished_command_reports_again(tmp_path):
    before = stored_files(folder := copy_of("707cc12", tmp_path))
    assert not compare_here(["BettingMemory"], ["gru_ppo", "hindsight"], seeds=1, steps=20_000, out=folder).failures
    assert stored_files(folder) == before


@pytest.mark.parametrize(
    ("task", "named", "seeds"),
    [
        ("BettingMemory", ["gru_ppo"], 2),
        ("BettingMemory", [learners.eager], 1),
        ("RatingsMemory", ["gru_ppo"], 1),
        ("Whisper1", {"threshold": learners.fixed}, 1),
    ],
)
def test_no_new_run_joins_an_old_task_or_method(tmp_path, task, named, seeds):
    before = stored_files(folder := copy_of("707cc12", tmp_path))
    with pytest.raises(ValueError, match="from an earlier release"):
        compare_here([task], named, seeds=seeds, steps=20_000, out=folder)
    assert stored_files(folder) == before


def test_old_records_that_are_copied_among_new_ones_replace_none_and_do_not_mix(tmp_path):
    compare_here(["Betting"], [], out=tmp_path)
    shutil.copytree(RELEASES / "e8ea62a_runs/runs", tmp_path / "runs", dirs_exist_ok=True)
    with pytest.raises(ValueError, match="two different runs under one name"):
        RunFolder(tmp_path).records()
