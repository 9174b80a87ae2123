"""Random draws from a key. Hashing the key is most of a step's time, so a step takes all its draws from one split."""

import functools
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
    """The draws are the words of the keys that `jax.random.split` would give, without their last bits."""
    total = sum(math.prod(shape) for shape in shapes.values())
    # XLA does away with a loop of one turn, and would then hash anew wherever a draw is used.
    counters = np.arange(max((total + 1) // 2, 2), dtype=np.uint32)
    pairs = jax.lax.map(functools.partial(_threefry, *jax.random.key_data(_as_threefry(key))), counters)
    draws, words = {}, [pairs[index % 2][index // 2] >> 1 for index in range(total)]
    for name, shape in shapes.items():
        size = math.prod(shape)
        draws[name], words = jnp.stack(words[:size]).reshape(shape), words[size:]
    return draws


def _threefry(first: jax.Array, second: jax.Array, counter: jax.Array) -> tuple[jax.Array, jax.Array]:
    """JAX's hash (Salmon et al., 2011) of a key's two words. Its own loops over the rounds, at three times the cost."""
    words = first, second, first ^ second ^ 0x1BD11BDA
    left, right = first, second + counter
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            left += right
            right = (right << bits | right >> (32 - bits)) ^ left
        left, right = left + words[group % 3], right + words[(group + 1) % 3] + group
    return left, right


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
    return sum((draw >= cut for cut in cuts), jnp.int32(0))
