"""Independent copies of a task that take turns. This layer only picks the stream: `Dynamics` plays it.

A step works on the stream on show alone. Nothing is summed or searched over the streams, sets of streams are bit masks,
and a restart clears only those masks. On a CPU that is about twice as fast as plain arrays of streams.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from gymnax.environments import environment

from anticq_gym.jax._env import DetectionEnv
from anticq_gym.jax._random import Draws
from anticq_gym.jax._state import Event, Params, State, select
from anticq_gym.jax._tables import look_up
from anticq_gym.model._nudge import STOP

WORD = 32
"""Stream i is bit i % 32 of word i // 32 in a mask."""


@struct.dataclass
class StreamsState(environment.EnvState):
    """An episode of several streams. It holds their hidden states and exact beliefs, so keep it from a learner.

    Attributes:
        time: The steps of all streams together.
        shown: The index of the stream on show.
        stream: Its state.
        live: The mask of the streams that have not been stopped.
        live_count: How many are live.
        queue: The live streams, in any order, and then entries that no longer count.
        place: Where in `queue` the stream on show is.
        played: The mask of the streams that have had a step in this episode.
        stored: By stream: its state after that step. The fields that the task does not use are None.
        begin_draws: By name and stream: the draws from which its first state follows.
        last_beliefs: Each stream's belief as last shown, in its column of an observation; None in a Memory task.
        unsettled, unchanged: The sums of `Dynamics.settlement` and `unchanged` over the live streams, for the limit.
    """

    shown: Any
    stream: State
    live: Any
    live_count: Any
    queue: Any
    place: Any
    played: Any
    stored: State
    begin_draws: Draws
    last_beliefs: Any
    unsettled: Any
    unchanged: Any

    @property
    def belief(self) -> jax.Array:
        """That of the stream on show."""
        return self.stream.belief

    @property
    def stopped(self) -> jax.Array:
        return self.live_count == 0


