"""The three kinds of step. A kernel that takes one is compiled with the code for that kind alone."""

from typing import NamedTuple

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._tables import Tables


class OneStage(NamedTuple):
    """Finite signals, and no second action."""

    bins: int


class TwoStage(NamedTuple):
    bins: int


class Gaussian(NamedTuple):
    """What `gaussian_likelihoods` takes."""

    switches: Floats
    choices: Integers
    shares: Floats
    shift: float


Kind = OneStage | TwoStage | Gaussian


def kind_of(tables: Tables) -> Kind:
    if tables.shift:
        return Gaussian(tables.starts, tables.choices, tables.shares, tables.shift)
    return (TwoStage if len(tables.knots) else OneStage)(tables.moves.shape[1])
