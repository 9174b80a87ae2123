"""Independent copies of a task that take turns. This layer only picks the stream: `Dynamics` plays it."""

from typing import Any

import jax
import jax.numpy as jnp

from anticq_gym.jax._env import DetectionEnv
from anticq_gym.jax._random import Draws, Shapes
from anticq_gym.jax._state import Event, Params, State, StreamsState, select
from anticq_gym.jax._tables import look_up
from anticq_gym.model._nudge import STOP


class StreamsEnv(DetectionEnv):
    """The env with `streams` above 1. Its infos have an entry for each stream."""

    def get_obs(self, state: StreamsState, params: Params | None = None, key: jax.Array | None = None) -> jax.Array:
        live = ~state.streams.stopped
        parts = [self._dynamics.observe(_shown(state)), self._one_hot(state.shown), live]
        parts += [] if self._setup.memory else [state.last_beliefs * live]
        return jnp.concatenate(parts, dtype=jnp.float32)

    @property
    def _begin_draws(self) -> Shapes:
        return dict.fromkeys(self._dynamics.begin_draws, (self._setup.streams,))

    @property
    def _step_draws(self) -> Shapes:
        return super()._step_draws | {"next_stream": ()}

    def _begin(self, draws: Draws) -> StreamsState:
        own_draws = {name: draws[name] for name in self._begin_draws}
        streams, zero = jax.vmap(self._dynamics.begin, axis_size=self._setup.streams)(own_draws), jnp.int32(0)
        return self._showing(zero, StreamsState(zero, streams, zero, jnp.zeros_like(streams.log_odds)))

    def _chance(self, draws: Draws, state: StreamsState, action: Any, params: Params) -> tuple[Event, jax.Array]:
        """The shown stream's event, and the stream to show next. Once none is live, the last stays on show."""
        live = ~(state.streams.stopped | (self._one_hot(state.shown) & (action == STOP)))
        live_so_far = jnp.cumsum(live, dtype=jnp.uint32)
        count = live_so_far[-1]
        drawn = jnp.sum(live_so_far <= draws["next_stream"] % jnp.maximum(count, 1), dtype=jnp.int32)
        return self._dynamics.draw_event(draws, _shown(state), action, params), jnp.where(count, drawn, state.shown)

    def _advance(self, chance: Any, state: StreamsState, action: Any, params: Params) -> tuple[Any, jax.Array]:
        event, next_stream = chance
        played, reward = self._dynamics.advance(_shown(state), action, event, params)
        is_played = self._one_hot(state.shown)
        state = state.replace(time=state.time + 1, streams=select(is_played, played, state.streams))
        ends_now = jnp.where(state.streams.stopped, is_played, self.is_truncated(state, params))
        settlements = jax.vmap(self._dynamics.settlement, (0, None))(state.streams, params)
        return self._showing(next_stream, state), reward + jnp.where(ends_now, settlements, 0).sum()

    def _info(self, state: StreamsState, ended: jax.Array) -> dict[str, Any]:
        info = super()._info(state.streams, ended)
        return info | {"stream": state.shown} if self._setup.info == "full" else info

    def _showing(self, stream: jax.Array, state: StreamsState) -> StreamsState:
        state = state.replace(shown=stream)
        if self._setup.memory:
            return state
        return state.replace(last_beliefs=jnp.where(self._one_hot(stream), _shown(state).belief, state.last_beliefs))

    def _one_hot(self, stream: jax.Array) -> jax.Array:
        return jnp.arange(self._setup.streams) == stream


def _shown(state: StreamsState) -> State:
    return jax.tree.map(lambda field: look_up(field, state.shown), state.streams)
