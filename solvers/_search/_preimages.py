"""The belief that a link takes to a given one, to the exact float."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import by_class, subroutine
from anticq_gym.model._filter import gaussian_likelihoods, likelihood_ratio, posterior, predict, pull_back
from anticq_gym.model._tables import Tables


class FiniteUpdate(NamedTuple):
    """With finite signals, a link's `cause` is its likelihood ratio, and tells all."""

    change_rate: float


class GaussianUpdate(NamedTuple):
    """With Gaussian signals, it is an action. The first three arrays hold each way's tables."""

    switches: Floats
    choices: Integers
    shares: Floats
    ways: Integers
    """The way of each cell's links."""
    likelihoods: Floats
    """Working space."""
    shift: float
    change_rate: float


Update = FiniteUpdate | GaussianUpdate


def update_of(tables: Sequence[Tables], ways: Integers) -> Update:
    rate, shift = tables[0].change_rate, tables[0].shift
    if not shift:
        return FiniteUpdate(rate)
    # The ways are padded to one shape, with switch points that are never reached and members that never act.
    intervals, members = np.max([own.choices.shape for own in tables], axis=0)
    switches, shares = np.full((len(tables), intervals - 1), np.inf), np.zeros((len(tables), members))
    choices = np.zeros((len(tables), intervals, members), np.int64)
    for way, own in enumerate(tables):
        switches[way, : len(own.starts)], shares[way, : len(own.shares)] = own.starts, own.shares
        choices[way, : len(own.choices), : len(own.shares)] = own.choices
    return GaussianUpdate(
        switches, choices, shares, ways, np.zeros((max(own.actions for own in tables), 2)), shift, rate
    )


def _finite_preimage(update: FiniteUpdate, cell: int, ratio: float, target: float, low: float, high: float) -> float:
    rate = update.change_rate
    if not posterior(predict(low, rate), ratio) < target <= posterior(predict(high, rate), ratio):
        return low
    return pull_back(target, rate, ratio, low, high)


@subroutine
def _after_action(update: GaussianUpdate, way: int, belief: float, action: int) -> float:
    predicted, chances = predict(belief, update.change_rate), update.likelihoods
    gaussian_likelihoods(
        update.switches[way], update.choices[way], update.shares[way], update.shift, predicted, chances
    )
    return posterior(predicted, likelihood_ratio(chances[action, 0], chances[action, 1]))


def _gaussian_preimage(
    update: GaussianUpdate, cell: int, cause: float, target: float, low: float, high: float
) -> float:
    way, action = update.ways[cell], int(cause)
    if not _after_action(update, way, low, action) < target <= _after_action(update, way, high, action):
        return low
    while low < 0.5 * (low + high) < high:
        middle = 0.5 * (low + high)
        if _after_action(update, way, middle, action) < target:
            low = middle
        else:
            high = middle
    return high


preimage = by_class({FiniteUpdate: _finite_preimage, GaussianUpdate: _gaussian_preimage})
"""The first belief in (low, high] that a link from `cell` takes to `target` or beyond; `low` if there is none."""
