"""What the report shows, and what it leaves out for want of data."""

import copy
import functools
import re
from unittest import mock

import numpy as np
import pytest
from support import ROOT, learners, made_up, problem_of
from support.runs import compare_here, learners_rows

from anticq_gym import Nudge, SignalAgent
from anticq_gym.baselines import BASELINES
from anticq_gym.envs import DetectionEnv
from anticq_gym.training._report import _page
from anticq_gym.training._report._documents import documents
from anticq_gym.training._report._figures import ladder_figure, looks_of, policy_figure, sweep_figures, training_figure
from anticq_gym.training._report._ranking import medians
from anticq_gym.training._report._rows import by_task
from anticq_gym.training._runs import _score
from anticq_gym.training._runs._folder import RunFolder
from anticq_gym.training._runs._records import read_records

QUICK = problem_of("Betting", change_rate=0.35)


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """One run on one Memory task."""
    out = tmp_path_factory.mktemp("small")
    with mock.patch.object(_score, "evaluate", functools.partial(_score.evaluate, episodes=100)):
        compare_here({"quick": DetectionEnv(QUICK, observation="memory")}, [learners.eager], seeds=1, out=out)
    return RunFolder(out).records()


def on_rungs(records, rungs, seeds):
    """The same records, as if they came from several rungs and seeds."""
    reference, run = sorted(records, key=lambda record: record["method"] is not None)
    made = [reference | {"task": f"{rung}Memory", "rung": rung, "tier": "open"} for rung in rungs]
    for rung in rungs:
        for seed in range(seeds):
            made.append(copy.deepcopy(run) | {"task": f"{rung}Memory", "seed": seed})
            made[-1]["result"]["cost"] += seed / 10
    return made


def page_of(records, monkeypatch):
    monkeypatch.setattr(_page, "_task_images", lambda task, colours: [])  # These are slow to draw.
    return dict(documents(by_task(records), [], []))["report.html"].decode()


def test_a_single_run_leads_the_page_without_ladders_or_intervals(records, monkeypatch):
    page = page_of(on_rungs(records, ["Whisper1"], 1), monkeypatch)
    assert re.findall(r'<th scope="col">(.*?)<', page)[:2] == ["task", "eager"]
    assert "<img" not in page and not re.search(r"\d to -?\d|% \[|>medians within 3%|>overall score", page)


def test_a_large_run_has_them_all(records, monkeypatch):
    page = page_of(on_rungs(records, ["Whisper1", "Whisper2"], 5), monkeypatch)
    assert re.findall(r'<img alt="(\w+)', page) == ["Median"]
    assert len(re.findall(r"\[[-\d.]+, [-\d.]+\]", page)) == 5 and ">overall score" in page and " of 2<" in page


def swept(records, names):
    """Each task's run costs 1 more than the last task's."""
    made = []
    for extra, name in enumerate(names):
        for record in on_rungs(records, ["Whisper1"], 5):
            made.append(record | {"task": name, "rung": None})
            if record["method"]:
                record["result"]["cost"] += extra
    return made


def test_a_swept_parameter_gets_each_methods_cost_against_it(records, monkeypatch):
    made = swept(records, ["A(beta=10)", "A(beta=2)", "A(beta=-1)", "B(beta=1)", "A"])
    rows = [row for task in by_task(made) for row in task.rows()]
    (figure,) = sweep_figures(medians(rows), looks_of(rows))
    axes = figure.axes[0]
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert (axes.get_title(), axes.get_xlabel()) == ("A", "beta") and set(lines) == {row["method"] for row in rows}
    median = next(record["result"]["cost"] for record in records if record["method"]) + 0.2
    assert lines["eager"] == pytest.approx(np.array([[-1, median + 2], [2, median + 1], [10, median]]))
    assert len(axes.collections) == 3  # The learner's intervals.
    assert re.findall(r'<img alt="(\w+)', page_of(made, monkeypatch)) == ["Each"]


def test_a_sweep_marks_the_costs_that_the_step_limit_sets(records):
    rows = [row for task in by_task(swept(records, ["A(beta=1)", "A(beta=2)"])) for row in task.rows()]
    for row in rows:
        if (row["task"], row["method"]) == ("A(beta=2)", "anticipation-blind"):
            row |= {"truncation_rate": 0.8, "cost": 800}
    axes = sweep_figures(medians(rows), looks_of(rows))[0].axes[0]
    assert axes.collections[-1].get_offsets().tolist() == [[2, 800]] and axes.get_yscale() == "log"


def test_a_grid_is_swept_along_each_parameter(records):
    names = [f"A(naive={naive}, rate={rate}, table=[1, 2])" for naive in ("true", "false") for rate in (0.1, "1e-05")]
    rows = [row for task in by_task(swept(records, names)) for row in task.rows()]
    panels = [figure.axes[0] for figure in sweep_figures(medians(rows), looks_of(rows))]
    assert {(axes.get_title(), axes.get_xlabel(), axes.get_xscale()) for axes in panels} == {
        ("A(rate=0.1, table=[1, 2])", "naive", "linear"),
        ("A(rate=1e-05, table=[1, 2])", "naive", "linear"),
        ("A(naive=true, table=[1, 2])", "rate", "log"),
        ("A(naive=false, table=[1, 2])", "rate", "log"),
    }


