"""What the report shows, and what it leaves out for want of data."""

import copy
import re

import numpy as np
import pytest
from support import learners, made_up, problem_of
from support.runs import compare_here, learners_rows

from anticq_gym import Nudge, SignalAgent
from anticq_gym.baselines._names import BASELINES
from anticq_gym.envs import DetectionEnv
from anticq_gym.solvers._scoring._play import scoring_seeds
from anticq_gym.training._report import _page
from anticq_gym.training._report._episode import episode_rows
from anticq_gym.training._report._figures import training_figure
from anticq_gym.training._report._ladders import ceiling_figure
from anticq_gym.training._report._marks import colours_of, look
from anticq_gym.training._report._policies import policy_figure
from anticq_gym.training._report._ranking import medians, with_ceilings
from anticq_gym.training._report._rows import by_task
from anticq_gym.training._runs._example import CANDIDATES
from anticq_gym.training._runs._folder import RunFolder

QUICK = problem_of("Betting", change_rate=0.3)


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """One run on one Memory task."""
    out = tmp_path_factory.mktemp("small")
    compare_here(
        {"quick": DetectionEnv(QUICK, observation="memory", reward="flat")}, [learners.eager], seeds=1, out=out
    )
    return RunFolder(out).records()


def on_rungs(records, rungs, seeds):
    """The same records, as if they came from several rungs and seeds."""
    reference, run = sorted(records, key=lambda record: record["method"] is not None)
    made = [reference | {"task": f"{rung}Memory-v1", "rung": rung, "tier": "open"} for rung in rungs]
    for rung in rungs:
        for seed in range(seeds):
            made.append(copy.deepcopy(run) | {"task": f"{rung}Memory-v1", "seed": seed})
            made[-1]["result"]["cost"] += seed / 10
    return made


def page_of(records, monkeypatch):
    monkeypatch.setattr(_page, "_task_images", lambda task, colours: [])  # These are slow to draw.
    tasks = by_task(records)
    return _page.render(tasks, [row for task in tasks for row in task.rows()], []).decode()


def test_a_single_run_leads_the_page_without_ladders_profiles_or_intervals(records, monkeypatch):
    page = page_of(on_rungs(records, ["Whisper1"], 1), monkeypatch)
    assert re.findall(r'<th scope="row">(.*?)<', page)[0] == "eager"
    assert "<img" not in page and not re.search(r"\d to -?\d|<small>|>worst seed|>solved", page)


def test_a_large_run_has_them_all(records, monkeypatch):
    page = page_of(on_rungs(records, ["Whisper1", "Whisper2"], 5), monkeypatch)
    assert re.findall(r'<img alt="(\w+)', page) == ["Median", "Performance"]
    assert len(re.findall(r"<small>[-\d.]+ to ", page)) == 3 and ">worst seed" in page and " of 2<" in page


def test_the_streams_ladder_has_its_ceilings_and_each_budget_its_place(records, monkeypatch):
    made = [record | {"tier": "streams"} for record in on_rungs(records, ["Streams2", "Streams4"], 2)]
    runs = [record for record in made if record["method"]]
    made += [run | {"ceiling": True} for run in runs] + [
        runs[0] | {"settings": runs[0]["settings"] | {"steps": 20_000}}
    ]
    page = page_of(made, monkeypatch)
    assert re.findall(r'<img alt="(\w+ \S+)', page) == ["Median relative", "The ceiling&#39;s"]
    assert "Streams ladder" in page and "5 runs of 1 learner" in page
    assert re.findall(r"alone, after (\S+) steps", page)[:2] == ["1,000,000", "20,000"]
    task = by_task(made)[0]
    names = [text.get_text() for text in training_figure(task, colours_of([task])).legends[0].texts]
    assert names[:2] == ["eager, 20k steps", "eager, 1M steps"]


