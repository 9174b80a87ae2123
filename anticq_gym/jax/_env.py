"""The dynamics once more, in JAX. They follow `envs/_dynamics.py` step by step, and tests hold the two together."""

import copy
import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnax.environments import environment, spaces

from anticq_gym.envs._observe import LOG_ODDS_RANGE
from anticq_gym.envs._setup import Setup
from anticq_gym.jax._state import NOBODY, Event, Params, State
from anticq_gym.jax._tables import CERTAIN, DRAWS, make_tables
from anticq_gym.model._nudge import STOP, way_of

Draws = dict[str, jax.Array]
"""Random integers below `DRAWS`, by what each decides."""

MAX_STEPS = int(np.iinfo(np.int32).max)
MOST_EDGES_TO_COUNT = 32
"""Among more edges than this, a binary search is quicker than comparing with all of them."""


class DetectionEnv(environment.Environment[State, Params]):
    """The gymnax twin of `anticq_gym.envs.DetectionEnv`, which describes the actions, observations and rewards.

    Every `info` has the same keys, as `scan` needs. `delay` and `false_alarm` are zero until an episode's last step.
    Compiled code cannot raise an error, so an action that does not exist, or a change rate outside (0, 1], is paid NaN.
    """

    def __init__(self, setup: Setup, name: str) -> None:
        self._setup, self._name, self._tables = setup, name, make_tables(setup)
        self._count, self._layout = len(setup.pool.problems), setup.layout
        starts = self._tables.initial_beliefs
        self._step_draws = ["change", "action", *(["bin", "reading"] if self._layout.physical else [])]
        needed = {"problem": self._count > 1, "initial_belief": (starts < 0).any(), "initial_state": starts.any()}
        self._reset_draws = [name for name, is_needed in needed.items() if is_needed]

    @property
    def name(self) -> str:
        return self._name

    @property
    def num_actions(self) -> int:
        return self._setup.action_count

    @property
    def default_params(self) -> Params:
        problems = self._setup.pool.problems

        def of_each(values: list[Any]) -> Any:
            return jnp.asarray(np.array(values, float) if self._setup.family else np.array(values[0], float))

        return Params(
            max_steps_in_episode=min(self._setup.step_limit, MAX_STEPS),
            change_rate=of_each([problem.change_rate for problem in problems]),
            delay_cost=of_each([problem.delay_cost for problem in problems]),
            false_alarm_cost=of_each([problem.false_alarm_cost for problem in problems]),
            nudge_costs=of_each([problem._way_costs[1:] for problem in problems]),
        )

    def action_space(self, params: Params | None = None) -> spaces.Discrete:
        return spaces.Discrete(self.num_actions)

    def observation_space(self, params: Params | None = None) -> spaces.Box:
        low, high = self._setup.bounds
        return spaces.Box(low, high, low.shape, jnp.float32)

    def reset_env(self, key: jax.Array, params: Params) -> tuple[jax.Array, State]:
        state = self._begin(_draw(key, self._reset_draws))
        return self.get_obs(state), state

    def step_env(self, key: jax.Array, state: State, action: Any, params: Params) -> tuple[Any, ...]:
        return self._advance(state, action, self._event(_draw(key, self._step_draws), state, action, params), params)

    @functools.partial(jax.jit, static_argnames=("self",))
    def step(self, key: jax.Array, state: State, action: Any, params: Params | None = None) -> tuple[Any, ...]:
        """As gymnax's own, but without splitting the key, which would take longer than all the rest of a step."""
        params = self.default_params if params is None else params
        draws = _draw(key, self._step_draws + self._reset_draws)
        event = self._event(draws, state, action, params)
        last_observation, state, reward, terminated, info = self._advance(state, action, event, params)
        truncated = self.is_truncated(state, params)
        state = _select(terminated | truncated, self._begin(draws), state)
        info |= {"terminated": terminated, "truncated": truncated, "final_observation": last_observation}
        return self.get_obs(state), state, reward, terminated, truncated, info

    def get_obs(self, state: State, params: Params | None = None, key: jax.Array | None = None) -> jax.Array:
        options, last = self._setup.options, state.last
        shown = last.action != NOBODY if options.memory else True
        entries: list[tuple[Any, Any]]  # Each is a column and its value.
        if options.memory:
            entries = [(last.action, 1)]
            entries += [(options.reading_column, last.reading)] if options.reading_column else []
            entries += [(options.way_column + state.way, shown)] if options.way_column else []
        else:
            entries = [(0, state.belief), (1, jnp.clip(state.log_odds / LOG_ODDS_RANGE, -1, 1))]
        entries += [(options.bin_column + last.bin, shown)] if options.bin_column else []
        observation = _look_up(self._tables.blank_observations, state.problem)
        for column, value in entries:
            observation = jnp.where(jnp.arange(len(observation)) == column, value, observation)
        return observation.astype(jnp.float32)

    def _begin(self, draws: Draws) -> State:
        tables, zero = self._tables, jnp.int32(0)
        problem = (draws["problem"] % self._count).astype(jnp.int32) if "problem" in draws else zero
        belief, log_odds = _look_up(tables.initial_beliefs, problem), _look_up(tables.initial_log_odds, problem)
        if "initial_belief" in draws:
            drawn = _uniform(draws["initial_belief"])
            log_odds = jnp.where(belief < 0, _bounded(jax.scipy.special.logit(drawn)), log_odds)
            belief = jnp.where(belief < 0, drawn, belief)
        changed = _uniform(draws["initial_state"]) <= belief if "initial_state" in draws else jnp.bool_(False)
        nobody, nothing = jnp.int32(NOBODY), jnp.zeros((), log_odds.dtype)
        last = Event(changed=changed, action=nobody, bin=_look_up(tables.initial_bins, problem), reading=nothing)
        return State(time=zero, problem=problem, log_odds=log_odds, last=last, way=nobody, delay=zero, paid=nothing)

    def _event(self, draws: Draws, state: State, action: Any, params: Params) -> Event:
        """Let the change happen, the agent act and the physical state move."""
        changed = state.last.changed | (_uniform(draws["change"]) <= self._own(params, "change_rate", state))
        hidden, region = changed.astype(jnp.int32), self._region(state, action, params)
        taken = _outcome(draws["action"], _look_up(self._tables.action_cuts, *region, hidden))
        if not self._layout.physical:
            return dataclasses.replace(state.last, changed=changed, action=taken)
        bin = _outcome(draws["bin"], _look_up(self._tables.bin_cuts, state.problem, state.last.bin, hidden))
        reading = (bin + _uniform(draws["reading"])) / self._layout.bins
        return Event(changed=changed, action=taken, bin=bin, reading=reading)

    def _advance(self, state: State, action: Any, event: Event, params: Params) -> tuple[Any, ...]:
        """The step, given what chance has decided. A stop leaves the event unused."""
        stops, way = jnp.asarray(action) == STOP, self._way(action)
        nudge_costs = self._own(params, "nudge_costs", state, self._layout.ways - 1)
        price = jnp.where(way > 0, nudge_costs[way - 1], 0) if self._layout.ways > 1 else 0
        evidence = _look_up(self._tables.action_evidence, *self._region(state, action, params), event.action)
        if self._layout.physical:
            evidence += _look_up(self._tables.bin_evidence, state.problem, state.last.bin, event.bin)
        continued = state.replace(
            log_odds=_bounded(self._predicted(state, params) + evidence),
            last=event,
            way=way,
            delay=state.delay + state.last.changed,
            paid=(state.paid + price).astype(state.paid.dtype),
        )
        after = _select(stops, state, continued).replace(time=state.time + 1)
        ended = stops | self.is_truncated(after, params)

        reward = self._reward(state, after, stops, ended, price, params)
        rate = self._own(params, "change_rate", state)
        is_sound = (stops | (action == way + (way > 0))) & (rate > 0) & (rate <= 1)
        # Typed weakly, like the Python float, so that in float64 it can still be added to `LogWrapper`'s float32 sums.
        reward = jax.lax.full_like(0.0, jnp.where(is_sound, reward, jnp.nan))
        info = {"delay": after.delay * ended, "false_alarm": ended & ~after.last.changed}
        if self._setup.info == "full":
            info |= {"belief": after.belief, "changed": after.last.changed, "delay": after.delay}
        return self.get_obs(after), after, reward, stops, info

    def _reward(self, before: State, after: State, stops: Any, ended: Any, price: Any, params: Params) -> jax.Array:
        kind, delay_cost = self._setup.reward, self._own(params, "delay_cost", before)
        changed, unchanged = before.last.changed, ~before.last.changed
        if kind == "expected":
            changed, unchanged = before.belief, jax.nn.sigmoid(-before.log_odds)
        alarm = self._own(params, "false_alarm_cost", before) * unchanged
        if kind == "terminal":
            return 0.0 - jnp.where(ended, stops * alarm + delay_cost * after.delay + after.paid, 0)
        if kind == "flat":
            continues = before.time + ~stops
            came_in_this_episode = after.last.changed & (after.delay < continues)
            refund = jnp.where(ended & came_in_this_episode, delay_cost / self._own(params, "change_rate", before), 0)
            return refund - jnp.where(stops, alarm, delay_cost + price)
        return 0.0 - jnp.where(stops, alarm, delay_cost * changed + price)

    def _way(self, action: Any) -> jax.Array:
        return jnp.clip(way_of(jnp.asarray(action).astype(jnp.int32)), 0, self._layout.ways - 1)

    def _predicted(self, state: State, params: Params) -> jax.Array:
        """The log-odds once the change has had its chance, before the agent acts."""
        rate = self._own(params, "change_rate", state).astype(state.log_odds.dtype)
        # The odds become (odds + rate) / (1 - rate). Odds above 1 are factored out, since they could overflow.
        small = jnp.exp(-jnp.abs(state.log_odds))
        remainder = jnp.where(state.log_odds > 0, 1 + rate * small, small + rate)
        return _bounded(jnp.maximum(state.log_odds, 0) + jnp.log(remainder / (1 - rate)))

    def _region(self, state: State, action: Any, params: Params) -> tuple[Any, ...]:
        """Where the next agent's responses are in the tables: its problem, way, bin and region."""
        place = state.problem, self._way(action), state.last.bin
        edges, predicted = _look_up(self._tables.edges, *place), self._predicted(state, params)
        if len(edges) > MOST_EDGES_TO_COUNT:
            return *place, jnp.searchsorted(edges, predicted, side="right")
        return *place, _outcome(predicted, edges)

    def _own(self, params: Params, name: str, state: State, *shape: int) -> jax.Array:
        """The value of a parameter for the episode's problem. `shape` is that of one such value."""
        value = jnp.asarray(getattr(params, name))
        if value.shape in (shape, ()):
            return jnp.broadcast_to(value, shape)
        if self._setup.family and value.shape == (self._count, *shape):
            return _look_up(value, state.problem)
        each = f", or {(self._count, *shape)} for each problem of the family" if self._setup.family else ""
        raise ValueError(f"params.{name} must have shape {shape}{each}, got {value.shape}; batch it with jax.vmap")

    def __deepcopy__(self, memo: dict[int, Any]) -> "DetectionEnv":
        """gymnax's wrappers copy an env and then set attributes on the copy. The tables never change."""
        return copy.copy(self)


