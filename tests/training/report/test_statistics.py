import numpy as np
import pytest
import scipy.stats

from anticq_gym.training._report._statistics import interquartile_interval, interquartile_mean, profile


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
