"""Check a fit on rows that it has not seen, against actions that are simply independent."""

import math

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym.logs._likelihood import Sample
from anticq_gym.model._packing import PublicGaussian
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._scoring._sampling._confidence import half_width

FEWEST_ROWS = 40
IMPOSSIBLE_ROW = -50.0
"""What a row of likelihood zero counts for, so that a search can tell few of them from many."""


def split_rows(sample: Sample, seed: int) -> Flags | None:
    """The rows to fit on: three episodes in four, or with few episodes the first three quarters of each."""
    lengths = np.bincount(sample.episodes)
    if len(lengths) >= 20:
        kept = np.random.default_rng(seed).permutation(len(lengths))[sample.episodes] % 4 > 0
    else:
        kept = (
            np.arange(len(sample.rows)) - np.flatnonzero(sample.starts)[sample.episodes]
            < 0.75 * lengths[sample.episodes]
        )
    return kept if len(kept) >= FEWEST_ROWS and (~kept).sum() > 1 else None


def compare_held_out(sample: Sample, kept: Flags, problem: Problem) -> dict[str, float]:
    model, plain = np.maximum(sample.row_logs(problem), IMPOSSIBLE_ROW)[~kept], _independent(sample, kept)[~kept]
    whole = not kept[sample.starts].all()
    groups = sample.episodes[~kept] if whole else np.arange(len(model)) * 10 // len(model)
    error = half_width(model - plain, groups, 0.0)
    return {"rows": len(model), "model": float(model.mean()), "independent": float(plain.mean()), "error": error}


def _independent(sample: Sample, kept: Flags) -> Floats:
    """Each row's log-likelihood if its actions depend on nothing but `changed`, where known, and the bin."""
    events, layout, state = sample.events, sample.layout, sample.changed + 1
    if layout.kind is PublicGaussian:
        means = np.bincount(state[kept], events["reading"][kept], 3) / np.maximum(
            np.bincount(state[kept], minlength=3), 1
        )
        variance = max(float(((events["reading"] - means[state])[kept] ** 2).mean()), 1e-12)
        return -0.5 * ((events["reading"] - means[state]) ** 2 / variance + math.log(2 * math.pi * variance))

    def counted(given: Integers, outcomes: Integers, count: int) -> Floats:
        table = np.full((given.max() + 1, count), 0.5)
        np.add.at(table, (given[kept], outcomes[kept]), 1)
        return np.log(table / table.sum(axis=1, keepdims=True))[given, outcomes]

    bins, seconds = events["bin"].astype(np.int64), max(layout.second_actions, 1)
    actions = events["first_action"].astype(np.int64) * seconds + events["second_action"]
    last_bins = np.where(sample.starts, layout.bins, np.roll(bins, 1))
    return counted(state + 3 * bins, actions, layout.actions * seconds) + counted(
        state + 3 * last_bins, bins, layout.bins
    )