def _draw(key: jax.Array, names: list[str]) -> Draws:
    """A hash of the key gives two random words. `jax.random.bits` folds them into one, and `split` keeps both."""
    words = jax.random.key_data(jax.random.split(key, (len(names) + 1) // 2)).reshape(-1) >> 1
    return {name: words[index] for index, name in enumerate(names)}


def _uniform(draw: jax.Array) -> jax.Array:
    """From 0 to 1. Unlike `jax.random.uniform`, it is as fine near 0 in float32 as in float64."""
    return (draw.astype(jnp.result_type(float)) + 0.5) / float(DRAWS)


def _outcome(value: jax.Array, cuts: jax.Array) -> jax.Array:
    return jnp.sum(value >= cuts, dtype=jnp.int32)


def _bounded(log_odds: jax.Array) -> jax.Array:
    return jnp.clip(log_odds, -CERTAIN, CERTAIN)


def _look_up(table: Any, *indices: Any) -> jax.Array:
    """`table[indices]`. An axis of length 1, such as that of the problems outside a family, costs no look-up."""
    traced = tuple(index for index, length in zip(indices, table.shape, strict=False) if length > 1)
    table = jnp.asarray(table[tuple(slice(None) if length > 1 else 0 for length in table.shape[: len(indices)])])
    return table.at[traced].get(mode="promise_in_bounds") if traced else table


def _select(condition: jax.Array, chosen: State, otherwise: State) -> State:
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), chosen, otherwise)
