import base64
import codecs
import csv
import dataclasses
import json
import math
import re
import xml.etree.ElementTree

import gymnasium as gym
import pytest
from support import learners, outcomes, problem_of
from support.runs import compare_here, learners_rows, records_of

import anticq_gym
from anticq_gym.cli._parser import make_parser
from anticq_gym.envs import DetectionEnv
from anticq_gym.solvers import evaluate
from anticq_gym.training import compare, load_policy


def read_rows(folder):
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_registered_parametric_agent_is_swept_and_blinded_in_a_worker(tmp_path, rough_scores):
    agent = anticq_gym.ParametricAgent(lambda beta: anticq_gym.ThresholdAgent([0.5 / (1 + beta)], [0, 1]), beta=1)
    anticq_gym.register("lab/Worried-v0", "Betting", agent=agent)
    try:
        comparison = compare(["lab/Worried-v0"], [], params={"beta": [0, 1000]}, out=tmp_path, workers=1)
    finally:
        del gym.registry["lab/Worried-v0"], gym.registry["lab/WorriedMemory-v0"]
    costs = {(row["task"], row["method"]): row["cost"] for row in comparison.rows}
    # With that much dread all take action 1, which the blind detector reads as bad news: it stops far too soon.
    assert costs["Worried(beta=1000)", "optimal"] == pytest.approx(7.902613)
    assert costs["Worried(beta=1000)", "anticipation-blind"] > 8.3
    assert costs["Worried(beta=0)", "anticipation-blind"] == pytest.approx(costs["Worried(beta=0)", "optimal"])
    assert "<h2>Sweeps</h2>" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_learners_really_learn(tmp_path):
    comparison = compare_here(["Betting"], ["ppo", "dqn"], seeds=1, steps=100_000, out=tmp_path)
    rows = {row["method"]: row for row in read_rows(tmp_path)}
    assert (float(rows["timer"]["score"]), float(rows["optimal"]["score"])) == (0, 1)
    assert float(rows["classical"]["regret"]) < 0 and not comparison.failures
    for method in ("ppo", "dqn"):
        assert float(rows[method]["relative_regret"]) < 0.01 and 95_000 < int(rows[method]["steps_used"]) <= 105_000
        saved = evaluate(load_policy(tmp_path / rows[method]["model"]), "anticq/Betting-v0")
        assert saved.cost == pytest.approx(float(rows[method]["cost"]))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:You have specified a mini-batch")
def test_every_reference_learner_runs_and_workers_do_not_matter(tmp_path, rough_scores, checks_in_place):
    quick = problem_of("Betting", change_rate=0.3)
    (tmp_path / "quick.toml").write_text(quick.to_toml())
    tasks = {
        "quick": tmp_path / "quick.toml",
        "quickMemory": DetectionEnv(quick, observation="memory", reward="expected"),
    }
    small = {name: {"num_envs": 16, "stop_bias": 1} for name in ("ppo", "a2c", "recurrent_ppo", "stacked_ppo")}
    # A policy that is eager to stop is quick to score.
    run = {"tasks": tasks, "learners": ["reference", learners.guess], "seeds": 1, "steps": 6000, "settings": small}
    one = compare_here(**run, out=tmp_path / "one")
    compare_here(tasks, [], out=tmp_path / "two")
    two = compare(**run, workers=2, out=tmp_path / "two")
    assert not one.failures and outcomes(one.rows) == outcomes(two.rows)
    assert {(row["task"], row["method"].partition("(")[0]) for row in one.rows if row["steps"]} == {
        *(("quick", name) for name in ("ppo", "a2c", "dqn", "qrdqn", "guess")),
        *(("quickMemory(reward=expected)", name) for name in ("recurrent_ppo", "stacked_ppo", "guess")),
    }
    for row in one.rows:
        if (row["model"] or "").endswith(".zip"):
            weights = [load_policy(each.folder / row["model"]).parameters_to_vector() for each in (one, two)]
            assert (weights[0] == weights[1]).all()


def test_steps_are_counted_across_envs_and_a_run_over_budget_is_not_ranked(tmp_path):
    comparison = compare_here(
        ["Betting"], [learners.guess, learners.greedy], seeds=1, steps=500, out=tmp_path, report=True
    )
    rows = {row["method"]: row for row in read_rows(tmp_path)}
    assert [(rows[name]["steps_used"], rows[name]["over_budget"]) for name in ("guess", "greedy")] == [
        ("500", "False"),
        ("630", "True"),
    ]
    assert {"guess", "greedy"} & {row["method"] for row in comparison.leaderboard} == {"guess"}
    assert "greedy (over budget)" in (tmp_path / "report.html").read_text("utf-8")


