"""Intervals, orders and overall scores are wrong no more often than the reports say."""

import numpy as np
import pytest
import scipy.stats
from support.made_up import rows_of, runs

from anticq_gym.tasks._registry import TIERS
from anticq_gym.training._report._ranking import (
    CHANCE_TO_MISS,
    MIN_SEEDS,
    leaderboard,
    median_interval,
    supported_orders,
)

SKEWED = scipy.stats.loglaplace(1)
"""Like regrets: most are small, and a few are hundreds of times the median, which is 1."""


def learner_on(board):
    (entry,) = [entry for entry in board if entry["steps"]]
    return entry


@pytest.mark.parametrize(("seeds", "coverage"), [(2, 0.5), (3, 0.75), (4, 0.875), (5, 0.9375), (8, 0.992), (10, 0.979)])
def test_an_interval_holds_the_true_median_as_often_as_is_said(seeds, coverage):
    found = [median_interval(values, 0) for values in SKEWED.rvs((2000, seeds), random_state=seeds)]
    held = np.mean([low <= 1 <= high for low, high in found])
    assert held == pytest.approx(coverage, abs=3 * (coverage * (1 - coverage) / 2000) ** 0.5)
    assert (coverage >= 1 - CHANCE_TO_MISS) == (seeds >= MIN_SEEDS)


@pytest.mark.parametrize("seeds", [6, 7, 8, 11, 30, 1001])
def test_an_interval_is_scipys_for_the_median(seeds):
    values = SKEWED.rvs(seeds, random_state=0)
    theirs = scipy.stats.quantile_test(values).confidence_interval(1 - CHANCE_TO_MISS)
    assert median_interval(values, 0) == tuple(theirs)


def test_an_interval_includes_the_scores_errors():
    assert median_interval(np.array([1, 2, 3]), 0.5) == (0.5, 3.5)
    assert median_interval(np.array([2]), 0.5) == (1.5, 2.5)


@pytest.mark.parametrize("noise", [0.1, 1, 10])
def test_noisy_scores_do_not_lower_the_level(noise):
    measured = SKEWED.rvs((2000, 5), random_state=0) + np.random.default_rng(0).normal(0, noise, (2000, 5))
    found = [median_interval(values, 1.96 * noise) for values in measured]
    assert np.mean([low <= 1 <= high for low, high in found]) >= 1 - CHANCE_TO_MISS


@pytest.mark.parametrize(("seeds", "log_sd", "rate"), [(10, 0.25, 0.023), (5, 1, 2 / 252), (5, 0, 1 / 16)])
def test_equal_learners_are_ordered_on_at_most_one_task_in_sixteen(seeds, log_sd, rate):
    """The rival has five seeds with a log-sd of 1. Against a learner with no spread at all, the bound is reached."""
    generator, (wide, narrow) = (
        np.random.default_rng(0),
        (runs("Betting", "a", [0] * 5), runs("Betting", "b", [0] * seeds)),
    )
    template, tasks = [row for row in rows_of(wide + narrow) if row["steps"]], 1000
    rows = []
    for task in range(tasks):
        regrets = 10 * np.exp(generator.normal(0, [1] * 5 + [log_sd] * seeds))
        for row, regret in zip(template, regrets, strict=True):
            rows.append(row | {"task": task, "regret": regret, "cost": row["cost"] + regret})
    assert len(supported_orders(rows)) / tasks == pytest.approx(rate, abs=2.5 * (rate / tasks) ** 0.5)
    assert rate <= CHANCE_TO_MISS


def test_tasks_weigh_alike_in_an_overall_score():
    """The made-up timer has a relative regret of 2."""
    few = learner_on(leaderboard(rows_of(runs("Betting", "a", [0] * 10) + runs("Ratings", "a", [2] * 3))))
    assert few["iqm"] == 0.5 and np.isnan([few["low"], few["high"]]).all()
    records = runs("Betting", "a", [0] * 10) + runs("Ratings", "a", [1.2, 2, 2, 2, 2.4])
    entry = learner_on(leaderboard(rows_of(records)))
    assert (entry["iqm"], entry["low"], entry["high"]) == pytest.approx((0.5, 0.4, 0.7))


@pytest.mark.parametrize("count", [1, 3, 5, 8, 11])
def test_the_overall_score_is_scipys_trimmed_mean_of_the_medians(count):
    regrets = SKEWED.rvs((count, 3), random_state=count)
    records = [run for task, own in zip(TIERS["open"], regrets, strict=False) for run in runs(task, "a", own)]
    expected = scipy.stats.trim_mean(1 - np.median(regrets, axis=1) / 2, 0.25)
    assert learner_on(leaderboard(rows_of(records)))["iqm"] == pytest.approx(expected)


def test_the_overall_interval_holds_the_true_score():
    generator, medians, held = np.random.default_rng(0), {"Betting": 0.01, "Ratings": 0.3, "Deadline": 1}, 0
    for _ in range(200):
        regrets = {task: median * SKEWED.rvs(5, random_state=generator) for task, median in medians.items()}
        entry = learner_on(leaderboard(rows_of([run for task in medians for run in runs(task, "a", regrets[task])])))
        held += entry["low"] <= 1 - 1.31 / 3 / 2 <= entry["high"]
    assert held / 200 >= 1 - CHANCE_TO_MISS


def test_a_method_that_lacks_a_task_has_no_overall_score():
    records = runs("Betting", "everywhere", [0.1]) + runs("Ratings", "everywhere", [1]) + runs("Betting", "easy", [0.2])
    rows = rows_of(records)
    rows += [row | {"method": "cusum"} for row in rows if (row["task"], row["method"]) == ("Betting", "timer")]
    scores = {entry["method"]: entry["iqm"] for entry in leaderboard(rows)}
    assert list(scores) == ["everywhere", "easy", "timer", "cusum"]
    assert list(scores.values()) == pytest.approx([0.725, np.nan, 0, np.nan], nan_ok=True)
