import itertools

import numpy as np
import pytest
import scipy.stats

from anticq_gym.training._report._statistics import (
    CONFIDENCE,
    MIN_SEEDS,
    Sample,
    _p_value,
    estimate,
    interquartile_interval,
    interquartile_mean,
    profile,
    supported,
)

SKEWED = scipy.stats.loglaplace(1)
"""Like regrets: most are small, and a few are hundreds of times the median, which is 1."""


def sample(values, error=0.0):
    return Sample(np.array(values, float), np.full(len(values), error))


@pytest.mark.parametrize(("seeds", "coverage"), [(2, 0.5), (3, 0.75), (4, 0.875), (5, 0.9375), (8, 0.93), (10, 0.979)])
def test_an_interval_holds_the_true_median_as_often_as_is_said(seeds, coverage):
    found = [estimate(sample(values)) for values in SKEWED.rvs((2000, seeds), random_state=seeds)]
    held = np.mean([each.low <= 1 <= each.high for each in found])
    assert held == pytest.approx(coverage, abs=3 * (coverage * (1 - coverage) / 2000) ** 0.5)
    assert (coverage >= CONFIDENCE) == (seeds >= MIN_SEEDS)


@pytest.mark.parametrize("seeds", [5, 7, 8, 11, 30, 1001])
def test_an_interval_is_scipys_for_the_median(seeds):
    values = SKEWED.rvs(seeds, random_state=0)
    theirs = scipy.stats.quantile_test(values).confidence_interval(CONFIDENCE)
    assert estimate(sample(values)) == (np.median(values), *theirs, seeds)


def test_an_interval_includes_the_scores_errors():
    assert estimate(sample([1, 2, 3], error=0.5)) == (2, 0.5, 3.5, 3)
    assert estimate(sample([2], error=0.5)) == (2, 1.5, 2.5, 1)


def test_a_p_value_is_that_of_counting_every_split():
    values = SKEWED.rvs(9, random_state=3) * np.repeat([0.3, 1], [4, 5])

    def losses(chosen):
        return sum(values[one] > values[other] for one in chosen for other in range(9) if other not in chosen)

    as_extreme = np.mean([losses(chosen) <= losses(range(4)) for chosen in itertools.combinations(range(9), 4)])
    assert 0.01 < _p_value(sample(values[:4]), sample(values[4:])) == pytest.approx(2 * as_extreme)


def test_an_order_needs_enough_seeds_and_a_lead_beyond_the_errors():
    def is_supported(seeds, lead, error=0.0):
        values = np.linspace(0, 1, seeds)
        return supported([(sample(values, error), sample(values + lead, error))])[0]

    assert not is_supported(3, lead=100) and is_supported(4, lead=100) and is_supported(200, lead=0.2)
    assert is_supported(5, lead=2) and not is_supported(5, lead=2, error=0.9) and not is_supported(5, lead=-2)
    assert supported([(sample([1] * 10), sample([1] * 10))]) == [False]


def test_one_lucky_pair_among_many_is_not_supported():
    lucky, even = (sample(range(5)), sample(range(5, 10))), (sample(range(5)), sample(range(5)))
    assert not any(supported([lucky, *[even] * 10]))
    assert supported([lucky, lucky, *[even] * 9])[:3] == [True, True, False]
    assert supported([lucky, *[(sample(range(3)), sample(range(3)))] * 10])[0], "hopeless pairs cost nothing"


@pytest.mark.slow
@pytest.mark.parametrize(("tasks", "seeds", "tables"), [(1, [8, 8], 600), (4, [10, 10, 5], 100)])
def test_equal_learners_are_rarely_ranked(tasks, seeds, tables):
    generator, mistakes = np.random.default_rng(0), 0
    for _ in range(tables):
        pairs = []
        for _ in range(tasks):
            samples = [sample(SKEWED.rvs(count, random_state=generator)) for count in seeds]
            pairs += itertools.combinations(sorted(samples, key=lambda each: np.median(each.values)), 2)
        mistakes += any(supported(pairs))
    assert mistakes <= scipy.stats.binom.ppf(0.99, tables, 0.05)


@pytest.mark.parametrize("count", [1, 2, 3, 5, 8, 35])
def test_the_interquartile_mean_is_scipys_trimmed_mean(count):
    scores = np.random.default_rng(count).normal(size=count)
    assert interquartile_mean(scores) == pytest.approx(scipy.stats.trim_mean(scores, 0.25))


def test_the_interval_is_seeded_and_agrees_with_scipys_stratified_bootstrap():
    tasks = list(np.random.default_rng(0).normal(np.arange(7)[:, None] / 10, 0.2, (7, 5)))
    _, low, high = interquartile_interval(tasks)
    assert interquartile_interval(tasks) == interquartile_interval(tasks) != interquartile_interval(tasks, seed=1)
    theirs = scipy.stats.bootstrap(
        tasks,
        lambda *each, axis: scipy.stats.trim_mean(np.concatenate(each, axis), 0.25, axis),
        method="percentile",
        random_state=0,
    )
    assert (low, high) == pytest.approx(theirs.confidence_interval, abs=0.01)


def test_differences_between_tasks_are_not_noise():
    assert interquartile_interval([np.zeros(4), np.ones(4)]) == (0.5, 0.5, 0.5)


def test_a_profile_weighs_tasks_equally():
    share, low, high = profile([np.array([0.0, 1.0]), np.ones(8)], np.array([-1, 0.5, 1]))
    assert (share.tolist(), low.tolist(), high.tolist()) == ([1, 0.75, 0], [1, 0.5, 0], [1, 1, 0])
