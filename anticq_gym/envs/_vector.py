"""The native vector env."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Floats
from anticq_gym._support._jit import specialise
from anticq_gym.envs._base import CompiledEnv, as_actions, bad_action, check_options
from anticq_gym.envs._dynamics import seed_generators
from anticq_gym.envs._loops import BAD_ACTION, Workspace
from anticq_gym.envs._observe import Observations
from anticq_gym.envs._setup import RENDER_MODES, Setup, time_limit
from anticq_gym.model._events import make_scratch

_FLOAT32, _INT64, _BOOL = np.dtype(np.float32), np.dtype(np.int64), np.dtype(np.bool_)
MAX_LANES, MAX_OBSERVED = 2**24, 2**27
"""Of all envs together: their streams, and the numbers in their observations. Either takes about 2 GB."""


class DetectionVectorEnv(CompiledEnv, VectorEnv[Observations, Any, Any]):
    """Many `DetectionEnv`s in one compiled loop, equal to a `SyncVectorEnv` of them step for step.

    It takes the arguments of `DetectionEnv`, and `autoreset_mode`: any of Gymnasium's three. With
    `max_episode_steps`, which `gym.make_vec` passes on, each env is truncated as if it were in a `TimeLimit`.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        problem: Any,
        *,
        num_envs: int = 1,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Any,
    ) -> None:
        setup, self._time_limit = Setup.parse(problem, **keywords), time_limit(max_episode_steps)
        width = len(setup.bounds[0])
        self.num_envs = _checks.integer("num_envs", num_envs, 1, min(MAX_LANES // setup.streams, MAX_OBSERVED // width))
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(_checks.choice("autoreset_mode", autoreset_mode, modes))
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self.autoreset_mode = autoreset_mode
        self.single_observation_space = setup.observation_space()
        self.single_action_space = gym.spaces.Discrete(setup.action_count)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._next_step = autoreset_mode is AutoresetMode.NEXT_STEP
        self._same_step = autoreset_mode is AutoresetMode.SAME_STEP
        self._batch, self._shape = (self.num_envs,), (self.num_envs, width)
        self._started, self._elapsed = False, np.zeros(self.num_envs, _INT64)
        self._seeds = np.full(self.num_envs, None)
        self._set_up(setup, self.num_envs, render_mode)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Reset all envs, or those in `options["reset_mask"]`. Env i gets `seed + i`, or `seed[i]`."""
        options = dict(options or {})
        chosen = np.array(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        check_options(options)
        if chosen.dtype != bool or chosen.shape != self._batch:
            raise ValueError(f"reset_mask must be a boolean array of shape {self._batch}")
        if not self._started and not chosen.all():
            raise gym.error.ResetNeeded("the first reset() must reset every env")
        self._seed(seed, chosen)
        self._started = True
        return self._restart(chosen), _masked(self._full_info(), chosen) if self._full else {}

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        if type(actions) is np.ndarray and actions.dtype is _INT64 and actions.shape == self._batch:
            actions = np.ascontiguousarray(actions)
        else:
            actions = as_actions(actions, self._batch, self._options.action_count)
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before the first step")
        count, zeros = self.num_envs, np.zeros
        observations, rewards = zeros(self._shape, _FLOAT32), zeros(count)
        terminated, truncated = zeros(count, _BOOL), zeros(count, _BOOL)
        delays, false_alarms = zeros(self._info_shape, _INT64), zeros(self._info_shape, _BOOL)
        restarting: Any = self._episodes["ended"].copy() if self._time_limit else None
        outputs = observations, rewards, terminated, delays, false_alarms
        endings = self._step(self._packed, self._options, self._state, self._work, actions, outputs)
        if endings == BAD_ACTION:
            raise bad_action(actions, self._options.action_count)
        if endings < 0:
            raise gym.error.ResetNeeded("an episode has ended and autoreset is disabled: reset it first")
        if self._viewers:
            self._update_viewers()
        if self._full:
            info = _masked(self._full_info(), np.ones(count, _BOOL))
        else:
            info = _final_info(delays, false_alarms, terminated) if endings else {}
        if self._time_limit:
            self._elapsed = np.where(restarting, 0, self._elapsed + 1)
            truncated = self._elapsed >= self._time_limit
            self._episodes["ended"] |= truncated
        if self._same_step and (endings or (self._time_limit and truncated.any())):
            observations, info = self._restart_within_step(observations, info, terminated | truncated)
        return observations, rewards, terminated, truncated, info

    def render(self) -> Any:
        frames = self._frames()
        return frames if self._viewers else None

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """A method's result or an attribute for each env, as from a `SyncVectorEnv`."""
        if name == "render":
            frames = self._frames()
            return frames * (self.num_envs // len(frames))
        if name == "get_wrapper_attr":
            return self._of_each(*args, **kwargs)
        if name == "has_wrapper_attr":
            return (args[0] == "problem" or hasattr(self, args[0]),) * self.num_envs
        if name in ("reset", "step"):
            raise ValueError(f"call {name}() on the vector env itself: its envs move together")
        found = self._of_each(name)
        return (found[0](*args, **kwargs),) * self.num_envs if callable(found[0]) else found

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """An attribute of each env."""
        return self.call(name)

    def close_extras(self, **kwargs: Any) -> None:
        for viewer in getattr(self, "_viewers", ()):
            viewer.close()

    def _of_each(self, name: str) -> tuple[Any, ...]:
        """An attribute as each single env would have it."""
        if name == "problem" and getattr(self, "family", None):
            return tuple(self._setup.pool.problems[index] for index in self._lanes["problem"].tolist())
        if name == "np_random_seed":
            return tuple(self._seeds)
        found = getattr(self, f"single_{name}" if name in ("observation_space", "action_space") else name)
        if name == "spec" and found:
            of_vector = ("num_envs", "vectorization_mode", "autoreset_mode", "max_episode_steps")
            kept = {key: value for key, value in found.kwargs.items() if key not in of_vector}
            found = dataclasses.replace(found, kwargs=kept, max_episode_steps=self._time_limit)
        return (found,) * self.num_envs

    def _seed(self, seed: Any, chosen: Flags) -> None:
        if seed is None:
            seeds: Sequence[Any] = [None] * self.num_envs
        elif np.ndim(seed) == 0:
            seed = _checks.integer("seed", seed, 0)
            super().reset(seed=seed)
            seeds = range(seed, seed + self.num_envs)
        elif len(seeds := list(seed)) != self.num_envs:
            raise ValueError(f"expected one seed or {self.num_envs} seeds, got {len(seeds)}")
        if not self._started:
            fresh = self.np_random.integers(2**63, size=self.num_envs).tolist()
            seeds = [spare if given is None else given for given, spare in zip(seeds, fresh, strict=True)]
        seeded = [index for index in np.flatnonzero(chosen).tolist() if seeds[index] is not None]
        seed_generators(self._episodes, seeded, own := [seeds[index] for index in seeded])
        self._seeds[seeded] = own

    def _restart(self, chosen: Flags) -> Observations:
        observations = np.zeros(self._shape, _FLOAT32)
        self._reset(self._packed.problems, self._options, self._state, self._work, chosen, observations)
        if self._time_limit:
            self._elapsed[chosen] = 0
        if self._viewers:
            self._update_viewers(chosen)
        return observations

    def _restart_within_step(self, observations: Observations, info: dict[str, Any], ended: Flags) -> tuple[Any, Any]:
        """Return the new observations, and an info that holds the ended episodes' last observation and info."""
        last = np.full(self.num_envs, None, object)
        for index in np.flatnonzero(ended).tolist():
            last[index] = observations[index]
        if self._full:
            info = _masked({name: values for name, values in info.items() if not name.startswith("_")}, ended)
        final = {"final_obs": last, "_final_obs": ended, "final_info": info, "_final_info": ended.copy()}
        observations = self._restart(ended)
        return observations, final | _masked(self._full_info(), np.ones_like(ended)) if self._full else final

    def _bind(self, kernels: Any) -> None:
        packed, count = self._packed, self.num_envs
        events = make_scratch(packed, self._setup.layout.actions, count)
        queues = (np.zeros(count, np.uint32) for _ in range(3))
        self._work = Workspace(self._setup.pool.contexts, self._next_step, events, np.zeros(count), *queues)
        self._info_shape = self._batch if self._turns is None else self._lanes_by_env().shape
        common = self._options, self._state, self._work
        flags, integers, rows = np.zeros(2, _BOOL), np.zeros(2, _INT64), np.zeros((2, 2), _FLOAT32)
        self._reset = specialise(kernels.reset_many, packed.problems, *common, flags, rows)
        outputs = rows, np.zeros(2), flags, np.zeros(self._info_shape, _INT64), np.zeros(self._info_shape, _BOOL)
        self._step = self._metered(specialise(kernels.step_many, packed, *common, integers, outputs), self._next_step)


def _final_info(delays: Any, false_alarms: Flags, ended: Flags) -> dict[str, Any]:
    return {"delay": delays, "_delay": ended.copy(), "false_alarm": false_alarms, "_false_alarm": ended.copy()}


def _masked(info: dict[str, Any], mask: Flags) -> dict[str, Any]:
    """Gymnasium's form: zeros for the envs that have no info, and beside each key a mask."""
    masked = {}
    for name, values in info.items():
        masked[name], masked[f"_{name}"] = values * (mask if values.ndim == 1 else mask[:, None]), mask.copy()
    return masked
