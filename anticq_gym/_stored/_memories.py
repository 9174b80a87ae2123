"""The one-layer memories of version 1 of `mingru_q`, `delta_q` and `attention_q`, so that their policies still act.

A stored policy has their sizes and weights. Each layer is a matrix whose last column is its bias.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

HEADS, WINDOW = 4, 64


def _linear(layer: Array, inputs: Array) -> Array:
    return layer @ jnp.concatenate([inputs, jnp.ones_like(inputs[:1])])


def _sigmoid(logits: Array) -> Array:
    return 0.5 + 0.5 * jnp.tanh(0.5 * logits)


class MinGRU:
    def __call__(self, weights: Any, state: Array, inputs: Array) -> tuple[Array, Array]:
        embedded = jax.nn.relu(_linear(weights["embed"], inputs))
        keep, candidate = _sigmoid(_linear(weights["keep"], embedded)), _linear(weights["candidate"], embedded)
        state = candidate + keep * (state - candidate)
        return state, state


class DeltaRule:
    def __call__(self, weights: Any, state: Array, inputs: Array) -> tuple[Array, Array]:
        embedded, envs = jax.nn.relu(_linear(weights["embed"], inputs)), inputs.shape[-1]
        names = ("query", "key", "value", "keep", "step")
        query, key, value, keep, step = (_linear(weights[name], embedded).reshape(-1, HEADS, envs) for name in names)
        query, key = ((each * jax.lax.rsqrt(jnp.square(each).sum(axis=0) + 1e-5))[:, None] for each in (query, key))
        matrix = _sigmoid(keep) * state.reshape(len(key), *value.shape)
        matrix += key * (2.0 * _sigmoid(step) * (value - (matrix * key).sum(axis=0)))
        return matrix.reshape(state.shape), (matrix * query).sum(axis=0).reshape(-1, envs)


class Attention:
    def __call__(self, weights: Any, state: Array, inputs: Array) -> tuple[Array, Array]:
        size = len(inputs)
        state, embedded = jnp.concatenate([inputs, state[:-size]]), jax.nn.relu(_linear(weights["embed"], inputs))
        window = state.reshape(WINDOW, size, -1).T
        queries = _linear(weights["query"], embedded).reshape(size, HEADS, -1).T
        shares = jax.nn.softmax(queries / size**0.5 @ window + weights["by_age"].T)
        read = jnp.einsum("eha,eia->ihe", shares, window).reshape(HEADS * size, -1)
        return state, _linear(weights["output"], jax.nn.relu(_linear(weights["mix"], read)))