def test_a_learning_curve_has_its_points_at_the_common_steps(tmp_path):
    def reports(make_env, seed, steps, report):
        for done in range(15_000, steps, 500):
            report(done, policy := learners.fixed(make_env, seed, steps, done / steps))
        return policy

    (record,) = records_of(compare_here(["Betting"], [reports], seeds=1, steps=125_000, out=tmp_path).folder)
    assert len({cost for _, cost in record["curve"]}) > 2
    assert [steps for steps, _ in record["curve"]] == [15_625, 31_250, 62_500, 125_000]


@pytest.mark.slow
def test_a_crash_is_reported_and_the_rest_go_on(tmp_path, checks_in_place):
    broken = [learners.raises, learners.dies]
    (no_policy,) = compare_here(["Betting"], [learners.returns_nothing], seeds=1, out=tmp_path).failures
    comparison = compare(["Betting"], [*broken, learners.guess], seeds=1, workers=1, out=tmp_path)
    errors = {failure["method"]: failure["error"] for failure in comparison.failures}
    assert (
        "diverged" in errors["raises"] and "exit code 3" in errors["dies"] and "a policy must be" in no_policy["error"]
    )
    assert [row["method"] for row in comparison.rows if row["steps"]] == ["guess"]
    assert "&lt;b&gt;diverged" in (tmp_path / "report.html").read_text()
    mended = compare_here(["Betting"], {"raises": learners.guess}, seeds=1, out=tmp_path)
    assert not mended.failures and {row["method"] for row in mended.rows if row["steps"]} == {
        "guess",
        "raises",
    }


