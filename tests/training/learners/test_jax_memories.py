"""Each mixer against a plain loop over its paper's formula, and flax's cells against themselves."""

import pickle

import numpy as np
import pytest

pytest.importorskip("gymnax")

import jax
from flax import linen, nnx

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.tasks._registry import TIERS
from anticq_gym.training._learners import _jax_memories as memories
from anticq_gym.training._learners._recurrent_q import Network, Policy

WIDTH = 8


def layer(matrix, inputs):
    return matrix @ np.append(inputs, 1)


def sigmoid(logits):
    return 1 / (1 + np.exp(-logits))


def unit(vector):
    return vector / np.linalg.norm(vector)


def outputs_of(memory, weights, inputs):
    """Over the steps of one episode, in one env."""
    step = lambda state, now: memory(weights, state, now[:, None])  # noqa: E731
    return np.array(jax.lax.scan(step, np.zeros((memory.state_size, 1), "f4"), inputs.astype("f4"))[1][..., 0])


def case(mixer, steps):
    generator = np.random.default_rng(0)
    weights, inputs = mixer.initial_weights(generator), generator.normal(size=(steps, WIDTH))
    return weights, inputs, outputs_of(mixer, weights, inputs)


def test_the_min_gru_is_the_plain_formula():
    weights, inputs, outputs = case(memories.MinGRUMixer(WIDTH), 5)
    state = np.zeros(WIDTH)
    for now, found in zip(inputs, outputs, strict=True):
        keep = sigmoid(layer(weights["keep"], now))
        state = keep * state + (1 - keep) * layer(weights["candidate"], now)
        assert found == pytest.approx(layer(weights["output"], state), abs=1e-4)


def test_the_delta_rule_is_the_plain_formula():
    weights, inputs, outputs = case(mixer := memories.DeltaMixer(WIDTH), 9)
    projected, matrices = np.array([layer(weights["project"], now) for now in inputs]), np.zeros((2, 2, 2))
    convolved = np.array([np.convolve(*pair)[:9] for pair in zip(projected.T, weights["taps"].T, strict=True)]).T
    for now, mixed, found in zip(inputs, convolved * sigmoid(convolved), outputs, strict=True):
        keeps, steps = sigmoid(layer(weights["keep_and_step"], now)).reshape(2, 2)
        read = []
        for head, (query, key, value) in enumerate(mixed.reshape(3, 2, 2).transpose(2, 0, 1)):
            written = mixer.LARGEST_STEP * steps[head] * unit(key)
            matrices[head] = keeps[head] * matrices[head] @ (np.eye(2) - np.outer(unit(key), written))
            matrices[head] += np.outer(value, written)
            read.append(2**0.5 * unit(matrices[head] @ unit(query)))
        gate = layer(weights["gate"], now)
        assert found == pytest.approx(layer(weights["output"], np.ravel(read, "F") * gate * sigmoid(gate)), abs=0.02)


def test_the_delta_rule_can_flip_its_state():
    weights = (mixer := memories.DeltaMixer(32)).initial_weights(np.random.default_rng(0))
    weights["keep_and_step"][:, -1] = 30
    step = jax.jit(jax.jacfwd(lambda state: mixer(weights, state[:, None], np.ones((32, 1)))[0][:, 0]))
    eigenvalues = np.linalg.eigvals(step(np.zeros(mixer.state_size))).real
    assert (eigenvalues.min(), eigenvalues.max()) == pytest.approx((-1, 1), abs=1e-3)


def test_attention_is_the_plain_formula_over_its_window_of_this_episode():
    weights, inputs, outputs = case(mixer := memories.AttentionMixer(WIDTH), 40)
    for time, found in enumerate(outputs):
        past = inputs[time::-1][: mixer.WINDOW]
        keys, values = np.split(np.array([layer(weights["key_and_value"], each) for each in past]), 2, axis=1)
        queries = layer(weights["query"], past[0]).reshape(2, mixer.HEADS)
        shares = np.exp(keys @ queries / 2**0.5 + weights["by_age"][: len(past)])
        assert found == pytest.approx(layer(weights["output"], values.T @ (shares / shares.sum(axis=0))), abs=1e-4)


def test_the_gradient_of_a_product_is_that_of_jaxs_own():
    generator = np.random.default_rng(0)
    left, right, direction = (generator.normal(size=shape).astype("f4") for shape in [(2, 3, 5), (3, 4, 5), (2, 4, 5)])
    ours = jax.vjp(memories.product, left, right)[1](direction)
    theirs = jax.vjp(lambda *pair: jax.numpy.einsum("ike,kje->ije", *pair), left, right)[1](direction)
    for one, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-5)


@pytest.mark.slow
def test_the_memories_weights_are_within_a_factor_of_two_on_each_rung():
    setups = [find_task(task)[1] for tier in ("open", "streams", "strangers") for task in TIERS[tier]]
    for size, actions in {(len(setup.bounds[0]), setup.action_count) for setup in setups}:
        counts = []
        for make in memories.MEMORIES.values():
            network = Network(size, np.arange(actions) == 1, make, 32)
            weights = network.initial_weights(np.random.default_rng(0), 64)
            counts.append(sum(each.size for each in Policy(network, weights, (size,)).parameters()))
        assert max(counts) < 2 * min(counts)


def test_a_flax_cell_runs_as_under_flaxs_own_loop_from_its_own_first_carry():
    cell, generator = linen.LSTMCell(5, carry_init=jax.nn.initializers.ones), np.random.default_rng(0)
    memory, width = memories.tried_out(memories.memory_class(cell), 3, 32)
    weights, inputs = memory.initial_weights(generator), generator.normal(size=(6, 3))
    theirs = linen.RNN(cell).apply({"params": {"cell": weights["params"]}}, inputs[None])[0]
    assert width == 5 and outputs_of(memory, weights, inputs) == pytest.approx(np.array(theirs), abs=1e-5)


@pytest.mark.parametrize(
    "cell",
    [linen.GRUCell, linen.MGUCell, linen.SimpleCell, nnx.LSTMCell, lambda: nnx.GRUCell(3, 6, rngs=nnx.Rngs(0))],
)
def test_flaxs_cells_learn_and_are_stored(cell):
    import cloudpickle

    network = Network(3, np.array([False, True]), memories.memory_class(cell if isinstance(cell, type) else cell()), 4)
    weights, seen = network.initial_weights(np.random.default_rng(0), 8), np.ones((3, 2), "f4")
    state = np.ones((network.memory.state_size, 2), "f4")
    slopes = jax.jit(jax.grad(lambda weights: network.step(weights, state, seen, np.ones(2))[2].base.sum()))(weights)
    assert all(each.any() for each in jax.tree.leaves(slopes["memory"]))
    policy = Policy(network, weights, (3,))
    assert np.array_equal(pickle.loads(cloudpickle.dumps(policy)).predict(seen.T)[1], policy.predict(seen.T)[1])


class LosesItsState(memories.GRU):
    def __call__(self, weights, state, inputs):
        return state[1:], state


@pytest.mark.parametrize("memory", [linen.Dense, linen.RNN(linen.GRUCell(4)), linen.ConvLSTMCell, LosesItsState, 5])
def test_anything_else_is_refused_with_the_interface(memory):
    with pytest.raises(ValueError, match=r"(?s)cannot be used.*RNNCellBase.*initial_weights\(generator\)"):
        Network(3, np.array([False, True]), memories.memory_class(memory), 4)
