"""What agents do, with finite signals or uncut Gaussian ones, and what that says of the change.

The numba envs divide the public belief into regions, whose edges move with the change rate. Here that rate is traced.
But an agent's private log-odds are the predicted public log-odds plus what its signal says, so over the predicted
log-odds the regions are the same at every rate.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from anticq_gym._support._checks import Floats
from anticq_gym.envs._setup import Setup
from anticq_gym.jax._random import cuts_of, normal, outcome, uniform
from anticq_gym.jax._state import Event, Situation
from anticq_gym.jax._tables import CERTAIN, edges_reached, evidence_of, look_up, stacked
from anticq_gym.model._problem import Problem
from anticq_gym.model._switches import tie_reaches
from anticq_gym.model._tables import make_tables, regions_of_bin, signals_of

ROUNDS_TO_ONE = 53 * math.log(2)
"""From these log-odds on, a float64 belief is 1."""
TIE = 32 * float(np.finfo(np.float32).eps)
"""Numbers that are this close, relative to their size, may come out in either order after a few steps in float32."""


class Regions:
    """The regions of the predicted log-odds in which each signal has one response, by problem, way and bin."""

    def __init__(self, setup: Setup) -> None:
        self.axes = len(setup.pool.problems), setup.layout.ways, setup.layout.bins
        found = [
            regions_of_bin(signals_of(way), bin, _reached, lowest=-CERTAIN)
            for problem in setup.pool.problems
            for way in problem._ways
            for bin in range(setup.layout.bins)
        ]
        self._edges = stacked([starts[1:] for starts, _ in found], self.axes, np.inf)
        self.responses = [responses for _, responses in found]
        """For each problem, way and bin, and then by region and signal: the model's `RESPONSE`."""

    def index(self, situation: Situation) -> tuple[Any, ...]:
        """Where to read a table that is `stacked` from `responses` along `axes`."""
        place = situation.problem, situation.way, situation.bin
        return *place, edges_reached(situation.predicted, look_up(self._edges, *place))


def _reached(ratio: float, switch_points: Sequence[float]) -> list[float]:
    """The predicted log-odds from which a signal of this likelihood ratio carries the agent to each switch point."""
    if ratio in (0, math.inf):
        return [CERTAIN if ratio else -CERTAIN] * len(switch_points)
    edges = []
    for point in switch_points:
        edge = min(logit(point), ROUNDS_TO_ONE) + math.log(ratio)
        margin = TIE * max(1.0, abs(edge))
        edges.append(edge - margin if tie_reaches(point) else edge + margin)
    return np.maximum.accumulate(edges).tolist()  # Points within a margin of each other stay in order.


class OneStageAgents:
    """The chances of the actions are constant in each region, so a step needs no signal."""

    def __init__(self, setup: Setup) -> None:
        self._regions = Regions(setup)
        chances = stacked(
            [_chances(each, setup.layout.actions) for each in self._regions.responses], self._regions.axes
        )
        self._cuts, self._evidence = cuts_of(chances), evidence_of(chances[..., 0, :], chances[..., 1, :])

    def act(self, draw: jax.Array, situation: Situation, event: Event) -> Event:
        cuts = look_up(self._cuts, *self._regions.index(situation), event.hidden)
        return event.replace(action=outcome(draw, cuts))

    def evidence(self, situation: Situation, event: Event) -> jax.Array:
        return look_up(self._evidence, *self._regions.index(situation), event.action)


def _chances(responses: list[Any], actions: int) -> Floats:
    """By region, hidden state and action."""
    chances = np.zeros((len(responses), 2, actions))
    for region, by_signal in enumerate(responses):
        for _, action, before, after in by_signal:
            chances[region, :, action] = before, after
    return chances


