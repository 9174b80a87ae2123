"""A batch of envs like the user's: one native vector env where that is all there is, or copies of a wrapped env."""

import functools
import random
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._support._checks import Flags
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._packing import with_hazard

_GENERATORS = {"Generator": np.random.default_rng, "RandomState": np.random.RandomState, "Random": random.Random}


class Batch:
    """Envs that restart only when told to.

    Attributes:
        lanes: Their records, which hold the hidden state and the belief whatever the wrappers show.
    """

    def __init__(self, parts: EnvParts, seeds: list[int], blind: bool = False) -> None:
        """With `blind`, the wrappers cannot see the change in rewards or infos."""
        self._env: Any
        if parts.wrappers is None:
            keywords = parts.setup.replace(info="final").keywords()
            self._env = DetectionVectorEnv(num_envs=len(seeds), autoreset_mode="Disabled", **keywords)
            self.lanes: Lanes = self._env._lanes
            self._innermost = [self._env]
        else:
            self.lanes = np.zeros(len(seeds), LANE)
            copies = _wrapped_copies(parts, self.lanes, seeds[0], blind)
            self._env = gym.vector.SyncVectorEnv([lambda env=env: env for env in copies], autoreset_mode="Disabled")
            self._env._add_info = lambda infos, info, index: infos  # Nothing reads them, and gathering them is slow.
            self._innermost = [env.unwrapped for env in copies]
        self._env.reset(seed=seeds)

    def hold_the_hidden_state(self) -> None:
        """From here on the change never comes by itself, though the agents expect it as before."""
        for env in self._innermost:
            env._packed = with_hazard(env._packed, 0.0)

    def restart(self, chosen: Flags) -> Any:
        """Start a new episode in the chosen lanes, and return the observations of all."""
        if isinstance(self._env, DetectionVectorEnv):
            return self._env._restart(chosen)
        return self._env.reset(options={"reset_mask": chosen.copy()})[0]

    def step(self, actions: Any) -> tuple[Any, Flags]:
        """Return the observations, and where an episode has ended."""
        observations, _, terminated, truncated, _ = self._env.step(actions)
        return observations, terminated | truncated

    def snapshot(self) -> Lanes:
        return self.lanes.view(np.uint8).copy().view(LANE)  # NumPy would copy the records field by field.


def spaces_of(parts: EnvParts) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The spaces of the observations, before any vector wrapper, and of the actions."""
    if parts.wrappers is None:
        return parts.setup.observation_space(), gym.spaces.Discrete(parts.setup.action_count)
    (env,) = _wrapped_copies(parts, np.zeros(1, LANE), seed=0, blind=False)
    return env.observation_space, env.action_space


def _wrapped_copies(parts: EnvParts, lanes: Lanes, seed: int, blind: bool) -> list[gym.Env[Any, Any]]:
    """One copy of the user's wrappers for each lane, around an env that keeps its episode in that lane."""
    assert parts.wrappers is not None
    seeds, copies = np.random.default_rng(seed), []
    for lane in range(len(lanes)):
        inner = DetectionEnv(**parts.setup.keywords())
        # Wrappers that shared a generator share its replacement, within one copy.
        generator = functools.cache(lambda kind, number: _GENERATORS[kind](int(seeds.integers(2**32))))
        copies.append(parts.wrappers.around(_Blindfold(inner) if blind else inner, generator))
        innermost: Any = copies[-1].unwrapped
        innermost._viewer, innermost.render_mode = None, None
        if parts.wrappers.holds_env:
            innermost._setup = parts.setup
        innermost._adopt(lanes[lane : lane + 1], None)
    return copies


class _Blindfold(gym.Wrapper[Any, Any, Any, Any]):
    """Makes rewards and infos read, until the end of the episode, as if the change never came."""

    env: DetectionEnv

    def reset(self, **keywords: Any) -> Any:
        observation, info = self.env.reset(**keywords)
        return observation, self._without_the_change(info)

    def step(self, action: Any) -> Any:
        had_changed = bool(self.env._lanes["changed"][0])
        observation, reward, terminated, truncated, info = self.env.step(action)
        if not (terminated or truncated):
            info = self._without_the_change(info)
            if had_changed and self.env._setup.reward == "realized":
                reward += self.env.problem.delay_cost
        return observation, reward, terminated, truncated, info

    def _without_the_change(self, info: dict[str, Any]) -> dict[str, Any]:
        return {**info, "changed": np.False_, "delay": np.int64(0)} if info else info

    def __getattr__(self, name: str) -> Any:
        return getattr(self.env, name)
