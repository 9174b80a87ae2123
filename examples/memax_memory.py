"""Give `recurrent_q` a memory from the library memax: python examples/memax_memory.py

It needs the `jax` extra, and `pip install "memax[equinox]"`.
"""

import equinox as eqx
import jax
from jax.flatten_util import ravel_pytree
from memax.equinox.set_actions.lstm import LSTM

from anticq_gym.jax import make
from anticq_gym.solvers import evaluate
from anticq_gym.training import recurrent_q

TASK = "anticq/ClassicalMemory-v1"


class MemaxMemory:
    """memax's models read one env's sequence and carry a tree of arrays. Ours take a step in all envs, on one array."""

    def __init__(self, input_size, width):
        self.input_size, self.width = input_size, width
        model = self.layers(jax.random.key(0))[1]
        self.first_carry, self.as_tree = ravel_pytree(model.initialize_carry())
        self.state_size = len(self.first_carry)
        self.structure = eqx.partition(self.layers(jax.random.key(0)), eqx.is_inexact_array)[1]

    def model(self, key):
        return LSTM(self.width, key)

    def layers(self, key):
        first, second = jax.random.split(key)
        return eqx.nn.Linear(self.input_size, self.width, key=first), self.model(second)

    def initial_weights(self, generator):
        return eqx.filter(self.layers(jax.random.key(generator.integers(2**31))), eqx.is_inexact_array)

    def __call__(self, weights, state, inputs):
        embed, model = eqx.combine(weights, self.structure)

        def one_env(state, inputs):
            # The learner starts an episode by zeroing the state, so the state is kept as its offset from the first.
            sequence = embed(inputs)[None], jax.numpy.zeros(1, bool)
            carries, outputs = model(self.as_tree(self.first_carry + state), sequence)
            return ravel_pytree(model.latest_recurrent_state(carries))[0] - self.first_carry, outputs[0]

        return jax.vmap(one_env, in_axes=-1, out_axes=-1)(state, inputs)


if __name__ == "__main__":
    policy = recurrent_q(make(TASK), seed=1000, steps=600_000, memory=MemaxMemory)
    print(f"{evaluate(policy, TASK, episodes=2000).relative_regret:.1%} above the optimum")