class StreamsEnv(DetectionEnv):
    """The env with `streams` above 1. Its infos have an entry for each stream."""

    def get_obs(self, state: StreamsState, params: Params | None = None, key: jax.Array | None = None) -> jax.Array:
        """Three blocks may follow the usual observation. Filling them in place is quicker than joining them."""
        observation, count = self._dynamics.observe(state.stream), self._setup.streams
        width = len(self._setup.one_stream.bounds[0])
        block, stream = np.divmod(np.arange(len(observation)) - width, count)
        is_live = _holds(state.live, stream)
        blocks = [stream == state.shown, is_live]
        blocks += [] if self._setup.memory else [state.last_beliefs * is_live]
        for index, values in enumerate(blocks):
            observation = jnp.where(block == index, values, observation)
        return observation.astype(jnp.float32)

    def _begin(self, draws: Draws) -> StreamsState:
        count, zero = self._setup.streams, jnp.int32(0)
        begin_draws = {name: draws[name] for name in self._dynamics.begin_draws}
        first = self._first_state(begin_draws, zero)
        unchanged = jnp.broadcast_to(self._dynamics.unchanged(self._dynamics.begin(begin_draws)), count)
        return StreamsState(
            time=zero,
            shown=zero,
            stream=first,
            live=~self._no_streams,
            live_count=jnp.int32(count),
            queue=jnp.asarray(np.arange(count, dtype=np.int32)),
            place=zero,
            played=self._no_streams,
            stored=jax.tree.map(lambda field: jnp.full(count, field), self._dynamics.fields_to_store(first)),
            begin_draws=begin_draws,
            last_beliefs=None if self._setup.memory else self._belief_column(zero) * first.belief,
            unsettled=jnp.zeros_like(first.paid),
            unchanged=unchanged.sum(dtype=first.paid.dtype),
        )

    def _restart(self, ended: jax.Array, draws: Draws, state: StreamsState) -> StreamsState:
        """The stored states need no clearing, since none is read until its stream has been played."""
        return super()._restart(ended, draws, state).replace(stored=state.stored)

    def _chance(self, draws: Draws, state: StreamsState, action: Any, params: Params) -> tuple[Event, jax.Array]:
        """The event of the stream on show, and the place in the queue of the stream to show next."""
        choices = jnp.maximum(state.live_count - (action == STOP), 1)
        place = jax.lax.rem(draws["next_stream"].astype(jnp.int32), choices)
        return self._dynamics.draw_event(draws, state.stream, action, params), place

    def _advance(self, chance: Any, state: StreamsState, action: Any, params: Params) -> tuple[Any, jax.Array]:
        (event, next_place), dynamics, before = chance, self._dynamics, state.stream
        stream, reward = dynamics.advance(before, action, event, params)
        live = ~stream.stopped
        state = self._set_aside(state, stream).replace(
            time=state.time + 1,
            unsettled=state.unsettled
            + (live * dynamics.settlement(stream, params) - dynamics.settlement(before, params)),
            unchanged=state.unchanged + (live * dynamics.unchanged(stream) - dynamics.unchanged(before)),
        )
        at_limit = (state.time >= self._step_limit) & ~state.stopped
        reward += jnp.where(stream.stopped, dynamics.stop_reward(stream, params), 0)
        reward += jnp.where(at_limit, state.unsettled - params.false_alarm_cost * state.unchanged, 0)
        state = state.replace(live=jnp.where(at_limit, 0, state.live), live_count=state.live_count * ~at_limit)
        return self._show(state, next_place), reward

    def _info(self, state: StreamsState, ended: jax.Array) -> dict[str, Any]:
        streams = jax.vmap(self._stream_at, (None, 0))(state, jnp.arange(self._setup.streams))
        info = super()._info(streams, ended)
        return info | {"stream": state.shown} if self._setup.info == "full" else info

    def _set_aside(self, state: StreamsState, stream: State) -> StreamsState:
        """Store the stream on show. If it has stopped, the last in the queue takes its place."""
        words = np.arange(len(state.live))
        bit = jnp.where(words == state.shown // WORD, jnp.uint32(1) << (state.shown % WORD).astype(jnp.uint32), 0)
        last = look_up(state.queue, state.live_count - 1)
        return state.replace(
            live=jnp.where(stream.stopped, state.live & ~bit, state.live),
            live_count=state.live_count - stream.stopped,
            queue=jnp.where(self._one_hot(state.place) & stream.stopped, last, state.queue),
            played=state.played | bit,
            stored=select(self._one_hot(state.shown), self._dynamics.fields_to_store(stream), state.stored),
        )

    def _show(self, state: StreamsState, place: jax.Array) -> StreamsState:
        """Once no stream is live, the last to be played stays on show."""
        shown = jnp.where(state.stopped, state.shown, look_up(state.queue, place))
        state = state.replace(shown=shown, place=place, stream=self._stream_at(state, shown))
        if self._setup.memory:
            return state
        return state.replace(last_beliefs=jnp.where(self._belief_column(shown), state.belief, state.last_beliefs))

    def _stream_at(self, state: StreamsState, index: jax.Array) -> State:
        first = self._first_state(state.begin_draws, index)
        stored = jax.tree.map(lambda own, each: own if each is None else look_up(each, index), first, state.stored)
        return select(_holds(state.played, index), stored, first).replace(stopped=~_holds(state.live, index))

    def _first_state(self, begin_draws: Draws, index: jax.Array) -> State:
        return self._dynamics.begin({name: look_up(draws, index) for name, draws in begin_draws.items()})

    def _one_hot(self, index: jax.Array) -> jax.Array:
        return index == np.arange(self._setup.streams)

    def _belief_column(self, index: jax.Array) -> jax.Array:
        """One-hot over the observation, whose last columns are the streams' beliefs."""
        return index == np.arange(self._setup.streams - len(self._setup.bounds[0]), self._setup.streams)

    @property
    def _no_streams(self) -> jax.Array:
        return jnp.zeros(math.ceil(self._setup.streams / WORD), jnp.uint32)


def _holds(mask: jax.Array, stream: Any) -> jax.Array:
    return (look_up(mask, stream // WORD) >> (stream % WORD).astype(np.uint32)) & 1 == 1
