"""The memories that `recurrent_q` and `teach` can be given: a GRU, any of flax's cells, and three of two layers.

`INTERFACE` says what a memory is. The envs lie along the last axis, because XLA's code for a CPU is vectorised along
that one. Stored policies name these classes, so they must not move or change what they compute.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import linen, nnx
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.random import Generator

from anticq_gym._stored._memories import Attention, DeltaRule, MinGRU  # noqa: F401  Stored policies look here.
from anticq_gym._support import _checks

INTERFACE = """A memory is a flax RNNCellBase, as a class or made, or else a class with these four:
  Memory(input_size, width)       makes one, which holds no weights
  state_size                      how many numbers it carries in each env; they are zero when an episode starts
  initial_weights(generator)      draws any tree of arrays from a NumPy generator
  memory(weights, state, inputs)  takes a step in all envs, and returns (state, outputs); each is (size, envs)"""

Weights = Any
"""A tree of arrays."""
MakeMemory = Callable[[int, int], Any]

KEEP_LOGITS = (-1.0, 2.0)
"""The gates that keep a state start out spread between these, so that some keep it for a step and some for eight."""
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


def silu(values: Array) -> Array:
    return values * sigmoid(values)


def normalised(values: Array) -> Array:
    """RMSNorm, along the first axis. It needs no scale of its own, since a layer always follows."""
    return values * jax.lax.rsqrt(jnp.square(values).mean(axis=0) + TINY)


class GRU:
    """A gated recurrent unit (Cho et al., 2014)."""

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


class FlaxCell:
    """A cell of flax's, from linen or nnx. It is built wherever it is used, so a stored policy need only name it."""

    def __init__(self, cell: Any, input_size: int, width: int) -> None:
        self.cell, self.input_size, self.width = cell, input_size, width
        self.state_size = len(ravel_pytree(self._built(0)[1])[0])

    def _built(self, seed: int) -> tuple[Weights, Any, Callable[..., Any]]:
        """Its first weights, its first carry for a batch of one, and its step."""
        cell, shape, is_class = self.cell, (1, self.input_size), isinstance(self.cell, type)
        if issubclass(cell if is_class else type(cell), nnx.Module):
            cell = cell(self.input_size, self.width, rngs=nnx.Rngs(seed)) if is_class else cell
            graph, own, *rest = nnx.split(cell, nnx.Param, ...)
            first = cell.initialize_carry(shape, nnx.Rngs(0))
            return own, first, lambda weights, *inputs: nnx.merge(graph, weights, *rest)(*inputs)
        cell = cell(self.width) if is_class else cell
        first = cell.initialize_carry(jax.random.key(0), shape)
        return cell.init(jax.random.key(seed), first, jnp.zeros(shape)), first, cell.apply

    def initial_weights(self, generator: Generator) -> Weights:
        return self._built(int(generator.integers(2**31)))[0]

    def __call__(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        _, carry, step = self._built(0)
        first, as_carry = ravel_pytree(carry)

        def one_env(state: Array, inputs: Array) -> tuple[Array, Array]:
            # An episode starts from a state of zeros, so the state is the carry's offset from the first one.
            carry, outputs = step(weights, as_carry(first + state), inputs[None])
            return ravel_pytree(carry)[0] - first, outputs.ravel()

        return jax.vmap(one_env, in_axes=-1, out_axes=-1)(state, inputs)


class TwoLayers:
    """An embedding, a mixer, a perceptron, and another mixer. The learner's hidden layer is the second perceptron.

    As in a transformer, each reads the normalised sum of all before it, and adds to that sum. A *mixer* is a memory
    whose inputs are as wide as its outputs.
    """

    def __init__(self, mixer: Callable[[int], Any], input_size: int, width: int) -> None:
        self.mixer, self.input_size, self.width = mixer(width), input_size, width
        self.state_size, self.CPU_OPTIONS = 2 * self.mixer.state_size, getattr(self.mixer, "CPU_OPTIONS", ())

    def initial_weights(self, generator: Generator) -> Weights:
        return {
            "embed": new_layer(generator, self.input_size, self.width),
            **{name: new_layer(generator, self.width, self.width) for name in ("up", "down")},
            **{name: self.mixer.initial_weights(generator) for name in ("first", "second")},
        }

    def __call__(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        total, (first, second) = linear(weights["embed"], inputs), jnp.split(state, 2)
        first, mixed = self.mixer(weights["first"], first, normalised(total))
        total += mixed
        total += linear(weights["down"], jax.nn.relu(linear(weights["up"], normalised(total))))
        second, mixed = self.mixer(weights["second"], second, normalised(total))
        return jnp.concatenate([first, second]), normalised(total + mixed)


class MinGRUMixer:
    """A minimal GRU (Feng et al., 2024). Its gate and candidate read only the input, so it is linear in its state."""

    def __init__(self, width: int) -> None:
        self.state_size = width

    def initial_weights(self, generator: Generator) -> Weights:
        width = self.state_size
        biases = {"keep": np.linspace(*KEEP_LOGITS, width), "candidate": 0, "output": 0}
        return {name: new_layer(generator, width, width, bias=bias) for name, bias in biases.items()}

    def __call__(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        keep, candidate = sigmoid(linear(weights["keep"], inputs)), linear(weights["candidate"], inputs)
        state = candidate + keep * (state - candidate)
        return state, linear(weights["output"], state)


def _quarter(width: int) -> int:
    """The size of a head."""
    if width % 4:
        raise ValueError(f"memory_width must be a multiple of 4, got {width}")
    return width // 4


class DeltaMixer:
    """A gated delta rule (Yang et al., 2025), with its short convolution, its norm and its output gate.

    Each head has a matrix that maps keys to values. A step moves what that returns for one key towards a new value. It
    may overshoot, by up to the whole distance again. The step's eigenvalues then reach down to -1, which lets a linear
    memory flip a state (Grazzi et al., 2025). The state holds the last few projections, and then the matrices.
    """

    HEADS, TAPS, LARGEST_STEP = 2, 4, 2.0
    TAP_SPREAD = 0.2
    """The convolution starts out near one that passes the present step on."""
    KEEP_LOGITS, STEP_LOGITS = (2.0, 5.0), (0.0, -2.0)
    """The first head starts out with a short memory and large steps, and the second with a long one and small steps."""

    def __init__(self, width: int) -> None:
        self.width, self.size = width, _quarter(width)
        self.channels = 3 * self.HEADS * self.size
        self.state_size = (self.TAPS - 1) * self.channels + self.HEADS * self.size**2

    def initial_weights(self, generator: Generator) -> Weights:
        return {
            "project": new_layer(generator, self.width, self.channels),
            "taps": generator.normal(np.eye(self.TAPS, 1), self.TAP_SPREAD, (self.TAPS, self.channels)).astype("f4"),
            "keep_and_step": new_layer(generator, self.width, 2 * self.HEADS, bias=self.KEEP_LOGITS + self.STEP_LOGITS),
            "gate": new_layer(generator, self.width, self.HEADS * self.size),
            "output": new_layer(generator, self.HEADS * self.size, self.width),
        }

    def __call__(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        *past, matrix = jnp.split(state, self.channels * np.arange(1, self.TAPS))
        recent, envs = [linear(weights["project"], inputs), *past], inputs.shape[-1]
        terms = (tap[:, None] * each for tap, each in zip(weights["taps"], recent, strict=True))
        query, key, value = silu(functools.reduce(jnp.add, terms)).reshape(3, self.size, self.HEADS, envs)
        query, key = (normalised(each)[:, None] / math.sqrt(self.size) for each in (query, key))
        keep, step = sigmoid(linear(weights["keep_and_step"], inputs)).reshape(2, self.HEADS, envs)
        matrix = keep * matrix.reshape(self.size, *value.shape)  # By key, value, head and env.
        matrix += key * (self.LARGEST_STEP * step * (value - (matrix * key).sum(axis=0)))
        read = normalised((matrix * query).sum(axis=0)).reshape(-1, envs) * silu(linear(weights["gate"], inputs))
        return jnp.concatenate([*recent[:-1], matrix.reshape(-1, envs)]), linear(weights["output"], read)


def _product(left: Array, right: Array) -> Array:
    return functools.reduce(jnp.add, (left[:, index, None] * right[index] for index in range(len(right))))


product = jax.custom_vjp(_product)
"""A matrix product in each env. With it and its gradient written out, attention trains three times as fast."""
product.defvjp(
    lambda left, right: (_product(left, right), (left.swapaxes(0, 1), right.swapaxes(0, 1))),
    lambda turned, gradient: (_product(gradient, turned[1]), _product(turned[0], gradient)),
)


class AttentionMixer:
    """Softmax attention over the episode's last `WINDOW` steps, with a learned bias for each head and age.

    The heads share their keys and values (Shazeer, 2019). The state holds those, newest first, and then the number of
    steps so far, by which the time before the episode is masked.
    """

    HEADS, WINDOW = 4, 32
    CPU_OPTIONS = (("xla_cpu_use_fusion_emitters", False),)
    """XLA's older code generator trains this memory a third faster, and the others slower."""

    def __init__(self, width: int) -> None:
        self.width, self.size = width, _quarter(width)
        self.state_size = self.WINDOW * 2 * self.size + 1

    def initial_weights(self, generator: Generator) -> Weights:
        # The heads start out with time scales that are spread from two steps to the whole window.
        time_scales = np.geomspace(2, self.WINDOW, self.HEADS)
        return {
            **{name: new_layer(generator, self.width, self.width) for name in ("query", "output")},
            "key_and_value": new_layer(generator, self.width, 2 * self.size),
            "by_age": (-np.arange(self.WINDOW)[:, None] / time_scales).astype(np.float32),
        }

    def __call__(self, weights: Weights, state: Array, inputs: Array) -> tuple[Array, Array]:
        newest, steps = linear(weights["key_and_value"], inputs), state[-1:] + 1
        window = jnp.concatenate([newest, state[: -len(newest) - 1]])
        keys, values = jnp.split(window.reshape(self.WINDOW, len(newest), -1), 2, axis=1)
        queries = linear(weights["query"], inputs).reshape(self.size, self.HEADS, -1) / math.sqrt(self.size)
        scores = product(keys, queries) + weights["by_age"][..., None]  # By age, head and env.
        shares = jax.nn.softmax(jnp.where(np.arange(self.WINDOW)[:, None, None] < steps, scores, -jnp.inf), axis=0)
        read = product(values.swapaxes(0, 1), shares).reshape(self.width, -1)
        return jnp.concatenate([window, steps]), linear(weights["output"], read)


MEMORIES: dict[str, MakeMemory] = {
    "gru": GRU,
    "lstm": functools.partial(FlaxCell, linen.OptimizedLSTMCell),
    "mingru": functools.partial(TwoLayers, MinGRUMixer),
    "delta": functools.partial(TwoLayers, DeltaMixer),
    "attention": functools.partial(TwoLayers, AttentionMixer),
}


def memory_class(memory: Any) -> MakeMemory:
    if isinstance(memory, str):
        return MEMORIES[_checks.choice("memory", memory, MEMORIES)]
    return functools.partial(FlaxCell, memory) if hasattr(memory, "initialize_carry") else memory


def tried_out(make: MakeMemory, input_size: int, width: int) -> tuple[Any, int]:
    """Make a memory, and trace one step of it. Return it, and the size of its outputs."""
    try:
        memory = make(input_size, width)
        weights, state = memory.initial_weights(np.random.default_rng(0)), jnp.zeros((memory.state_size, 2))
        after, outputs = jax.eval_shape(memory.__call__, weights, state, jnp.zeros((input_size, 2)))
        if after.shape != state.shape or outputs.shape[1:] != (2,):
            raise ValueError(f"for 2 envs and a state of {state.shape}, it returns {after.shape} and {outputs.shape}")
    except Exception as error:
        raise ValueError(f"this memory cannot be used: {type(error).__name__}: {error}\n{INTERFACE}") from error
    return memory, outputs.shape[0]
