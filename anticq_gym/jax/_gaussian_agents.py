"""What agents with uncut Gaussian signals do, and what that says of the change."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.envs._setup import Setup
from anticq_gym.jax._random import normal, uniform
from anticq_gym.jax._state import Event, Situation
from anticq_gym.jax._tables import evidence_of, look_up, stacked
from anticq_gym.model._tables import Tables, make_tables


def _shifts(setup: Setup) -> Floats:
    """By problem. As in the numba envs, the sign of a shift shows only in the observation."""
    return np.array([abs(problem.signal_shift or 0) for problem in setup.pool.problems])


class PrivateGaussianAgents:
    """Given the hidden state, private log-odds are normal. An action's chance is their mass where it is taken."""

    def __init__(self, setup: Setup) -> None:
        tables = [make_tables(way) for problem in setup.pool.problems for way in problem._ways]
        axes = len(setup.pool.problems), setup.layout.ways
        self._shifts = _shifts(setup)
        self._switches = stacked([each.starts for each in tables], axes, np.inf)
        self._shares = stacked([_shares(each, setup.layout.actions) for each in tables], axes)

    def act(self, draw: jax.Array, situation: Situation, event: Event) -> Event:
        before, after = self._chances(situation)
        sums = jnp.cumsum(jnp.where(event.changed, after, before))
        # Scaling by the total keeps rounding from picking an impossible action.
        return event.replace(action=jnp.sum(sums[:-1] < uniform(draw) * sums[-1], dtype=jnp.int32))

    def evidence(self, situation: Situation, event: Event) -> jax.Array:
        return evidence_of(*look_up(self._chances(situation).T, event.action))

    def _chances(self, situation: Situation) -> jax.Array:
        """By hidden state and action."""
        whose, shift = (situation.problem, situation.way), look_up(self._shifts, situation.problem)
        means = jnp.array([[-0.5], [0.5]]) * shift
        scores = (look_up(self._switches, *whose) - situation.predicted) / shift - means
        # The normal CDF is a step at 0 plus a tail. Differences of the tails alone keep small masses accurate.
        is_above = scores > 0
        tails = jnp.where(is_above, -0.5, 0.5) * jax.lax.erfc(jnp.abs(scores) * math.sqrt(0.5))
        steps = jnp.diff(is_above.astype(tails.dtype), prepend=0, append=1)
        masses = jnp.maximum(steps + jnp.diff(tails, prepend=0, append=0), 0)
        return (masses[:, :, None] * look_up(self._shares, *whose)).sum(axis=1)


def _shares(tables: Tables, actions: int) -> Floats:
    """The share of the agents who take each action, by interval between the switch points and by action."""
    shares: Floats = tables.shares @ np.eye(actions)[tables.choices]
    return shares


class PublicGaussianAgents:
    """The signal itself is the event."""

    def __init__(self, setup: Setup) -> None:
        self._shifts = _shifts(setup)

    def act(self, draw: jax.Array, situation: Situation, event: Event) -> Event:
        reading = normal(draw) + look_up(self._shifts, situation.problem) * event.changed
        return event.replace(action=jnp.int32(0), reading=reading)

    def evidence(self, situation: Situation, event: Event) -> jax.Array:
        shift = look_up(self._shifts, situation.problem)
        return shift * (event.reading - shift / 2)
