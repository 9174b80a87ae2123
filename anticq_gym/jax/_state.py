"""What the JAX env carries from step to step, and what can be traced."""

from typing import Any

import jax
from flax import struct
from gymnax.environments import environment

NOBODY = -1
"""In place of an action or a way, at the start of an episode."""


@struct.dataclass
class Params(environment.EnvParams):
    """Change them with `params.replace(...)`. In a family each has an entry for each problem, or one for all.

    The agents know the change rate, so they and the public belief go by the one that is given here.
    """

    change_rate: Any = None
    delay_cost: Any = None
    false_alarm_cost: Any = None
    nudge_costs: Any = None
    """The last axis has an entry for each nudge."""


@struct.dataclass
class Event:
    """All that chance decides when the detector continues."""

    changed: Any
    action: Any
    bin: Any
    reading: Any
    """The physical state."""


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

    @property
    def belief(self) -> jax.Array:
        return jax.nn.sigmoid(self.log_odds)
