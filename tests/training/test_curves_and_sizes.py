"""What a run records beside its score, and the tier core."""

import csv

import numpy as np
import pytest
import torch
from support.made_up import runs, tasks_of
from support.runs import QUICK_MEMORY, compare_here, learners_rows

from anticq_gym.tasks._registry import CORE
from anticq_gym.training._plan import core_budgets, name_tasks, plan_jobs
from anticq_gym.training._report._rows import with_core_tier
from anticq_gym.training._report._tables import regret_tables


class Counter(torch.nn.Linear):
    def predict(self, observations, state, episode_start):
        counts = np.zeros((len(observations), 3)) if state is None else state[0] * ~episode_start[:, None]
        return counts[:, 0] > 2, (counts + 1, {"spare": np.zeros(len(observations))})


def reports(make_env, seed, steps, report_losses):
    for so_far in range(steps):
        report_losses(so_far, falling=torch.tensor(1 / (1 + so_far)), **{"=formula": 2})
    return Counter(4, 5)


def plain(make_env, seed, steps):
    return lambda observations: observations[:, 0] > 0


def test_a_folder_has_each_runs_curve_losses_and_sizes(tmp_path, rough_scores):
    (tmp_path / "run.json").write_text('{"format": 1}')
    (tmp_path / "curves.csv").write_text("mine")
    rows = learners_rows(compare_here(QUICK_MEMORY, [reports, plain], seeds=1, steps=5000, out=tmp_path))
    assert {name: (row["weights"], row["state_size"]) for name, row in rows.items()} == {
        "reports": (25, 4),
        "plain": (None, 0),
    }
    with (tmp_path / "curves.csv").open() as file:
        points = {
            (row["method"], row["measure"], int(row["steps_so_far"])): row["value"] for row in csv.DictReader(file)
        }
    assert float(points["plain", "relative_regret", 5000]) == rows["plain"]["relative_regret"]
    assert float(points["reports", "falling", 10]) == pytest.approx(1 / 11) and ("reports", "'=formula", 0) in points
    assert len(points) == 2 + 2 * 500
    assert [file.read_text() for file in tmp_path.glob("curves.earlier-*")] == ["mine"]


def test_the_tier_core_has_its_own_budget_where_it_is_named():
    def budgets(tasks, steps=None):
        jobs = plan_jobs(name_tasks(tasks), {"plain": plain}, steps=steps, budgets=core_budgets(tasks))
        return {job.task: job.steps for job in jobs if job.learner}

    assert budgets(["core", "Whisper1Memory"]) == dict.fromkeys(CORE, 20_000_000) | {"Whisper1Memory": 2_000_000}
    assert len(CORE) == 8 and set(budgets("core", steps=5).values()) == {5}
    assert budgets(CORE[:1]) == {"Whisper3Memory": 2_000_000}


@pytest.mark.parametrize(
    ("names", "steps", "tiers"),
    [(CORE, 20_000_000, {"core"}), (CORE[:2], 20_000_000, {"open"}), (CORE, 5, {"open", "streams", "strangers"})],
)
def test_the_whole_tier_core_shares_one_table(names, steps, tiers):
    tasks = with_core_tier(tasks_of([run for name in names for run in runs(name, "mine", [0.1], steps=steps)]))
    rows = [row for task in tasks for row in task.rows()]
    assert {row["tier"] for row in rows} == tiers
    assert regret_tables(rows)[0].caption.startswith("Core tier") == (tiers == {"core"})