def test_the_ceiling_picture_splits_each_regret_also_where_memory_adds_less_than_nothing():
    records = []
    for task, whole, ceiling in (("Whisper1Memory-v1", 0.5, 0.1), ("Whisper2Memory-v1", 0.02, 0.05)):
        records += made_up.runs(task, "a", [whole]) + made_up.runs(task, "a", [ceiling], ceiling=True)
    ((learner, summaries),) = with_ceilings(medians(made_up.rows_of(records))).items()
    bars = ceiling_figure(learner, summaries).axes[0].patches
    assert [bar.get_x() + bar.get_width() for bar in bars] == pytest.approx([0.1, 0.5, 0.05, 0.02])
    assert [bool(bar.get_hatch()) for bar in bars] == [False, False, False, True]


@pytest.mark.parametrize(
    ("regret", "error", "shown"), [(0.08, 0.1, "8.00% ±10.00%"), (0.02, 0.005, "2.00%"), (2, 0.05, "200%")]
)
def test_a_rough_score_carries_its_error_into_the_first_table(records, monkeypatch, regret, error, shown):
    reference, run = on_rungs(records, ["Whisper1"], 1)
    optimal = reference["results"]["optimal"]["cost"]
    run["result"] |= {"cost": (1 + regret) * optimal, "error": error * optimal}
    assert re.findall(r"<td[^>]*>(.*?)<", page_of([reference, run], monkeypatch))[0] == shown


def test_no_two_methods_look_alike(records):
    (task,) = by_task(records)
    task.runs.update({f"learner {index}": [] for index in range(30)})
    colours = colours_of([task])
    looks = [look(method, colours) for method in (*task.runs, *BASELINES)]
    assert len({(each["color"], each["marker"]) for each in looks}) == len(looks)


def test_the_episode_is_one_that_the_env_really_plays(records):
    (task,) = by_task(records)
    shown, (run,) = task.reference["unstopped_episode"], task.runs["eager"]
    env, played = DetectionEnv(QUICK, observation="memory", info="full"), []
    for seed in scoring_seeds(0, CANDIDATES):
        env.reset(seed=seed)
        steps = [env.step(0) for _ in shown["events"]]
        played.append(
            {
                "events": [int(step[0].argmax()) for step in steps],
                "beliefs": [0, *(round(float(step[4]["belief"]), 5) for step in steps)],
                "change": next((time for time, step in enumerate(steps, 1) if step[4]["changed"]), None),
            }
        )
    assert {name: shown[name] for name in played[0]} in played
    ((low, _),) = task.reference["episode"]["stopping_sets"][0]
    expected = [int(np.argmax(np.array(shown["beliefs"]) >= low)), shown["events"].index(0) + 1]
    (row,) = episode_rows(task, colours_of([task]))
    assert [mark.steps[0] for mark in row.stops] == expected
    assert run["episode"]["events"] == shown["events"][: expected[1]]


def polls(make_env, seed, steps):
    """Polls until it has seen action 0, or a belief of one half."""
    if make_env().observation_space.shape == (2,):
        return lambda seen: np.where(seen[:, 0] > 0.5, 1, 2)
    return lambda seen: np.where(seen[:, 0] > 0, 1, 2)


def test_nudges_are_in_the_results_and_drawn_under_the_optimum(tmp_path):
    problem = QUICK.replace(nudges=[Nudge(SignalAgent(), cost=0.25)])
    tasks = {"belief": problem, "events": DetectionEnv(problem, observation="memory", reward="flat")}
    comparison = compare_here(tasks, [polls], seeds=1, out=tmp_path, report=True)
    assert not comparison.failures and "paid for nudges" in (tmp_path / "report.html").read_text("utf-8")
    row = learners_rows(comparison)["polls"]
    assert row["nudge_cost"] > 0.25 and row["nudge_regret"] > 0
    assert row["early_regret"] + row["late_regret"] + row["nudge_regret"] == pytest.approx(row["regret"])
    assert {"never-nudge", "fixed-way"} <= {row["method"] for row in comparison.rows}
    belief, events = by_task(RunFolder(tmp_path).records())
    stripes = policy_figure(belief, colours_of([belief])).axes[1]
    assert [label.get_text() for label in stripes.get_yticklabels()] == ["optimal", "polls"]
    assert [path.vertices[:, 0].max() for path in stripes.collections[1].get_paths()] == pytest.approx([0.5, 1])
    counts = np.array(events.runs["polls"][0]["action_counts"]).sum(axis=0)
    assert counts[0] == 0 and 200 <= counts[1] < counts[2]
