"""Real episodes, in many lanes: of the native env where that is all there is, or of copies of a wrapped one."""

import functools
import random
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from anticq_gym._support._checks import Flags
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._packing import with_hazard
from anticq_gym.solvers._scoring._call_policy import Actor
from anticq_gym.solvers._scoring._read_env import EnvParts

_GENERATORS = {"Generator": np.random.default_rng, "RandomState": np.random.RandomState, "Random": random.Random}


def scoring_seeds(seed: int, lanes: int) -> list[int]:
    """Seeds beyond any that a learner is given, with none shared between two values of `seed`."""
    return [2**63 + seed * 2**16 + lane for lane in range(lanes)]


class Step(NamedTuple):
    observations: Any
    starts: Flags
    actions: Any
    before: Lanes
    after: Lanes
    ends: Flags


class _Blindfold(gym.Wrapper[Any, Any, Any, Any]):
    """Makes rewards and infos read, until the end, as if the change never came."""

    def reset(self, **keywords: Any) -> Any:
        observation, info = self.env.reset(**keywords)
        return observation, self._blank(info)

    def step(self, action: Any) -> Any:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if not (terminated or truncated):
            reward, info = 0.0 if self.env._setup.reward == "realized" else reward, self._blank(info)  # type: ignore[attr-defined]
        return observation, reward, terminated, truncated, info

    def _blank(self, info: dict[str, Any]) -> dict[str, Any]:
        return {**info, "changed": np.False_, "delay": np.int64(0)} if info else info

    def __getattr__(self, name: str) -> Any:
        return getattr(self.env, name)


def _copies(parts: EnvParts, lanes: Lanes, seed: int, blind: bool = False) -> list[gym.Env[Any, Any]]:
    assert parts.wrappers is not None
    seeds, copies = np.random.default_rng(seed), []
    for lane in range(len(lanes)):
        inner = DetectionEnv(**parts.setup.keywords())
        generator = functools.cache(lambda kind, number: _GENERATORS[kind](int(seeds.integers(2**32))))
        copies.append(parts.wrappers.around(_Blindfold(inner) if blind else inner, generator))
        own: Any = copies[-1].unwrapped
        own._lanes, own._viewer, own.render_mode = lanes[lane : lane + 1], None, None
        if parts.wrappers.holds_env:
            own._setup = parts.setup
            own._bind()
    return copies


def spaces_of(parts: EnvParts) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """Of the observations, before any vector wrapper, and of the actions."""
    if parts.wrappers is None:
        return parts.setup.observation_space(), gym.spaces.Discrete(2)
    (env,) = _copies(parts, np.zeros(1, LANE), 0)
    return env.observation_space, env.action_space


def play(
    actor: Actor, parts: EnvParts, count: int, seed: int, blind: bool = False, held: bool | None = None
) -> Iterator[Step]:
    """Step without end. A lane whose episode ends starts the next at once.

    `blind` hides the change from wrappers. `held` fixes the hidden state, whatever the agents expect.
    """
    env: Any
    if parts.wrappers is None:
        env = DetectionVectorEnv(
            num_envs=count, autoreset_mode="Disabled", **parts.setup.replace(info="final").keywords()
        )
        lanes, restart = env._lanes, env._restart
    else:
        lanes = np.zeros(count, LANE)
        copies = [functools.partial(lambda env: env, env) for env in _copies(parts, lanes, seed, blind)]
        env = gym.vector.SyncVectorEnv(copies, autoreset_mode="Disabled")
        env._add_info = lambda infos, info, index: infos  # Nothing reads them, and gathering them is slow.

        def restart(ends: Flags) -> Any:
            return env.reset(options={"reset_mask": ends.copy()})[0]

    for each in [env] if parts.wrappers is None else [copy.unwrapped for copy in env.envs]:
        each._packed = each._packed if held is None else with_hazard(each._packed, 0.0)
    observations, starts = env.reset(seed=scoring_seeds(seed, count))[0], np.ones(count, bool)
    actor.forget()
    while True:
        if held is not None:
            lanes["changed"] = held
        before, actions = _snapshot(lanes), actor(observations, starts)
        following, _, terminated, truncated, _ = env.step(actions)
        step = Step(observations, starts, actions, before, _snapshot(lanes), terminated | truncated)
        if parts.wrappers:
            _check_step(step, parts.wrappers.names)
        yield step
        observations, starts = restart(step.ends) if step.ends.any() else following, step.ends


def _snapshot(lanes: Lanes) -> Lanes:
    return lanes.view(np.uint8).copy().view(LANE)  # NumPy would copy the records field by field.


def _check_step(step: Step, names: tuple[str, ...]) -> None:
    moved, ended = step.after["steps"] - step.before["steps"], step.after["ended"]
    if (
        ((moved != 1) & ~((moved == 0) & ended)).any()
        or (ended & ~step.ends).any()
        or step.before["steps"][step.starts].any()
    ):
        raise ValueError(
            f"cannot score through a wrapper that skips steps or hides the end of an episode: one of {', '.join(names)}"
        )
