"""A batch of envs like the user's: one native vector env where that is all there is, or copies of a wrapped env."""

import functools
import random
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._support._checks import Flags, Integers
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._streams import TURNS
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._nudge import STOP
from anticq_gym.model._packing import with_hazard

_GENERATORS = {"Generator": np.random.default_rng, "RandomState": np.random.RandomState, "Random": random.Random}
_AS_BYTES = np.dtype((np.void, LANE.itemsize))
"""NumPy copies records field by field, which is far slower than copying their bytes."""


class Batch:
    """Envs that restart only when told to.

    Attributes:
        lanes: The records of each env's streams in turn. They hold the hidden state and the belief, whatever the
            wrappers show.
    """

    def __init__(self, parts: EnvParts, seeds: list[int], blind: bool = False) -> None:
        """With `blind`, the wrappers cannot see the change in rewards or infos."""
        self._env: Any
        self._wrappers, self._streams = parts.wrappers, parts.setup.streams
        self._first_lanes = np.arange(len(seeds)) * self._streams
        if parts.wrappers is None:
            keywords = parts.setup.replace(info="final").keywords()
            self._env = DetectionVectorEnv(num_envs=len(seeds), autoreset_mode="Disabled", **keywords)
            self.lanes: Lanes = self._env._lanes
            self._turns, self._innermost = self._env._turns, [self._env]
        else:
            generator = np.random.default_rng(seeds[0])
            copies = [_wrapped_copy(parts, generator, blind) for _ in seeds]
            self._env = gym.vector.SyncVectorEnv([lambda env=env: env for env in copies], autoreset_mode="Disabled")
            self._env._add_info = lambda infos, info, index: infos  # Nothing reads them, and gathering them is slow.
            self._innermost = [env.unwrapped for env in copies]
            self.lanes = np.zeros(len(seeds) * self._streams, LANE)
            self._turns = np.zeros(len(seeds), TURNS) if self._streams > 1 else None
            for index, (env, own) in enumerate(zip(self._innermost, np.split(self.lanes, len(seeds)), strict=True)):
                env._adopt(own, None if self._turns is None else self._turns[index : index + 1])
        self._episodes = self.lanes if self._turns is None else self._turns
        self._env.reset(seed=seeds)

    def hold_the_hidden_state(self) -> None:
        """From here on the change never comes by itself, though the agents expect it as before."""
        for env in self._innermost:
            env._packed = with_hazard(env._packed, 0.0)

    def restart(self, chosen: Flags) -> Any:
        """Start a new episode in the chosen lanes, and return the observations of all."""
        if isinstance(self._env, DetectionVectorEnv):
            return self._env._restart(chosen)
        observations, _ = self._env.reset(options={"reset_mask": chosen.copy()})
        self._require(self._episodes["steps"][chosen] == 0)
        return observations

    def step(self, actions: Any) -> tuple[Any, Flags]:
        """Return the observations, and where an episode has ended."""
        steps_before = self._episodes["steps"].copy()
        observations, _, terminated, truncated, _ = self._env.step(actions)
        ends = terminated | truncated
        if self._wrappers:
            moved, ended = self._episodes["steps"] - steps_before, self._episodes["ended"]
            self._require(((moved == 1) | ((moved == 0) & ended)) & (ends | ~ended))
        return observations, ends

    def shown(self) -> Integers:
        """Which stream each env shows."""
        return np.zeros_like(self._first_lanes) if self._turns is None else self._turns["shown"].copy()

    def records(self, streams: Integers) -> Lanes:
        """A copy of the record of one stream in each env."""
        return self.lanes.view(_AS_BYTES).take(self._first_lanes + streams).view(LANE)

    def records_of(self, envs: Flags) -> Lanes:
        """A copy of the records of all streams in these envs."""
        return self.lanes.view(_AS_BYTES).reshape(len(envs), -1)[envs].ravel().view(LANE)

    def _require(self, in_step: Flags) -> None:
        """Each step of the wrappers must be one step of the env, and each of their episodes one of its episodes."""
        if self._wrappers and not in_step.all():
            raise ValueError(
                "cannot score through a wrapper that skips steps or hides the end of an episode: "
                f"one of {', '.join(self._wrappers.names)}"
            )


def spaces_of(parts: EnvParts) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The spaces of the observations, before any vector wrapper, and of the actions."""
    if parts.wrappers is None:
        return parts.setup.observation_space(), gym.spaces.Discrete(parts.setup.action_count)
    env = _wrapped_copy(parts, np.random.default_rng(0), blind=False)
    return env.observation_space, env.action_space


def _wrapped_copy(parts: EnvParts, seeds: np.random.Generator, blind: bool) -> gym.Env[Any, Any]:
    """A copy of the user's wrappers around a new env. Their random generators are seeded from `seeds`."""
    assert parts.wrappers is not None
    inner = DetectionEnv(**parts.setup.keywords())
    # Wrappers that shared a generator share its replacement.
    generator = functools.cache(lambda kind, number: _GENERATORS[kind](int(seeds.integers(2**32))))
    copy = parts.wrappers.around(_Blindfold(inner) if blind else inner, generator)
    innermost: Any = copy.unwrapped
    innermost._setup, innermost._viewer, innermost.render_mode = parts.setup, None, None
    return copy


class _Blindfold(gym.Wrapper[Any, Any, Any, Any]):
    """Makes rewards and infos read, until the end of the episode, as if the change never came."""

    env: DetectionEnv

    def reset(self, **keywords: Any) -> Any:
        observation, info = self.env.reset(**keywords)
        return observation, self._without_the_change(info)

    def step(self, action: Any) -> Any:
        had_changed = bool(self.env._lanes["changed"][self.env._shown.item()])
        observation, reward, terminated, truncated, info = self.env.step(action)
        if not (terminated or truncated):
            info = self._without_the_change(info)
            if had_changed and action != STOP and self.env._setup.reward == "realized":
                reward += self.env.problem.delay_cost
        return observation, reward, terminated, truncated, info

    def _without_the_change(self, info: dict[str, Any]) -> dict[str, Any]:
        return {name: np.zeros_like(each) if name in ("changed", "delay") else each for name, each in info.items()}

    def __getattr__(self, name: str) -> Any:
        return getattr(self.env, name)
