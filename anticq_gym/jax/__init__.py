"""The tasks as gymnax envs in pure JAX, for training loops that are compiled whole.

This needs the `jax` extra. Nothing else in the package imports JAX.
"""

from anticq_gym._stored._modules import add_old_names
from anticq_gym._support._checks import require

require("jax")

from anticq_gym.jax._make import make  # noqa: E402

__all__ = ["make"]

add_old_names()