def test_the_streams_ladder_has_its_ceilings_and_each_budget_its_place(records, monkeypatch):
    made = [record | {"tier": "streams"} for record in on_rungs(records, ["Streams2", "Streams4"], 2)]
    runs = [record for record in made if record["method"]]
    made += [run | {"ceiling": True} for run in runs] + [
        runs[0] | {"settings": runs[0]["settings"] | {"steps": 20_000}}
    ]
    page = page_of(made, monkeypatch)
    assert re.findall(r'<img alt="(\w+ \S+)', page) == ["Median regret"]
    assert "Streams ladder" in page and ">ceiling of eager<" in page
    assert re.findall(r"regret after (\S+) steps", page) == ["1,000,000", "20,000"]
    stops_late = {"regions": [[[0, 0.9, 0], [0.9, 1, 1]]]}
    task = by_task([each | {"result": each["result"] | stops_late} if each["method"] else each for each in made])[0]
    names = [label.get_text() for label in policy_figure(task).axes[0].get_yticklabels()]
    assert names == ["optimal", "eager, 20,000 steps", "eager, 1,000,000 steps"]


def test_the_ladder_has_medians_and_ceilings_and_draws_only_real_intervals():
    rungs = {"Whisper1Memory": "Whisper1", "Whisper3Memory": "Whisper3"}
    records = made_up.runs("Whisper1Memory", "a", [0.1, 0.2, 0.3, 0.4, 0.5]) + made_up.runs(
        "Whisper3Memory", "a", [1, 3]
    )
    rows = made_up.rows_of(records + made_up.runs("Whisper3Memory", "a", [0.05], ceiling=True))
    (axes,) = ladder_figure(medians(rows), made_up.BUDGET, rungs, looks_of(rows)).axes
    lines = {line.get_label(): line.get_xydata() for line in axes.lines}
    assert lines["a"].ravel() == pytest.approx([0, 0.3, 2, 2]) and lines["ceiling of a"][:, 1] == pytest.approx([0.05])
    assert [each.get_segments()[0][:, 1].tolist() for each in axes.collections] == [pytest.approx([0.1, 0.5])]


@pytest.mark.parametrize("folder", sorted(ROOT.glob("tests/release/*_runs")), ids=lambda folder: folder.name)
def test_the_folders_of_every_release_have_a_page_with_pictures(folder):
    tasks = by_task(read_records(folder / "runs"))
    page = dict(documents(tasks, [], []))["report.html"].decode()
    assert tasks and page.count("<img") >= len(tasks)
    assert all(f'<th scope="row">{label}' in page for task in tasks for label, _ in task.learners())


def test_no_two_methods_look_alike():
    rows = made_up.rows_of([run for index in range(30) for run in made_up.runs("Betting", f"learner {index}", [0])])
    assert len({(look["color"], look["marker"]) for look in looks_of(rows).values()}) == 30 + len(BASELINES)


def test_a_learning_curve_is_the_median_over_seeds():
    def task_with(*curves):
        runs = made_up.runs("Betting", "a", [0.1] * len(curves))
        return made_up.tasks_of([run | {"curve": curve} for run, curve in zip(runs, curves, strict=True)])[0]

    task = task_with(*([[100, first], [200, 11]] for first in (12, 15, 40)))
    curve = training_figure(task, looks_of(task.rows())).axes[0].lines[0]
    assert curve.get_xydata().ravel() == pytest.approx([100, 0.5, 200, 0.1])
    assert training_figure(task_with([[200, 11]]), {}) is None


def polls(make_env, seed, steps):
    """Polls up to a belief of one half."""
    return lambda seen: np.where(seen[:, 0] > 0.5, 1, 2)


def test_nudges_are_in_the_results_and_drawn_under_the_optimum(tmp_path, rough_scores):
    problem = QUICK.replace(nudges=[Nudge(SignalAgent(), cost=0.25)])
    comparison = compare_here({"belief": problem}, [polls], seeds=1, out=tmp_path, report=True)
    assert not comparison.failures and "paid for nudges" in (tmp_path / "report.html").read_text("utf-8")
    row = learners_rows(comparison)["polls"]
    assert row["nudge_cost"] > 0.25 and row["nudge_regret"] > 0
    assert row["early_regret"] + row["late_regret"] + row["nudge_regret"] == pytest.approx(row["regret"])
    assert {"never-nudge", "fixed-way"} <= {row["method"] for row in comparison.rows}
    (belief,) = by_task(RunFolder(tmp_path).records())
    (stripes,) = policy_figure(belief).axes
    assert [label.get_text() for label in stripes.get_yticklabels()] == ["optimal", "polls"]
    assert [each.get_paths()[0].vertices[:, 0].max() for each in stripes.collections[-2:]] == pytest.approx([0.5, 1])
