"""Tables that NumPy fills once and compiled steps read."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from anticq_gym._support._checks import Floats
from anticq_gym.envs._setup import Setup
from anticq_gym.jax._random import cuts_of
from anticq_gym.model._packing import PublicGaussian

CERTAIN = 1e30
"""The log-odds of a belief of 1. Unlike infinity, it can be added to its opposite without giving NaN."""
MOST_EDGES_TO_COUNT = 32
"""Among more edges than this, a binary search is quicker than comparing with all of them."""


class Tables:
    """What does not depend on the agents: how episodes begin, and how the physical state moves.

    Attributes:
        initial_beliefs: By problem; negative for a uniform draw.
        blank_observations: By problem: zeros, followed by its context.
        reading_scales: By problem: what a reading is divided by to be observed.
        bin_cuts: By problem, bin and hidden state.
        bin_evidence: By problem, bin and next bin.
    """

    def __init__(self, setup: Setup) -> None:
        problems, contexts = setup.pool.problems, setup.pool.contexts
        beliefs = [-1.0 if isinstance(each.initial_belief, str) else each.initial_belief for each in problems]
        self.initial_beliefs = np.array(beliefs)
        self.initial_log_odds = np.clip(logit(np.maximum(beliefs, 0)), -CERTAIN, CERTAIN)
        self.initial_bins = np.array([problem.initial_bin for problem in problems], np.int32)
        self.blank_observations = np.pad(contexts, ((0, 0), (len(setup.bounds[0]) - contexts.shape[1], 0)))
        is_signal = setup.layout.kind is PublicGaussian
        self.reading_scales = setup.packed.problems["reading_scale"] if is_signal else np.ones(1)
        moves = np.array([problem._moves for problem in problems]).swapaxes(1, 2)
        self.bin_cuts, self.bin_evidence = cuts_of(moves), evidence_table(moves)


def stacked(arrays: Sequence[Any], axes: tuple[int, ...], padding: float = 0) -> Any:
    """Arrange arrays along the leading `axes`, padding each to the shape of the largest."""
    arrays = [np.asarray(array) for array in arrays]
    shape = np.max([array.shape for array in arrays], axis=0)
    table = np.full((len(arrays), *shape), padding, arrays[0].dtype)
    for row, array in zip(table, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return table.reshape(*axes, *shape)


def evidence_table(chances: Floats) -> Floats:
    """The log of how much likelier each outcome is after the change. Proof outweighs any log-odds.

    `chances` ends with the axes of the hidden state and the outcome.
    """
    before, after = chances[..., 0, :], chances[..., 1, :]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.log(after) - np.log(before), nan=0, posinf=2 * CERTAIN, neginf=-2 * CERTAIN)


def evidence_of(before: jax.Array, after: jax.Array) -> jax.Array:
    """As `evidence_table`, for chances that a step computes."""
    return jnp.nan_to_num(jnp.log(after) - jnp.log(before), nan=0, posinf=2 * CERTAIN, neginf=-2 * CERTAIN)


def look_up(table: Any, *indices: Any) -> jax.Array:
    """`table[indices]`. An axis of length 1, such as that of the problems outside a family, costs no look-up."""
    traced = tuple(index for index, length in zip(indices, table.shape, strict=False) if length > 1)
    table = jnp.asarray(table[tuple(slice(None) if length > 1 else 0 for length in table.shape[: len(indices)])])
    return table.at[traced].get(mode="promise_in_bounds") if traced else table


def edges_reached(value: jax.Array | float, edges: jax.Array) -> jax.Array:
    """How many of the rising `edges` are at most `value`."""
    if len(edges) > MOST_EDGES_TO_COUNT:
        return jnp.searchsorted(edges, value, side="right")
    return jnp.sum(value >= edges, dtype=jnp.int32)
