"""SOAP (Vyas et al., 2025): Adam, run along the principal axes of each weight matrix's gradients. Optax has none.

A small recurrent network's units are strongly correlated. Adam scales each weight by itself, so it is slow along the
directions in which those units differ, and it is there that a precise belief is kept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

MOMENTUM_DECAY, SQUARES_DECAY = 0.8, 0.95
FIRST_TURN, STEPS_BETWEEN_TURNS = 5, 40
"""The axes are found anew only now and then, since that takes two eigendecompositions for each matrix."""
TINY = 1e-8
"""Keeps a division safe."""


class Moments(NamedTuple):
    """Running statistics of one matrix's gradients. Only `squares` is in the coordinates of the axes."""

    momentum: Array
    squares: Array
    row_products: Array
    column_products: Array
    row_axes: Array
    column_axes: Array


def _as_matrix(values: Array) -> Array:
    return values.reshape(-1, values.shape[-1] if values.ndim else 1)


def _first_moments(weights: Array) -> Moments:
    zeros = jnp.zeros_like(_as_matrix(weights))
    rows, columns = (jnp.eye(size, dtype=zeros.dtype) for size in zeros.shape)
    return Moments(zeros, zeros, 0 * rows, 0 * columns, rows, columns)


def _along_axes(moments: Moments, matrix: Array) -> Array:
    return moments.row_axes.T @ matrix @ moments.column_axes


def _observe(moments: Moments, gradient: Array) -> Moments:
    return moments._replace(
        momentum=MOMENTUM_DECAY * moments.momentum + (1 - MOMENTUM_DECAY) * gradient,
        squares=SQUARES_DECAY * moments.squares + (1 - SQUARES_DECAY) * _along_axes(moments, gradient) ** 2,
        row_products=SQUARES_DECAY * moments.row_products + gradient @ gradient.T,
        column_products=SQUARES_DECAY * moments.column_products + gradient.T @ gradient,
    )


def _direction(moments: Moments, count: Array) -> Array:
    """Adam's. It is clipped, because after a turn of the axes the mean squares are only estimates."""
    mean = _along_axes(moments, moments.momentum) / (1 - MOMENTUM_DECAY**count)
    size = jnp.sqrt(moments.squares / (1 - SQUARES_DECAY**count))
    return moments.row_axes @ jnp.clip(mean / (size + TINY), -1, 1) @ moments.column_axes.T


def _turn(moments: Moments) -> Moments:
    rows, columns = jnp.linalg.eigh(moments.row_products)[1], jnp.linalg.eigh(moments.column_products)[1]
    squares = (rows.T @ moments.row_axes) ** 2 @ moments.squares @ (moments.column_axes.T @ columns) ** 2
    return moments._replace(squares=squares, row_axes=rows, column_axes=columns)


def scale_by_soap() -> optax.GradientTransformation:
    """It takes the place of `optax.scale_by_adam`."""

    def init(weights: Any) -> Any:
        return jnp.int32(0), [_first_moments(each) for each in jax.tree.leaves(weights)]

    def update(gradients: Any, state: Any, weights: Any = None) -> tuple[Any, Any]:
        (leaves, tree), count = jax.tree.flatten(gradients), state[0] + 1
        moments = [_observe(old, _as_matrix(leaf)) for old, leaf in zip(state[1], leaves, strict=True)]
        directions = [_direction(own, count).reshape(leaf.shape) for own, leaf in zip(moments, leaves, strict=True)]
        is_due = count % STEPS_BETWEEN_TURNS == FIRST_TURN
        moments = jax.lax.cond(is_due, lambda: [_turn(own) for own in moments], lambda: moments)
        return jax.tree.unflatten(tree, directions), (count, moments)

    return optax.GradientTransformation(init, update)
