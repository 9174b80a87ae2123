"""A task behind gymnax's interface: the step limit, the restart after an episode, the infos and the spaces."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gymnax.environments import environment, spaces

from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.jax._dynamics import Dynamics, least_change_rate
from anticq_gym.jax._random import Draws, draw
from anticq_gym.jax._state import NO_LIMIT, Params, select

MAX_STEPS = int(np.iinfo(np.int32).max)


class DetectionEnv(environment.Environment[Any, Params]):
    """The gymnax twin of `anticq_gym.envs.DetectionEnv`, which describes the actions, observations and rewards.

    Every `info` has the same keys, as `scan` needs. `delay` and `false_alarm` are zero until an episode's last step.
    Compiled code cannot raise an error, so an action that does not exist is paid NaN. So is any action under a change
    rate or a time limit that `make` would refuse.

    The step limit is fixed when the env is made, and terminates. gymnax's tools take `params.max_steps_in_episode` for
    the length of the longest episode, so by default it is the step limit too. A lower one is ordinary truncation.
    """

    def __init__(self, setup: Setup, name: str, time_limit: int | None) -> None:
        self._setup, self._name = setup, name
        self._step_limit, self._time_limit = min(setup.step_limit, MAX_STEPS), time_limit or MAX_STEPS
        self._check(self.default_params)
        Meter.note_jax_env()

    @functools.cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self._setup)

    def __getstate__(self) -> dict[str, Any]:
        """The tables are rebuilt, so that a stored policy which holds an env does not depend on them."""
        return {name: value for name, value in vars(self).items() if name != "_dynamics"}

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
            with jax.ensure_compile_time_eval():  # Even inside `jit` they are concrete, and so can be hashed.
                return jnp.asarray(np.array(values if self._setup.family else values[0], float))

        return Params(
            max_steps_in_episode=min(self._step_limit, self._time_limit),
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

    def reset(self, key: jax.Array, params: Params | None = None) -> tuple[jax.Array, Any]:
        if params is not None:
            self._check(params)
        return super().reset(key, params)

    def reset_env(self, key: jax.Array, params: Params | None) -> tuple[jax.Array, Any]:
        state = self._begin(draw(key, self._dynamics.begin_draws))
        return self.get_obs(state), state

    def step_env(self, key: jax.Array, state: Any, action: Any, params: Params) -> tuple[Any, ...]:
        chance = self._chance(draw(key, self._dynamics.step_draws), state, action, params)
        return self._step_given(chance, state, action, params)

    @functools.partial(jax.jit, static_argnames=("self",))
    def step(self, key: jax.Array, state: Any, action: Any, params: Params | None = None) -> tuple[Any, ...]:
        """As gymnax's own, but without splitting the key, which would take longer than all the rest of a step."""
        params = self.default_params if params is None else params
        draws = draw(key, self._dynamics.step_draws | self._dynamics.begin_draws)
        chance = self._chance(draws, state, action, params)
        last_observation, state, reward, terminated, info = self._step_given(chance, state, action, params)
        truncated = self.is_truncated(state, params)
        state = self._restart(terminated | truncated, draws, state)
        info |= {"terminated": terminated, "truncated": truncated, "final_observation": last_observation}
        return self.get_obs(state), state, reward, terminated, truncated, info

    def get_obs(self, state: Any, params: Params | None = None, key: jax.Array | None = None) -> jax.Array:
        return self._dynamics.observe(state)

    def is_terminated(self, state: Any, params: Params | None = None) -> jax.Array:
        return state.stopped

    def is_truncated(self, state: Any, params: Params) -> jax.Array:
        limit = params.max_steps_in_episode
        return (state.time >= limit) & (limit < self._step_limit) & (limit != NO_LIMIT)

    def _step_given(self, chance: Any, state: Any, action: Any, params: Params) -> tuple[Any, ...]:
        """What `step_env` returns, given what chance has decided."""
        Meter.note_jax_env()  # A learner may have made this env before its run began.
        state, reward = self._advance(chance, state, action, params)
        limit = params.max_steps_in_episode
        # Typed weakly, like the Python float, so that in float64 it can still be added to `LogWrapper`'s float32 sums.
        reward = jax.lax.full_like(0.0, jnp.where((limit > 0) | (limit == NO_LIMIT), reward, jnp.nan))
        observation, state = jax.lax.stop_gradient((self.get_obs(state), state))  # As gymnax's own envs do.
        info = self._info(state, ended=state.stopped)
        info["discount"] = self.discount(state, params)
        return observation, state, reward, state.stopped, info

    def _check(self, params: Params) -> None:
        """Refuse a change rate that is too small for the precision, if its value is known before the step is run."""
        if any(isinstance(rate, jax.core.Tracer) for rate in jax.tree.leaves(params.change_rate)):
            return
        rate, least = np.float32(np.asarray(params.change_rate).min()), np.float32(least_change_rate())
        if 0 < rate < least and jnp.result_type(float) == jnp.float32:
            raise ValueError(
                f"a change rate of {rate:g} is too small for float32, where rounding would hold back the belief "
                f'of a herd; the least is {least:g}. Call jax.config.update("jax_enable_x64", True) first'
            )

    # `StreamsEnv` overrides the rest.

    def _begin(self, draws: Draws) -> Any:
        return self._dynamics.begin(draws)

    def _restart(self, ended: jax.Array, draws: Draws, state: Any) -> Any:
        return select(ended, self._begin(draws), state)

    def _chance(self, draws: Draws, state: Any, action: Any, params: Params) -> Any:
        return self._dynamics.draw_event(draws, state, action, params)

    def _advance(self, chance: Any, state: Any, action: Any, params: Params) -> tuple[Any, jax.Array]:
        state, reward = self._dynamics.advance(state, action, chance, params)
        stops = state.stopped | (state.time >= self._step_limit)
        return state.replace(stopped=stops), reward + jnp.where(stops, self._dynamics.stop_reward(state, params), 0)

    def _info(self, state: Any, ended: jax.Array) -> dict[str, Any]:
        changed = state.last.changed
        if self._setup.info == "final":
            return {"delay": state.delay * ended, "false_alarm": ended & ~changed}
        false_alarm = state.stopped & ~changed  # A stream can stop before its episode ends.
        return {"delay": state.delay, "false_alarm": false_alarm, "belief": state.belief, "changed": changed}
