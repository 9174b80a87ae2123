"""The JAX env that a learner is given on an open task, or with a teacher, like those of `_sealed_envs.py`.

An ordinary JAX env shows more than a Gymnasium one: its state holds the change and the exact belief, and its
parameters the change rate and the costs, which can also be replaced. Here all of those are withheld.
"""

import functools
from typing import Any

import jax
from flax import struct
from gymnax.environments import environment

from anticq_gym.envs._meter import Meter
from anticq_gym.training._runs._sealed_envs import Withheld, lesson

_ALWAYS_IN_INFO = ("terminated", "truncated", "final_observation", "discount")
"""gymnax's own keys, which say only that an episode has ended, and what it showed last."""


@struct.dataclass
class SealedState:
    _hidden: Any

    belief = Withheld()

    @property
    def time(self) -> Any:
        return self._hidden.time


@struct.dataclass
class SealedParams(environment.EnvParams):
    change_rate = Withheld()
    delay_cost = Withheld()
    false_alarm_cost = Withheld()
    nudge_costs = Withheld()


class SealedJaxEnv(environment.Environment[SealedState, SealedParams]):
    """Each step of a JAX env that is traced tells the running meter. Those of this env tell `meter` instead."""

    _teacher = False  # For one that was pickled without it.

    def __init__(self, env: Any, params: Any, meter: Meter | None, hindsight: bool, teacher: bool) -> None:
        self._inner, self._params, self._meter, self._hindsight, self._teacher = env, params, meter, hindsight, teacher

    @property
    def name(self) -> str:
        return str(self._inner.name)

    @property
    def num_actions(self) -> int:
        return int(self._inner.num_actions)

    @property
    def default_params(self) -> SealedParams:
        return SealedParams(self._params.max_steps_in_episode)

    def action_space(self, params: SealedParams | None = None) -> Any:
        return self._inner.action_space(self._params)

    def observation_space(self, params: SealedParams | None = None) -> Any:
        return self._inner.observation_space(self._params)

    def reset_env(self, key: jax.Array, params: SealedParams) -> tuple[jax.Array, SealedState]:
        with Meter.only(self._meter):
            observation, state = self._inner.reset_env(key, self._whole(params))
        return observation, SealedState(state)

    def step_env(self, key: jax.Array, state: SealedState, action: Any, params: SealedParams) -> tuple[Any, ...]:
        return self._sealed_step(self._inner.step_env, key, state, action, params)

    @functools.partial(jax.jit, static_argnames=("self",))
    def step(self, key: jax.Array, state: SealedState, action: Any, params: SealedParams | None = None) -> Any:
        return self._sealed_step(self._inner.step, key, state, action, params)

    def get_obs(self, state: SealedState, params: SealedParams | None = None, key: Any = None) -> Any:
        return self._inner.get_obs(state._hidden, self._whole(params))

    def is_terminated(self, state: SealedState, params: SealedParams) -> Any:
        return self._inner.is_terminated(state._hidden, self._whole(params))

    def is_truncated(self, state: SealedState, params: SealedParams) -> Any:
        return self._inner.is_truncated(state._hidden, self._whole(params))

    def _sealed_step(self, step: Any, key: jax.Array, state: SealedState, action: Any, params: Any) -> tuple[Any, ...]:
        with Meter.only(self._meter):
            observation, hidden, *outcome, info = step(key, state._hidden, action, self._whole(params))
        shown = {name: value for name, value in info.items() if self._hindsight or name in _ALWAYS_IN_INFO}
        if self._teacher:
            stream = getattr(hidden, "stream", hidden)
            shown |= lesson(self._inner._setup, stream.problem, stream.last.bin, stream.belief, jax.numpy)
        return observation, SealedState(hidden), *outcome, shown

    def _whole(self, params: SealedParams | None) -> Any:
        """The task's own parameters, with the learner's step limit."""
        if params is None:
            return self._params
        return self._params.replace(max_steps_in_episode=params.max_steps_in_episode)
