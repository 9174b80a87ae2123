"""The dynamics once more, in JAX. They follow `envs/_dynamics.py` step by step, and tests hold the two together."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from anticq_gym.envs._observe import LOG_ODDS_RANGE
from anticq_gym.envs._setup import Setup
from anticq_gym.jax._agents import OneStageAgents, PrivateGaussianAgents, PublicGaussianAgents, TwoStageAgents
from anticq_gym.jax._random import Draws, Shapes, cuts_of, outcome, uniform
from anticq_gym.jax._state import NOBODY, Event, Params, Situation, State, select
from anticq_gym.jax._tables import CERTAIN, evidence_of, look_up
from anticq_gym.model._nudge import STOP, action_of, way_of
from anticq_gym.model._packing import OneStage, OneStageWithState, PrivateGaussian, PublicGaussian, TwoStage

_AGENTS: dict[Any, Any] = {
    OneStage: OneStageAgents,
    OneStageWithState: OneStageAgents,
    TwoStage: TwoStageAgents,
    PrivateGaussian: PrivateGaussianAgents,
    PublicGaussian: PublicGaussianAgents,
}
"""Each has `act`, which adds the agent's actions to an event, and `evidence`, which is their log-likelihood ratio."""


class Dynamics:
    """One stream of a task, as pure functions. The envs add the step limit, the restarts and the turns of streams.

    Attributes:
        step_draws: The names and shapes of the draws that `draw_event` takes, and that for the next stream's turn.
        begin_draws: Those that `begin` takes, with an entry for each stream if there are several.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup, self._layout, self._count = setup, setup.layout, len(setup.pool.problems)
        self._agents, problems, contexts = _AGENTS[setup.layout.kind](setup), setup.pool.problems, setup.pool.contexts
        # The first axis of each table is the problem's. A negative initial belief stands for a uniform draw.
        starts = np.array([-1.0 if isinstance(each.initial_belief, str) else each.initial_belief for each in problems])
        self._initial_beliefs = starts
        self._initial_log_odds = np.clip(logit(np.maximum(starts, 0)), -CERTAIN, CERTAIN)
        self._initial_bins = np.array([problem.initial_bin for problem in problems], np.int32)
        self._blank_observations = np.pad(contexts, ((0, 0), (len(setup.bounds[0]) - contexts.shape[1], 0)))
        is_signal = setup.layout.kind is PublicGaussian
        self._reading_scales = setup.packed.problems["reading_scale"] if is_signal else np.ones(1)
        moves = np.array([problem._moves for problem in problems])  # Then by hidden state, bin and next bin.
        self._bin_cuts, self._bin_evidence = cuts_of(moves.swapaxes(1, 2)), evidence_of(moves[:, 0], moves[:, 1])
        names = ["change", "action", *(["bin", "reading"] if self._layout.physical else [])]
        self.step_draws: Shapes = dict.fromkeys([*names, "next_stream"] if setup.streams > 1 else names, ())
        needed = {"problem": self._count > 1, "initial_belief": (starts < 0).any(), "initial_state": starts.any()}
        shape = (setup.streams,) if setup.streams > 1 else ()
        self.begin_draws: Shapes = {name: shape for name, is_needed in needed.items() if is_needed}

    def begin(self, draws: Draws) -> State:
        zero, no = jnp.int32(0), jnp.bool_(False)
        problem = (draws["problem"] % self._count).astype(jnp.int32) if "problem" in draws else zero
        belief, log_odds = look_up(self._initial_beliefs, problem), look_up(self._initial_log_odds, problem)
        if "initial_belief" in draws:
            drawn = uniform(draws["initial_belief"])
            log_odds = jnp.where(belief < 0, _bounded(jax.scipy.special.logit(drawn)), log_odds)
            belief = jnp.where(belief < 0, drawn, belief)
        changed = uniform(draws["initial_state"]) <= belief if "initial_state" in draws else no
        nobody, nothing, bin = jnp.int32(NOBODY), jnp.zeros((), log_odds.dtype), look_up(self._initial_bins, problem)
        last = Event(changed=changed, action=nobody, second_action=nobody, bin=bin, reading=nothing)
        return State(zero, problem, log_odds, last, way=nobody, delay=zero, paid=nothing, stopped=no)

    def draw_event(self, draws: Draws, state: State, action: Any, params: Params) -> Event:
        """Let the change happen, the physical state move and the agent act."""
        changes = uniform(draws["change"]) <= self._own(params, "change_rate", state)
        event = state.last.replace(changed=state.last.changed | changes)
        if self._layout.physical:
            bin = outcome(draws["bin"], look_up(self._bin_cuts, state.problem, state.last.bin, event.hidden))
            event = event.replace(bin=bin, reading=(bin + uniform(draws["reading"])) / self._layout.bins)
        return self._agents.act(draws["action"], self._situation(state, action, params), event)

    def advance(self, state: State, action: Any, event: Event, params: Params) -> tuple[State, jax.Array]:
        """The next state and the reward of waiting, given what chance has decided. `stop_reward` pays for a stop."""
        stops, situation = jnp.asarray(action) == STOP, self._situation(state, action, params)
        nudge_costs = self._own(params, "nudge_costs", state, self._layout.ways - 1)
        price = jnp.where(situation.way > 0, nudge_costs[situation.way - 1], 0) if self._layout.ways > 1 else 0
        evidence = self._agents.evidence(situation, event)
        if self._layout.physical:
            evidence += look_up(self._bin_evidence, state.problem, state.last.bin, event.bin)
        continued = state.replace(
            log_odds=_bounded(situation.predicted + evidence),
            last=event,
            way=situation.way,
            delay=state.delay + state.last.changed,
            paid=(state.paid + price).astype(state.paid.dtype),
        )
        after = select(stops, state, continued).replace(time=state.time + 1, stopped=stops)
        rate = self._own(params, "change_rate", state)
        is_sound = (stops | (action == action_of(situation.way))) & (rate >= least_change_rate()) & (rate <= 1)
        return after, jnp.where(is_sound, 0.0 - jnp.where(stops, 0, self._cost(state, price, params)), jnp.nan)

    def stop_reward(self, state: State, params: Params) -> jax.Array:
        return self.settlement(state, params) - self._own(params, "false_alarm_cost", state) * self.unchanged(state)

    def unchanged(self, state: State) -> jax.Array:
        """The share of the alarm's cost that a stop in `state` pays."""
        return jax.nn.sigmoid(-state.log_odds) if self._setup.reward == "expected" else 1.0 - state.last.changed

    def settlement(self, state: State, params: Params) -> Any:
        """What the reward of a stop gains."""
        delay_cost = self._own(params, "delay_cost", state)
        if self._setup.reward == "terminal":
            return -delay_cost * state.delay - state.paid
        if self._setup.reward == "flat":
            came_in_this_episode = state.last.changed & (state.delay < state.time - state.stopped)
            return jnp.where(came_in_this_episode, delay_cost / self._own(params, "change_rate", state), 0)
        return 0.0

    def fields_to_store(self, state: State) -> State:
        """`state`, with None for each field on which no later step of this task depends."""
        layout, last = self._layout, state.last
        last = last.replace(
            bin=last.bin if layout.bins > 1 else None,
            reading=last.reading if self._setup.options.reading_column else None,
            second_action=last.second_action if layout.second_actions else None,
        )
        nudged = {} if layout.ways > 1 else {"way": None, "paid": None}
        return state.replace(problem=None, stopped=None, last=last, **nudged)

    def observe(self, state: State) -> jax.Array:
        """With streams, it is followed by zeros for what the streams' layer adds."""
        options, last = self._setup.options, state.last
        shown = last.action != NOBODY if options.memory else True
        entries: list[tuple[Any, Any]]  # Each is a column and its value.
        if options.memory:
            reading = jnp.clip(last.reading / look_up(self._reading_scales, state.problem), -1, 1)
            entries = [(last.action, 1)]
            entries += [(options.second_column + last.second_action, shown)] if options.second_column else []
            entries += [(options.reading_column, reading)] if options.reading_column else []
            entries += [(options.way_column + state.way, shown)] if options.way_column else []
        else:
            entries = [(0, state.belief), (1, jnp.clip(state.log_odds / LOG_ODDS_RANGE, -1, 1))]
        entries += [(options.bin_column + last.bin, shown)] if options.bin_column else []
        observation = look_up(self._blank_observations, state.problem)
        for column, value in entries:
            observation = jnp.where(jnp.arange(len(observation)) == column, value, observation)
        return observation.astype(jnp.float32)

    def _cost(self, state: State, price: Any, params: Params) -> Any:
        """Of a step of waiting, with a nudge at this price."""
        kind, delay_cost = self._setup.reward, self._own(params, "delay_cost", state)
        changed = state.belief if kind == "expected" else state.last.changed
        return {"terminal": 0.0, "flat": delay_cost + price}.get(kind, delay_cost * changed + price)

    def _situation(self, state: State, action: Any, params: Params) -> Situation:
        way = jnp.clip(way_of(jnp.asarray(action).astype(jnp.int32)), 0, self._layout.ways - 1)
        rate = self._own(params, "change_rate", state).astype(state.log_odds.dtype)
        # The odds become (odds + rate) / (1 - rate). Odds above 1 are factored out, since they could overflow.
        small = jnp.exp(-jnp.abs(state.log_odds))
        remainder = jnp.where(state.log_odds > 0, 1 + rate * small, small + rate)
        predicted = _bounded(jnp.maximum(state.log_odds, 0) + jnp.log(remainder / (1 - rate)))
        return Situation(state.problem, way, state.last.bin, predicted)

    def _own(self, params: Params, name: str, state: State, *shape: int) -> jax.Array:
        """The value of a parameter for the episode's problem. `shape` is that of one such value."""
        value = jnp.asarray(getattr(params, name))
        if value.shape in (shape, ()):
            return jnp.broadcast_to(value, shape)
        if self._setup.family and value.shape == (self._count, *shape):
            return look_up(value, state.problem)
        each = f", or {(self._count, *shape)} for each problem of the family" if self._setup.family else ""
        raise ValueError(f"params.{name} must have shape {shape}{each}, got {value.shape}; batch it with jax.vmap")


def least_change_rate() -> float:
    """While agents herd, the log-odds grow by about the change rate a step, and float32 rounds them by 1e-7 or more.

    In float64 the limit is that of a `Problem`.
    """
    return 1e-5 if jnp.result_type(float) == jnp.float32 else 1e-9


def _bounded(log_odds: jax.Array) -> jax.Array:
    return jnp.clip(log_odds, -CERTAIN, CERTAIN)
