"""Statistics over seeds and tasks, after Agarwal et al. 2021, "Deep RL at the edge of the statistical precipice"."""

from collections.abc import Sequence

import numpy as np

from anticq_gym._support._checks import Floats

RESAMPLES = 2000
INTERVAL_PERCENTILES = [2.5, 97.5]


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
