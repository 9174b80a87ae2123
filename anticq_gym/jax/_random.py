"""Random draws from a key. Hashing the key is most of a step's time, so a step takes all its draws from one split."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Floats

DRAWS = 2**31
"""A draw is an integer below this. Chances are rounded to its inverse, so an impossible event is never drawn."""

Draws = dict[str, jax.Array]
"""By what each decides."""
Shapes = dict[str, tuple[int, ...]]


def draw(key: jax.Array, shapes: Shapes) -> Draws:
    """A hash of the key gives two random words. `jax.random.bits` folds them into one, and `split` keeps both."""
    total = sum(math.prod(shape) for shape in shapes.values())
    words = jax.random.key_data(jax.random.split(_as_threefry(key), (total + 1) // 2)).reshape(-1) >> 1
    draws = {}
    for name, shape in shapes.items():
        size = math.prod(shape)
        draws[name], words = words[:size].reshape(shape), words[size:]
    return draws


def _as_threefry(key: jax.Array) -> jax.Array:
    """Turn a key of any kind into one of JAX's default kind, which stays as it is.

    The words of other kinds of key need not be independent. Nor can we ask an `rbg` key for random bits: under `vmap`
    those come from the batch's first key alone, which stands still once its episode has left a `while_loop`.
    """
    words = jax.random.key_data(key)
    key = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl="threefry2x32")
    for index in range(2, len(words)):
        key = jax.random.fold_in(key, words[index])
    return key


def uniform(draw: jax.Array) -> jax.Array:
    """Above 0, and up to 1. Unlike `jax.random.uniform`, it is as fine near 0 in float32 as in float64."""
    return (draw.astype(jnp.result_type(float)) + 0.5) / float(DRAWS)


def normal(draw: jax.Array) -> jax.Array:
    """The last bit gives the sign, so that both tails are as fine as `uniform` is near 0."""
    return jax.scipy.special.ndtri(uniform(draw >> 1)) * jnp.where(draw & 1, -1, 1)


def cuts_of(chances: Floats) -> NDArray[np.uint32]:
    """A cut is the first draw that gives the next outcome. The last axis of `chances` is that of the outcomes."""
    sums = chances.cumsum(axis=-1)
    totals = np.where(sums[..., -1:] > 0, sums[..., -1:], 1)  # A row that only pads a table has no chances.
    return np.round(sums[..., :-1] / totals * DRAWS).astype(np.uint32)


def outcome(draw: jax.Array, cuts: jax.Array) -> jax.Array:
    return jnp.sum(draw >= cuts, dtype=jnp.int32)
