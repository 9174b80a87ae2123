"""Which runs are ranked together, and what is said about them."""

import pytest
from support.made_up import rows_of, runs, tasks_of

from anticq_gym.training._report._ranking import Order, leaderboard, medians, supported_orders, verdict
from anticq_gym.training._report._rows import explanations, label
from anticq_gym.training._report._statistics import Estimate

TASK = "Whisper1Memory-v1"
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
        {"regrets": POOR[:2]},
    ],
)
def test_no_order_is_claimed_across_leagues_or_without_evidence(rival):
    assert not supported_orders(rows_of(runs(TASK, "good", GOOD) + runs(TASK, "poor", **rival)))


def test_published_learners_are_compared_with_the_users_and_not_with_each_other():
    records = runs(TASK, "a (published)", GOOD) + runs(TASK, "b (published)", POOR) + runs(TASK, "mine", [2] * 5)
    assert [order.worse for order in supported_orders(rows_of(records))] == ["mine", "mine"]


def test_a_lead_too_small_to_show_is_no_lead():
    assert not supported_orders(rows_of(runs(TASK, "one", [0.0001] * 10) + runs(TASK, "other", [0.0005] * 10)))


def test_budgets_are_ranked_apart():
    records = runs(TASK, "a", GOOD, steps=20_000) + runs(TASK, "a", POOR, steps=100_000)
    records += runs(TASK, "b", GOOD, steps=100_000)
    board = [(entry["steps"], entry["method"]) for entry in learners(leaderboard(rows_of(records)))]
    assert board == [(100_000, "b"), (100_000, "a"), (20_000, "a")]
    assert [summary["seeds"] for summary in learners(medians(rows_of(records)))] == [5, 5, 5]
    assert list(tasks_of(records)[0].runs) == ["a, 20k steps", "a, 100k steps", "b, 100k steps"]


@pytest.mark.parametrize(
    ("facts", "mark"), [({"steps_unknown": True}, "undeclared steps"), ({"other_jax_envs": True}, "used other envs")]
)
def test_steps_in_jax_that_nobody_vouches_for_are_marked_and_not_ranked(facts, mark):
    rows = rows_of(runs(TASK, "hidden", [0.0], **facts) + runs(TASK, "honest", [0.5], steps_declared=2_000_000))
    assert [label(row) for row in learners(rows)] == [f"hidden ({mark})", "honest"]
    assert [entry["method"] for entry in learners(leaderboard(rows))] == ["honest"]
    unranked, declared = explanations(rows)
    assert mark in unranked and "not counted, for honest." in declared


def test_a_ceiling_joins_its_own_run_only():
    records = runs(TASK, "a", POOR) + runs(TASK, "a", POOR[:1], steps=1000) + runs(TASK, "b", POOR[:1])
    records += runs(TASK, "a", GOOD[:2], error=0.001, ceiling=True) + runs(TASK, "orphan", GOOD, ceiling=True)
    records += runs(TASK, "b", GOOD[:1], ceiling=True, steps_used=3_000_000)
    rows = learners(rows_of(records))
    assert [row["ceiling_regret"] for row in rows] == pytest.approx([None, 0.10, 0.12, None, None, None, None])
    assert medians(rows)[1]["ceiling"] == pytest.approx((0.011, 0.009, 0.013, 2))


@pytest.mark.parametrize(
    ("whole", "ceiling", "expected"),
    [
        ((1, 0.5, 2, 10), (9, 1, 20, 1), "solved"),
        ((1, 0.5, 4, 10), (1, 0.5, 2, 5), "probably solved"),
        ((20, 10, 30, 10), (1, 0.5, 2, 5), "memory"),
        ((20, 10, 30, 10), (1, 0.5, 2, 3), "probably memory"),
        ((20, 10, 30, 10), (1, 0.5, 9, 5), "probably memory"),
        ((9, 5, 30, 10), (12, 8, 14, 5), "rewards"),
        ((9, 5, 30, 10), (8, 2, 14, 5), "probably rewards"),
        ((40, 30, 50, 10), (12, 8, 14, 5), "both"),
        ((40, 10, 50, 10), (12, 8, 14, 5), "probably both"),
    ],
)
def test_a_verdict_is_as_sure_as_the_intervals(whole, ceiling, expected):
    def from_percent(median, low, high, seeds):
        return Estimate(median / 100, low / 100, high / 100, seeds)

    assert verdict(from_percent(*whole), from_percent(*ceiling)) == expected
