"""What agents with uncut Gaussian signals do, and what that says of the change."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.envs._setup import Setup
from anticq_gym.jax._random import normal, uniform
from anticq_gym.jax._state import Event, Situation
from anticq_gym.jax._tables import edges_reached, evidence_of, look_up, stacked
from anticq_gym.model._tables import Tables, make_tables


def _shifts(setup: Setup) -> Floats:
    """By problem. As in the numba envs, the sign of a shift shows only in the observation."""
    return np.array([abs(problem.signal_shift or 0) for problem in setup.pool.problems])


class PrivateGaussianAgents:
    """Given the hidden state, private log-odds are normal. An action's chance is the mean share who take it."""

    def __init__(self, setup: Setup) -> None:
        tables = [make_tables(way) for problem in setup.pool.problems for way in problem._ways]
        axes = len(setup.pool.problems), setup.layout.ways
        self._shifts = _shifts(setup)
        self._switches = stacked([each.starts for each in tables], axes, np.inf)
        self._shares = stacked([_shares(each, setup.layout.actions) for each in tables], axes)
        self._shares_up_to = self._shares.cumsum(axis=2)[:, :, :-1]

    def act(self, draw: jax.Array, situation: Situation, event: Event) -> Event:
        shares = look_up(self._shares_up_to, situation.problem, situation.way)
        chances_up_to = self._mean(shares, situation, event.changed)
        return event.replace(action=jnp.sum(chances_up_to < uniform(draw), dtype=jnp.int32))

    def evidence(self, situation: Situation, event: Event) -> jax.Array:
        shares = look_up(self._shares, situation.problem, situation.way, event.action)
        return evidence_of(*(jnp.maximum(self._mean(shares, situation, changed), 0) for changed in (False, True)))

    def _mean(self, shares: jax.Array, situation: Situation, changed: Any) -> jax.Array:
        """Average `shares`, whose last axis is that of the intervals between switch points, over the private signal.

        The result is the share at the mean signal, plus each jump in the shares times the tail beyond its switch point.
        Working from tails keeps small chances accurate.
        """
        switches = look_up(self._switches, situation.problem, situation.way)
        shift = look_up(self._shifts, situation.problem)
        scores = (switches - situation.predicted) / shift + (0.5 - changed) * shift
        tails = jnp.where(scores > 0, 0.5, -0.5) * jax.lax.erfc(jnp.abs(scores) * math.sqrt(0.5))
        return look_up(shares.T, edges_reached(0, scores)) + (jnp.diff(shares) * tails).sum(axis=-1)


def _shares(tables: Tables, actions: int) -> Floats:
    """The share of the agents who take each action, by action and by interval between the switch points."""
    shares: Floats = tables.shares @ np.eye(actions)[tables.choices]
    return shares.T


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
