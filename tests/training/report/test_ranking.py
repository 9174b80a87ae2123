"""Which runs are ranked together, and what is said about them."""

import pytest
from support.made_up import rows_of, runs

from anticq_gym.training._report._ranking import Order, leaderboard, medians, supported_orders
from anticq_gym.training._report._rows import label
from anticq_gym.training._report._tables import notes, task_table

TASK = "Whisper1Memory"
GOOD, POOR = [0.010, 0.012, 0.014, 0.016, 0.018], [0.2, 0.3, 0.4, 0.5, 0.6]


def learners(rows):
    return [row for row in rows if row["steps"]]


def test_the_better_learner_is_named():
    rows = rows_of(runs(TASK, "poor", POOR) + runs(TASK, "good", GOOD))
    assert supported_orders(rows) == [Order(TASK, 2_000_000, "good", "poor")]


@pytest.mark.parametrize(
    "rival",
    [
        {"regrets": POOR, "steps": 20_000},
        {"regrets": POOR, "hindsight": True},
        {"regrets": POOR, "steps_unknown": True},
        {"regrets": POOR, "error": 0.5},
        {"regrets": POOR[:4]},
        {"regrets": [0.017, *POOR[1:]]},
    ],
)
def test_no_order_is_claimed_across_leagues_or_without_evidence(rival):
    assert not supported_orders(rows_of(runs(TASK, "good", GOOD) + runs(TASK, "poor", **rival)))


def test_a_lead_too_small_to_show_is_no_lead():
    assert not supported_orders(rows_of(runs(TASK, "one", [0.0001] * 10) + runs(TASK, "other", [0.0005] * 10)))


def test_two_learners_of_one_name_are_told_apart():
    records = runs(TASK, "a", GOOD[:1]) + runs(TASK, "a", GOOD[:1], first_seed=1, learner_version=2)
    assert [row["method"] for row in learners(rows_of(records))] == ["a [version 1]", "a [version 2]"]


def test_budgets_are_ranked_apart():
    records = runs(TASK, "a", GOOD, steps=20_000) + runs(TASK, "a", POOR, steps=100_000)
    records += runs(TASK, "b", GOOD, steps=100_000)
    board = [(entry["steps"], entry["method"]) for entry in learners(leaderboard(rows_of(records)))]
    assert board == [(100_000, "b"), (100_000, "a"), (20_000, "a")]
    assert [summary["seeds"] for summary in learners(medians(rows_of(records)))] == [5, 5, 5]
    names = [line[0] for line in task_table(rows_of(records)).lines[1:4]]
    assert names == ["b, 100,000 steps", "a, 100,000 steps", "a, 20,000 steps"]


@pytest.mark.parametrize(
    ("facts", "mark"), [({"steps_unknown": True}, "undeclared steps"), ({"other_jax_envs": True}, "used other envs")]
)
def test_steps_in_jax_that_nobody_vouches_for_are_marked_and_not_ranked(facts, mark):
    rows = rows_of(runs(TASK, "hidden", [0.0], **facts) + runs(TASK, "honest", [0.5], steps_declared=2_000_000))
    assert [label(row) for row in learners(rows)] == [f"hidden ({mark})", "honest"]
    assert [entry["method"] for entry in learners(leaderboard(rows))] == ["honest"]
    declared, unranked = notes(rows)[-2:]
    assert mark in unranked and "not counted, for honest." in declared


def test_a_ceiling_joins_its_own_run_only():
    records = runs(TASK, "a", POOR) + runs(TASK, "a", POOR[:1], steps=1000) + runs(TASK, "b", POOR[:1])
    records += runs(TASK, "a", GOOD[:2], error=0.001, ceiling=True) + runs(TASK, "orphan", GOOD, ceiling=True)
    records += runs(TASK, "b", GOOD[:1], ceiling=True, steps_used=3_000_000)
    rows = learners(rows_of(records))
    assert [row["ceiling_regret"] for row in rows] == pytest.approx([None, 0.10, 0.12, None, None, None, None])
    assert medians(rows)[1]["ceiling"] == pytest.approx((0.011, 0.009, 0.013, 2, 0))
