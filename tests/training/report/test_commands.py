"""`train` and `compare`, run in this process with learners that finish at once."""

import json
import re

import pytest
from support import problem_of
from support.runs import running_here

from anticq_gym.cli import main
from anticq_gym.solvers import solve


@pytest.fixture
def run(capsys, tmp_path, rough_scores):
    def run(command, *arguments, learner="support.learners:eager", status=0):
        flag = {"train": "--learner", "compare": "--learners"}[command]
        with running_here():
            assert main([command, *map(str, arguments), flag, learner, "--out", str(tmp_path / command)]) == status
        out, errors = capsys.readouterr()
        return errors if status else json.loads(out) if "--json" in arguments else out

    return run


def test_a_sweep_makes_a_task_of_each_value(run):
    def optima(*arguments):
        rows = run(*arguments, "--param", "change_rate=0.3", "--json")["rows"]
        return {row["task"]: row["cost"] for row in rows if row["method"] == "optimal"}

    costs = {cost: solve(problem_of("Betting", change_rate=0.3, false_alarm_cost=cost)).cost for cost in (4, 8)}
    swept = {f"Betting(change_rate=0.3, false_alarm_cost={cost})": value for cost, value in costs.items()}
    one_by_one = "--param", "false_alarm_cost=4", "--param", "false_alarm_cost=8"
    assert optima("compare", "--tasks", "Betting", "--seeds", 1, *one_by_one) == pytest.approx(swept)
    assert optima("train", "Betting", "--param", "false_alarm_cost=4,8") == pytest.approx(swept)
    assert list(optima("train", "Betting", "--param", "false_alarm_cost=8")) == list(swept)[1:]


@pytest.mark.parametrize(("flag", "key"), [("--param", "beta"), ("--set", "level")])
def test_train_refuses_a_key_that_is_given_twice(run, tmp_path, flag, key):
    message = run("train", "Deadline", flag, f"{key}=0", flag, f"{key}=0.5", status=2)
    assert f"{flag} gives {key} more than once" in message and not (tmp_path / "train").exists()


def test_each_setting_is_a_learner_of_its_own(run):
    learner, task = "support.learners:fixed", ("Classical", "--param", "change_rate=0.3")
    printed = run("train", *task, "--set", "level=0.25,0.75", learner=learner)
    assert re.findall(r"fixed\(level=(.*?)\)", printed) in (["0.25", "0.75"], ["0.75", "0.25"])
    assert len(re.findall("(?m)^model: ", printed)) == 2
    one_by_one = "--set", f"{learner}.level=0.25", "--set", f"{learner}.level=0.75"
    rows = run("compare", "--tasks", *task, "--seeds", 1, *one_by_one, "--json", learner=learner)["rows"]
    assert [row["method"] for row in rows if row["steps"]] == [f"{learner}(level=0.25)", f"{learner}(level=0.75)"]


def test_compare_prints_the_budget_the_range_and_the_ceiling(run):
    arguments = "--tasks", "ClassicalMemory", "--param", "change_rate=0.3", "--seeds", 2, "--steps", 1234
    printed = run("compare", *arguments, "--ceiling")
    assert re.search(r"eager +1,234 +2 .* [\d.]+% \([\d.]+ to [\d.]+\).* [\d.]+% \(", printed)
    assert printed.startswith("ClassicalMemory(change_rate=0.3)") and "only their range" in printed


def test_the_blind_detector_has_a_score_on_every_task_of_a_sweep(run):
    found = run("compare", "--tasks", "Accommodation", "--param", "beta=0,0.2", "--seeds", 1, "--json")
    assert {entry["tasks"] for entry in found["leaderboard"]} == {2}
    (blind,) = [entry for entry in found["leaderboard"] if entry["method"] == "anticipation-blind"]
    scores = [row["score"] for row in found["rows"] if row["method"] == "anticipation-blind"]
    assert scores[0] == pytest.approx(1) and blind["iqm"] == pytest.approx(sum(scores) / 2)
