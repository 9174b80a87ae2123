"""The memories that `recurrent_q` can be given: a GRU, a minimal GRU, the delta rule, and attention.

The learner asks four things of a memory.

- `Memory(input_size, width)` makes one. It holds no weights.
- `state_size` is how many numbers it carries from step to step in each env. They are zero when an episode starts.
- `initial_weights(generator)` draws any tree of arrays from a NumPy generator.
- `memory(weights, state, inputs)` takes one step in all envs, and returns `(state, outputs)`. The shapes are:

      inputs (input_size, env)    state (state_size, env)    outputs (width, env)

The envs lie along the last axis, because XLA's code for a CPU is vectorised along that one.

At one width, the four have about equally many weights. Stored policies name these classes, so they must not move or
change what they compute.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.random import Generator

from anticq_gym._support import _checks

Weights = Any
"""A tree of arrays."""
MakeMemory = Callable[[int, int], Any]

KEEP_LOGITS = (-1.0, 2.0)
"""The gates that keep a state start out spread between these, so that some keep it for a step and some for eight."""
HEADS = 4
TINY = 1e-5
"""Keeps a division safe."""


def new_layer(generator: Generator, inputs: int, outputs: int, gain: float = 1.0, bias: Any = 0.0) -> np.ndarray:
    """A matrix whose last column is the bias, so that the optimiser can weigh the two against each other."""
    matrix = generator.normal(0, gain / math.sqrt(inputs), (outputs, inputs))
    return np.column_stack([matrix, np.broadcast_to(bias, outputs)]).astype(np.float32)


def linear(layer: Array, *inputs: Array) -> Array:
    """Apply a layer to its inputs, which are stacked."""
    return layer @ jnp.concatenate([*inputs, jnp.ones_like(inputs[0][:1])])


def sigmoid(logits: Array) -> Array:
    """The usual function. XLA has a much quicker tanh."""
    return 0.5 + 0.5 * jnp.tanh(0.5 * logits)


class GRU:
    """A gated recurrent unit (Cho et al., 2014). It is the only one here whose update depends on its own state."""

    STATE_GAIN = 0.5
    """The weights that read the state start out this much smaller than usual."""

    def __init__(self, input_size: int, width: int) -> None:
        self.input_size, self.state_size = input_size, width

    def initial_weights(self, generator: Generator) -> Weights:
        width = self.state_size

        def gate(bias: Any) -> np.ndarray:
            from_state = new_layer(generator, width, width, self.STATE_GAIN)[:, :-1]
            return np.hstack([from_state, new_layer(generator, self.input_size, width, bias=bias)])

        return {"reset": gate(0), "keep": gate(np.linspace(*KEEP_LOGITS, width)), "candidate": gate(0)}

    def __call__(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        reset = sigmoid(linear(weights["reset"], state, inputs))
        keep = sigmoid(linear(weights["keep"], state, inputs))
        candidate = jnp.tanh(linear(weights["candidate"], reset * state, inputs))
        state = candidate + keep * (state - candidate)
        return state, state


class MinGRU:
    """A minimal GRU (Feng et al., 2024). Its gate and candidate read only the input, so it is linear in its state."""

    EMBEDDING_WIDTHS = 1.5
    """The input is first embedded in this many times `width` numbers."""

    def __init__(self, input_size: int, width: int) -> None:
        self.input_size, self.state_size = input_size, width

    def initial_weights(self, generator: Generator) -> Weights:
        width, wide = self.state_size, round(self.EMBEDDING_WIDTHS * self.state_size)
        return {
            "embed": new_layer(generator, self.input_size, wide),
            "keep": new_layer(generator, wide, width, bias=np.linspace(*KEEP_LOGITS, width)),
            "candidate": new_layer(generator, wide, width),
        }

    def __call__(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        embedded = jax.nn.relu(linear(weights["embed"], inputs))
        keep, candidate = sigmoid(linear(weights["keep"], embedded)), linear(weights["candidate"], embedded)
        state = candidate + keep * (state - candidate)
        return state, state


class DeltaRule:
    """A gated delta rule (Yang et al., 2025). Each head has a matrix that maps keys to values.

    A step moves what the matrix returns for one key towards a new value. It may overshoot, by up to the whole distance
    again. The step's eigenvalues then reach down to -1, which lets a linear memory flip a state (Grazzi et al., 2025).
    """

    LARGEST_STEP = 2.0
    KEEP_LOGITS, STEP_LOGITS = (1.0, 5.0), (0.0, -4.0)
    """The first head starts out with a short memory and large steps, and the last with a long one and small steps."""

    def __init__(self, input_size: int, width: int) -> None:
        if width % HEADS:
            raise ValueError(f"memory_width must be a multiple of the {HEADS} heads, got {width}")
        self.input_size, self.width, self.head_size = input_size, width, width // HEADS
        self.state_size = HEADS * self.head_size**2

    def initial_weights(self, generator: Generator) -> Weights:
        return {
            "embed": new_layer(generator, self.input_size, self.width),
            **{name: new_layer(generator, self.width, self.width) for name in ("query", "key", "value")},
            "keep": new_layer(generator, self.width, HEADS, bias=np.linspace(*self.KEEP_LOGITS, HEADS)),
            "step": new_layer(generator, self.width, HEADS, bias=np.linspace(*self.STEP_LOGITS, HEADS)),
        }

    def __call__(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        embedded, size = jax.nn.relu(linear(weights["embed"], inputs)), self.head_size

        def by_head(name: str) -> Array:
            return linear(weights[name], embedded).reshape(-1, HEADS, inputs.shape[-1])

        def unit(vectors: Array) -> Array:
            return vectors * jax.lax.rsqrt(jnp.square(vectors).sum(axis=0) + TINY)

        query, key = unit(by_head("query"))[:, None], unit(by_head("key"))[:, None]
        matrix = sigmoid(by_head("keep")) * state.reshape(size, size, HEADS, -1)  # By key, value, head and env.
        miss = by_head("value") - (matrix * key).sum(axis=0)
        matrix += key * (self.LARGEST_STEP * sigmoid(by_head("step")) * miss)
        return matrix.reshape(state.shape), (matrix * query).sum(axis=0).reshape(self.width, -1)


class Attention:
    """Softmax attention over the episode's last `WINDOW` inputs, with a learned bias for each head and age.

    Keys and values are linear in the inputs. So the state holds the inputs themselves, and their two projections are
    folded into the layers that make the queries and read the heads.
    """

    WINDOW = 64
    MIXING_WIDTHS = 1.5
    """The heads are mixed in a layer of this many times `width` numbers."""

    def __init__(self, input_size: int, width: int) -> None:
        self.input_size, self.width, self.state_size = input_size, width, self.WINDOW * input_size

    def initial_weights(self, generator: Generator) -> Weights:
        wide, read = round(self.MIXING_WIDTHS * self.width), HEADS * self.input_size
        # The heads start out with time scales that are spread from two steps to the whole window.
        time_scales = np.geomspace(2, self.WINDOW, HEADS)
        return {
            "embed": new_layer(generator, self.input_size, self.width),
            "query": new_layer(generator, self.width, read),
            "by_age": (-np.arange(self.WINDOW)[:, None] / time_scales).astype(np.float32),
            "mix": new_layer(generator, read, wide),
            "output": new_layer(generator, wide, self.width),
        }

    def __call__(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        # The newest input comes first. The places from before the episode's start hold zeros.
        state = jnp.concatenate([inputs, state[: -self.input_size]])
        # Here the envs come first and the ages last, which makes each head's work two products of matrices.
        window = state.reshape(self.WINDOW, self.input_size, -1).T
        embedded = jax.nn.relu(linear(weights["embed"], inputs))
        queries = linear(weights["query"], embedded).reshape(self.input_size, HEADS, -1).T
        shares = jax.nn.softmax(queries / math.sqrt(self.input_size) @ window + weights["by_age"].T)
        read = jnp.einsum("eha,eia->ihe", shares, window).reshape(HEADS * self.input_size, -1)
        return state, linear(weights["output"], jax.nn.relu(linear(weights["mix"], read)))


MEMORIES: dict[str, MakeMemory] = {"gru": GRU, "mingru": MinGRU, "delta": DeltaRule, "attention": Attention}


def memory_class(memory: str | MakeMemory) -> MakeMemory:
    return memory if callable(memory) else MEMORIES[_checks.choice("memory", memory, MEMORIES)]
