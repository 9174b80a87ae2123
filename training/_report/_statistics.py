"""Statistics over seeds: every median, interval and test that a table or a figure shows.

A learner's regrets are skewed, since now and then a run fails badly. So what is said of one task rests on ranks, which
hold for any distribution and any number of seeds. What is said of many tasks follows Agarwal et al. 2021, "Deep RL at
the edge of the statistical precipice".
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from anticq_gym._support._checks import Floats

CONFIDENCE = 0.9
MIN_SEEDS = 5
"""The fewest seeds whose range holds the true median with the chance `CONFIDENCE`."""
FALSE_DISCOVERY_RATE = 0.05
MAX_EXACT_PAIRS = 2500
"""With more pairs of seeds than this the exact test is slow, and its normal approximation is good."""
RESAMPLES = 2000
INTERVAL_PERCENTILES = [2.5, 97.5]


class Sample(NamedTuple):
    """For each seed, a measured value and how far it may be off."""

    values: Floats
    errors: Floats


class Estimate(NamedTuple):
    """The median of some seeds, and an interval for the median of all possible seeds."""

    median: float
    low: float
    high: float
    seeds: int


def estimate(sample: Sample) -> Estimate:
    """The interval runs from the k-th lowest seed to the k-th highest, each widened by its own error.

    Each seed falls below the true median with a chance of one half, so the chance that this interval misses it is
    twice a binomial tail. k is the largest that gives `CONFIDENCE`. With fewer than `MIN_SEEDS` none does, and the
    interval is the seeds' range: it holds the median with a chance of 50% for two, 75% for three and 87.5% for four.
    """
    count = len(sample.values)
    chance_to_miss = 2 * bdtr(np.arange(count), count, 0.5)
    left_out = max(int(np.count_nonzero(chance_to_miss <= 1 - CONFIDENCE)) - 1, 0)
    low = np.sort(sample.values - sample.errors)[left_out]
    high = np.sort(sample.values + sample.errors)[-1 - left_out]
    return Estimate(float(np.median(sample.values)), float(low), float(high), count)


def supported(pairs: Sequence[tuple[Sample, Sample]]) -> list[bool]:
    """For each pair, whether the seeds support that the first sample is the lower.

    Each pair gets a two-sided Mann–Whitney test, and the Benjamini–Hochberg procedure allows for their number. So of
    the orders that are supported, at most `FALSE_DISCOVERY_RATE` are expected to be wrong; and where nothing differs,
    that is the chance of supporting any. A pair with too few seeds to pass even alone is not tested, and not counted.
    """
    from scipy.stats import false_discovery_control  # Imported late, because it takes half a second.

    tested = [index for index, pair in enumerate(pairs) if _least_p_value(*pair) <= FALSE_DISCOVERY_RATE]
    found = np.zeros(len(pairs), bool)
    if tested:
        found[tested] = false_discovery_control([_p_value(*pairs[index]) for index in tested]) <= FALSE_DISCOVERY_RATE
    return found.tolist()


def _least_p_value(first: Sample, second: Sample) -> float:
    return 2 / math.comb(len(first.values) + len(second.values), len(first.values))


def _p_value(lower: Sample, higher: Sample) -> float:
    """Every error is taken to work against the order, and so is every tie."""
    from scipy.stats import mannwhitneyu

    at_worst, at_best = np.nextafter(lower.values + lower.errors, np.inf), higher.values - higher.errors
    method = "exact" if len(at_worst) * len(at_best) <= MAX_EXACT_PAIRS else "asymptotic"
    return min(2 * float(mannwhitneyu(at_worst, at_best, alternative="less", method=method).pvalue), 1.0)


def interquartile_mean(scores: Floats) -> Floats:
    """The mean along the last axis, without the lowest and the highest quarter (rounded down)."""
    count = scores.shape[-1]
    return np.sort(scores)[..., count // 4 : count - count // 4].mean(axis=-1)


def _resample(by_task: Sequence[Floats], seed: int) -> list[Floats]:
    """Draw each task's runs with replacement, so that every resample holds every task."""
    generator = np.random.default_rng(seed)
    return [generator.choice(scores, (RESAMPLES, len(scores))) for scores in by_task]


def interquartile_interval(by_task: Sequence[Floats], seed: int = 0) -> tuple[float, float, float]:
    """The interquartile mean of all runs, and the ends of its 95% stratified bootstrap interval."""
    low, high = np.percentile(interquartile_mean(np.hstack(_resample(by_task, seed))), INTERVAL_PERCENTILES)
    return float(interquartile_mean(np.hstack(by_task))), float(low), float(high)


def profile(by_task: Sequence[Floats], levels: Floats, seed: int = 0) -> tuple[Floats, Floats, Floats]:
    """The share of runs that score above each level, averaged over tasks, with its 95% band."""

    def share(tasks: Sequence[Floats]) -> Floats:
        return np.mean([(scores[..., None] > levels).mean(axis=-2) for scores in tasks], axis=0)

    low, high = np.percentile(share(_resample(by_task, seed)), INTERVAL_PERCENTILES, axis=0)
    return share(by_task), low, high
