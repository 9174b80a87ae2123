"""The native vector env."""

import reprlib
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from anticq_gym._tasks import STEP_LIMIT
from anticq_gym.envs._base import CompiledEnv
from anticq_gym.envs._dynamics import LANE
from anticq_gym.envs._loops import BAD_ACTION, make_scratch, reset_many, step_many
from anticq_gym.envs._observe import Observations
from anticq_gym.envs._setup import (
    RENDER_MODES,
    Setup,
    as_actions,
    check_options,
    seed_streams,
)
from anticq_gym.model import _checks
from anticq_gym.model._checks import Flags, Floats
from anticq_gym.model._jit import specialise

_FLOAT32, _INT64, _BOOL = np.dtype(np.float32), np.dtype(np.int64), np.dtype(np.bool_)


class DetectionVectorEnv(CompiledEnv, VectorEnv[Observations, Any, Any]):
    """Many `DetectionEnv`s in one compiled loop, equal to a `SyncVectorEnv` of them step for step.

    It takes the arguments of `DetectionEnv`, and `autoreset_mode`: any of Gymnasium's three.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        problem: Any,
        *,
        num_envs: int = 1,
        observation: str = "belief",
        reward: str = "expected",
        max_episode_steps: int | None = STEP_LIMIT,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **changes: Any,
    ) -> None:
        self._setup = Setup.parse(problem, observation, reward, max_episode_steps, changes)
        self.num_envs = _checks.integer("num_envs", num_envs, 1, 2**24)
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(_checks.choice("autoreset_mode", autoreset_mode, modes))
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self.render_mode = render_mode
        self.single_observation_space = self._setup.observation_space()
        self.single_action_space = gym.spaces.Discrete(2)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._viewers = self._make_viewers(render_mode, self.num_envs)
        self._next_step = autoreset_mode is AutoresetMode.NEXT_STEP
        self._same_step = autoreset_mode is AutoresetMode.SAME_STEP
        self._batch = (self.num_envs,)
        self._shape = (self.num_envs, self.single_observation_space.shape[0])
        self._lanes = np.zeros(self.num_envs, LANE)
        self._started = False
        self._bind()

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
        return self._restart(chosen), {}

    def step(self, actions: Any) -> tuple[Observations, Floats, Flags, Flags, dict[str, Any]]:
        if type(actions) is np.ndarray and actions.dtype is _INT64 and actions.shape == self._batch:
            actions = np.ascontiguousarray(actions)
        else:
            actions = as_actions(actions, self._batch)
        if not self._started:
            raise gym.error.ResetNeeded("call reset() before the first step")
        count, zeros = self.num_envs, np.zeros
        observations, rewards, delays = zeros(self._shape, _FLOAT32), zeros(count), zeros(count, _INT64)
        terminated, truncated = zeros(count, _BOOL), zeros(count, _BOOL)
        false_alarms, ended = zeros(count, _BOOL), zeros(count, _BOOL)
        endings = self._step(
            self._tables, self._options, self._lanes, self._scratch, self._next_step, actions,
            observations, rewards, terminated, truncated, delays, false_alarms, ended,
        )  # fmt: skip
        if endings == BAD_ACTION:
            raise ValueError(f"an action must be 0 (continue) or 1 (stop), got {reprlib.repr(actions)}")
        if endings < 0:
            raise gym.error.ResetNeeded("an episode has ended and autoreset is disabled: reset it first")
        if self._viewers:
            for viewer, lane, stopped in zip(self._viewers, self._lanes, terminated, strict=False):
                viewer.record(lane, bool(stopped))
        if not endings:
            return observations, rewards, terminated, truncated, {}
        info = {"delay": delays, "_delay": ended, "false_alarm": false_alarms, "_false_alarm": ended.copy()}
        if not self._same_step:
            return observations, rewards, terminated, truncated, info
        last = np.full(count, None, object)
        for index in np.flatnonzero(ended).tolist():
            last[index] = observations[index]
        final = {"final_obs": last, "_final_obs": ended.copy(), "final_info": info, "_final_info": ended.copy()}
        return self._restart(ended), rewards, terminated, truncated, final

    def render(self) -> Any:
        if not self._viewers:
            gym.logger.warn("render() needs a render_mode, as in gym.make_vec(..., render_mode='ansi')")
            return None
        return tuple(viewer.render() for viewer in self._viewers)

    def close_extras(self, **kwargs: Any) -> None:
        for viewer in getattr(self, "_viewers", ()):
            viewer.close()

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
        seed_streams(self._lanes, seeded, [seeds[index] for index in seeded])

    def _restart(self, chosen: Flags) -> Observations:
        observations = np.zeros(self._shape, _FLOAT32)
        self._reset(self._tables, self._options, self._lanes, self._scratch, chosen, observations)
        for viewer, lane, restarted in zip(self._viewers, self._lanes, chosen, strict=False):
            if restarted:
                viewer.begin(lane)
        return observations

    def _bind(self) -> None:
        self._tables, self._options = self._setup.tables, self._setup.options
        self._scratch = make_scratch(self._tables, self.num_envs)
        common = (self._tables, self._options, self._lanes, self._scratch)
        flags, integers, rows = np.zeros(2, _BOOL), np.zeros(2, _INT64), np.zeros((2, 2), _FLOAT32)
        self._reset = specialise(reset_many, *common, flags, rows)
        outputs = (rows, np.zeros(2), flags, flags, integers, flags, flags)
        self._step = specialise(step_many, *common, True, integers, *outputs)