class TwoStageAgents:
    """The second action depends on the physical state, so a step works out what every signal would have led to."""

    def __init__(self, setup: Setup) -> None:
        self._regions = Regions(setup)
        responses = stacked(self._regions.responses, self._regions.axes)
        self._plans, self._actions = responses[..., 0].astype(np.int32), responses[..., 1].astype(np.int32)
        ways = [way for problem in setup.pool.problems for way in problem._ways]
        axes = len(setup.pool.problems), setup.layout.ways
        self._chances = stacked([_signal_chances(way) for way in ways], axes)
        self._cuts, self._signal_evidence = cuts_of(self._chances), evidence_of(*np.moveaxis(self._chances, -2, 0))
        knots = [way._members[0].table.knots for way in ways]
        self._inner_knots = stacked([each[1:-1] for each in knots], axes, np.inf)
        self._segments = stacked([np.column_stack([each[:-1], np.diff(each)]) for each in knots], axes)
        self._gains = np.moveaxis(stacked([_gains(way) for way in ways], axes), -3, 0)
        """With the second action's axis first."""

    def act(self, draw: jax.Array, situation: Situation, event: Event) -> Event:
        signal = outcome(draw, look_up(self._cuts, situation.problem, situation.way, event.hidden))
        first, second = self._responses(situation, event.reading)
        return event.replace(action=look_up(first, signal), second_action=look_up(second, signal))

    def evidence(self, situation: Situation, event: Event) -> jax.Array:
        first, second = self._responses(situation, event.reading)
        alike = (first == event.action) & (second == event.second_action)
        chances = look_up(self._chances, situation.problem, situation.way)
        before, after = jnp.matmul(chances, alike, precision="highest")
        return evidence_of(before, after, jnp)

    def _responses(self, situation: Situation, reading: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first and the second action, by signal."""
        whose, region = (situation.problem, situation.way), self._regions.index(situation)
        segment = edges_reached(reading, look_up(self._inner_knots, *whose))
        start, length = look_up(self._segments, *whose, segment)
        plans, position = look_up(self._plans, *region), (reading - start) / length
        private = situation.predicted + look_up(self._signal_evidence, *whose)
        unchanged, changed = jax.nn.sigmoid(-private), jax.nn.sigmoid(private)
        best, most = jnp.zeros_like(plans), jnp.zeros_like(private)
        for action in range(1, len(self._gains)):
            lines = look_up(self._gains[action], *whose, plans, segment)
            before, after = (lines[..., hidden, 0] + lines[..., hidden, 1] * position for hidden in (0, 1))
            gain = before * unchanged + after * changed
            best, most = jnp.where(gain > most, action, best), jnp.maximum(gain, most)
        return look_up(self._actions, *region), best


def _signal_chances(problem: Problem) -> Floats:
    """By hidden state and signal. In a population, each pair of a member and its signal counts as a signal."""
    return np.array([each.member.share * np.array([each.before, each.after]) for each in signals_of(problem)]).T


def _gains(problem: Problem) -> Floats:
    """What each second action pays above action 0, as a line over a segment of the physical state.

    The axes are the plan, the segment, the second action, the hidden state, and the line's start and rise. A later
    action pays a little less than it should, so that a tie goes to the first in any precision.
    """
    rewards = np.concatenate([member.table.rewards for member in problem._members])
    gains = rewards - rewards[:, :, :1]
    gains -= TIE * np.arange(gains.shape[2])[:, None, None] * np.abs(gains).max(axis=2, keepdims=True)
    gains[..., 1] -= gains[..., 0]
    return gains


class PrivateGaussianAgents:
    """Given the hidden state, private log-odds are normal. An action's chance is the mean share who take it."""

    def __init__(self, setup: Setup) -> None:
        tables = [make_tables(way) for problem in setup.pool.problems for way in problem._ways]
        axes = len(setup.pool.problems), setup.layout.ways
        self._shifts = np.array([each.shift for each in tables[:: setup.layout.ways]])
        self._switches = stacked([each.starts for each in tables], axes, np.inf)
        self._shares = stacked([(each.shares @ np.eye(setup.layout.actions)[each.choices]).T for each in tables], axes)
        """The share of the agents who take each action, by action and by interval between the switch points."""
        self._shares_up_to = self._shares.cumsum(axis=2)[:, :, :-1]

    def act(self, draw: jax.Array, situation: Situation, event: Event) -> Event:
        shares = look_up(self._shares_up_to, situation.problem, situation.way)
        # `evidence` needs the tails in both hidden states anyway. Sharing them keeps XLA's code for a CPU vectorised.
        before, after = (self._mean(shares, situation, changed) for changed in (False, True))
        chances_up_to = jnp.where(event.changed, after, before)
        return event.replace(action=jnp.sum(chances_up_to < uniform(draw), dtype=jnp.int32))

    def evidence(self, situation: Situation, event: Event) -> jax.Array:
        shares = look_up(self._shares, situation.problem, situation.way, event.action)
        means = jnp.stack([self._mean(shares, situation, changed) for changed in (False, True)])
        # The loop parts this from the logarithms, with which XLA would not vectorise it.
        before, after = jax.lax.map(lambda mean: jnp.maximum(mean, 0), means)
        return evidence_of(before, after, jnp)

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


class PublicGaussianAgents:
    """The signal itself is the event."""

    def __init__(self, setup: Setup) -> None:
        self._shifts = setup.packed.problems["shift"]  # Their sizes: a shift's sign shows only in the observation.

    def act(self, draw: jax.Array, situation: Situation, event: Event) -> Event:
        reading = normal(draw) + look_up(self._shifts, situation.problem) * event.changed
        return event.replace(action=jnp.int32(0), reading=reading)

    def evidence(self, situation: Situation, event: Event) -> jax.Array:
        shift = look_up(self._shifts, situation.problem)
        return shift * (event.reading - shift / 2)