def test_names_stay_text_and_inside_the_folder(tmp_path):
    names = ["../../<script>alert(1)</script>", "=1+1", r"$\bad{$ 日本 {{7*7}}", "/a", "\\a"]
    compare_here(
        {names[0]: "Betting"},
        dict.fromkeys(names[1:], learners.guess),
        seeds=1,
        report=True,
        out=tmp_path / "a" / "out",
    )
    assert all(path.is_relative_to(tmp_path / "a/out") for path in tmp_path.rglob("*") if path.is_file())
    rows, page = read_rows(tmp_path / "a/out"), (tmp_path / "a/out/report.html").read_text("utf-8")
    assert {row["method"] for row in rows if row["steps"]} == {"'=1+1", *names[2:]}
    assert "<script" not in page and "{{7*7}}" in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    images = [base64.b64decode(data) for data in re.findall(r'svg\+xml;base64,([^"]+)', page)]
    assert len(images) == 1
    assert all(names[2] in "".join(xml.etree.ElementTree.fromstring(image).itertext()) for image in images)
    assert (
        base64.b64decode(re.search(r'text/csv;base64,([^"]+)', page)[1])
        == codecs.BOM_UTF8 + (tmp_path / "a/out/results.csv").read_bytes()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learners": ["pppo"]}, "Did you mean 'ppo'"),
        ({"learners": ["no_such_module:train"]}, "cannot import"),
        ({"learners": ["support.learners:gues"]}, "Did you mean 'guess'"),
        ({"learners": [lambda env: None]}, r"train\(make_env, seed, steps\)"),
        ({"learners": {"timer": "ppo"}}, "belongs to a baseline"),
        ({"learners": [lambda a, b, c: 0, lambda a, b, c: 1]}, "both called"),
        ({"settings": {"ppo": {"learning_rat": 1}}}, "Did you mean 'learning_rate'"),
        ({"settings": {"pop": {"steps": 1}}}, "learner in the settings 'pop'"),
        ({"tasks": [gym.make("anticq/Betting-v0", max_episode_steps=5)]}, "step limit of 5"),
        ({"tasks": [gym.wrappers.DelayObservation(gym.make("anticq/Betting-v0"), 1)]}, "DelayObservation"),
        ({"settings": {"ppo": [{"n_steps": 8}, {"n_steps": 0}]}}, r"ppo\(n_steps=0\): "),
        ({"settings": {"ppo": {"n_steps": [8, 16]}}}, r"ppo\(n_steps=\[8,16\]\): "),
        ({"settings": {"ppo": {"ent_coef": object()}}}, "must be numbers, text"),
        ({"settings": {"ppo": "fast"}}, "must map names to values"),
        ({"learners": [learners.fixed], "settings": {"fixed": {"levle": 1}}}, r"steps, levle=\.\.\.\)"),
        ({"learners": [learners.fixed], "settings": {"fixed": {"code": 1}}}, "itself uses the setting 'code'"),
        ({"tasks": ["all"]}, "basic"),
        ({"seeds": 0}, "seeds must be"),
        ({"steps": -5}, "steps must be"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(tmp_path, arguments, message):
    with pytest.raises(ValueError, match=message):
        compare(**{"tasks": ["Betting"], **arguments}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_settings_are_overridden_and_recorded(tmp_path):
    settings = {"a2c": {"num_envs": 4, "exploring_starts": False, "stop_bias": 5, "policy_kwargs": {"net_arch": [3]}}}
    (row,) = [
        row
        for row in compare_here("Betting", "a2c", seeds=[4], steps=50, settings=settings, out=tmp_path).rows
        if row["model"]
    ]
    assert load_policy(tmp_path / row["model"]).net_arch == [3]
    summary = json.loads((tmp_path / "run.json").read_text())
    task = summary["tasks"]["Betting"]
    assert summary["format"] == 2 and "torch" in summary["versions"] and task["problem"]["initial_belief"] == 0
    assert summary["versions"]["anticq-gym"] == anticq_gym.__version__ != "0.1.0"
    assert row["method"] == 'a2c(exploring_starts=false, num_envs=4, policy_kwargs={"net_arch":[3]}, stop_bias=5)'
    entry = task["learners"][row["method"]]
    assert entry["version"] == 1 and row["seconds"] >= 0
    assert entry["seeds"] == [4] and settings["a2c"].items() <= entry["settings"].items()


def test_one_learner_with_two_settings_is_two_methods_in_every_output(tmp_path):
    compare_here(["Betting", "Ratings"], [learners.fixed], seeds=1, settings={"fixed": {"level": 0.4}}, out=tmp_path)
    swept = {"fixed": [{"level": 0.4}, {"level": 0.9}]}
    comparison = compare_here(["Classical"], [learners.fixed], seeds=1, settings=swept, out=tmp_path)
    runs = [row for row in comparison.rows if row["steps"]]
    assert sorted(row["method"] for row in runs) == ["fixed(level=0.4)"] * 3 + ["fixed(level=0.9)"]
    for row in runs:
        level = float(row["method"][-4:-1])
        assert row["cost"] == pytest.approx(evaluate(lambda seen, at=level: seen[:, 0] > at, row["task"]).cost)
    for name in ("results.csv", "table.md"):
        assert all(row["method"] in (tmp_path / name).read_text("utf-8").replace("\\", "") for row in runs)


def test_a_row_has_the_share_of_episodes_that_ran_to_the_limit(tmp_path):
    comparison = compare_here(["Betting"], [learners.fixed], seeds=1, settings={"fixed": {"level": 2}}, out=tmp_path)
    shares = {row["method"]: row["truncation_rate"] for row in comparison.rows}
    assert shares["fixed(level=2)"] == pytest.approx(1) and shares["optimal"] == shares["timer"] == 0


def test_a_score_that_is_not_finite_fails_its_run(tmp_path, monkeypatch):
    compare_here(["Betting"], [], out=tmp_path)
    monkeypatch.setattr(
        "anticq_gym.training._runs._score.evaluate",
        lambda *given, **options: dataclasses.replace(evaluate(*given), cost=math.nan),
    )
    comparison = compare_here(["Betting"], [learners.guess], seeds=1, out=tmp_path)
    assert "nan as the cost" in comparison.failures[0]["error"] and not learners_rows(comparison)


@pytest.mark.parametrize(
    ("text", "value"),
    [("1,4", (1, 4)), ("[1,4]", [1, 4]), ("gru,delta", ("gru", "delta")), ('"a,b"', "a,b"), ("[1],[2]", ([1], [2]))],
)
def test_commas_sweep_a_setting_unless_they_are_within_one_value(text, value):
    assert make_parser().parse_args(["compare", "--set", f"mine.key={text}"]).set == [("mine.key", value)]
