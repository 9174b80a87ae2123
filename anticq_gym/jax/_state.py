"""What the JAX envs carry from step to step, and what can be traced."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from gymnax.environments import environment

NOBODY = -1
"""In place of an action or a way, at the start of an episode."""
NO_LIMIT = -1
"""In place of `max_steps_in_episode`, as in `gym.make`."""


@struct.dataclass(eq=False)
class Params(environment.EnvParams):
    """Change them with `params.replace(...)`. In a family each has an entry for each problem, or one for all.

    The agents know the change rate, so they and the public belief go by the one that is given here. Parameters are
    compared and hashed by value, so they can be a static argument of `jit`.
    """

    change_rate: Any = None
    delay_cost: Any = None
    false_alarm_cost: Any = None
    nudge_costs: Any = None
    """The last axis has an entry for each nudge."""

    def _values(self) -> tuple[Any, ...]:
        arrays = (np.asarray(value, float) for value in vars(self).values())
        return tuple((array.shape, array.tobytes()) for array in arrays)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Params) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())


class Event(struct.PyTreeNode):
    """All that chance decides when the detector continues."""

    changed: Any
    action: Any
    bin: Any
    reading: Any
    """The physical state, or a Gaussian signal that is public."""
    second_action: Any = NOBODY

    @property
    def hidden(self) -> jax.Array:
        """The hidden state, as an index."""
        return jnp.asarray(self.changed, jnp.int32)


class Situation(NamedTuple):
    """All that the next agent goes by, but for its signal."""

    problem: Any
    way: Any
    bin: Any
    predicted: Any
    """The public log-odds once the change has had its chance."""


@struct.dataclass
class State(environment.EnvState):
    """One episode in progress. It holds the hidden state and the exact belief, so keep it from a learner."""

    problem: Any
    log_odds: Any
    """Of the public belief. A float32 chance near 1 would be too coarse for the agents' switch points."""
    last: Event
    way: Any
    """How the detector last continued: 0 for plain waiting, and 1 + i for nudge i."""
    delay: Any
    paid: Any
    """For nudges, so far."""
    stopped: Any = False

    @property
    def belief(self) -> jax.Array:
        return jax.nn.sigmoid(self.log_odds)


def select(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` on every field of two states."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)
