import numpy as np
import pytest

pytest.importorskip("gymnax")

import jax

from anticq_gym.jax._random import draw


@pytest.mark.parametrize("size", [1, 2, 7])
def test_the_draws_are_the_words_of_jaxs_own_split(size):
    keys = jax.random.split(jax.random.key(size), 50)
    drawn = jax.jit(jax.vmap(lambda key: draw(key, {"one": (), "many": (size,)})))(keys)
    with jax.threefry_partitionable(True):
        words = jax.random.key_data(jax.vmap(lambda key: jax.random.split(key, 4))(keys)).reshape(50, -1) >> 1
    assert np.array_equal(np.column_stack([drawn["one"], drawn["many"]]), words[:, : size + 1])
