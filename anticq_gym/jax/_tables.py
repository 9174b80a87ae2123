"""Filling tables once with NumPy, and reading them in compiled steps."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from anticq_gym.model._packing import join

CERTAIN = 1e30
"""The log-odds of a belief of 1. Unlike infinity, it can be added to its opposite without giving NaN."""
MOST_EDGES_TO_COUNT = 32
"""Among more edges than this, a binary search is quicker than comparing with all of them."""


class Tables:
    """Stored policies that hold an env of an earlier release name this class. Nothing else uses it."""


def stacked(arrays: Sequence[Any], axes: tuple[int, ...], padding: float = 0) -> Any:
    """Arrange arrays along the leading `axes`, padding each to the shape of the largest."""
    table = join([np.asarray(array)[None] for array in arrays], padding)
    return table.reshape(*axes, *table.shape[1:])


def evidence_of(before: Any, after: Any, xp: Any = np) -> Any:
    """The log of how much likelier each outcome is after the change. Proof outweighs any log-odds.

    `xp` is NumPy for a table, and `jnp` for chances that a step computes.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return xp.nan_to_num(xp.log(after) - xp.log(before), nan=0, posinf=2 * CERTAIN, neginf=-2 * CERTAIN)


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
