"""Play real episodes in many lanes at once, so that each is a fair draw of what the policy does alone.

Whether an episode counts is decided before it starts, and one that counts is played to its end. Keeping the first
episodes to *end* would favour short ones.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import concatenate, create_empty_array
from numpy.typing import NDArray

from anticq_gym._support._checks import Flags, Integers
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._dynamics import start_streams
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._setup import Setup
from anticq_gym.envs._streams import TURNS
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._nudge import STOP
from anticq_gym.model._packing import with_hazard
from anticq_gym.solvers._scoring._actor import Actor, wrapped_copy

MAX_SEED = 2**46
"""The largest `seed` that a user may give."""
UNCOUNTED = -1
"""In place of an episode's number, where a lane only plays on to keep the batch whole."""
SEEDS_AT_ONCE = 4096
"""How many seeds are tried at a time, in the search for those that draw each problem of a family."""


class Step(NamedTuple):
    """One step of all lanes.

    Attributes:
        observations: What the policy was given, before any vector wrapper.
        starts: Where this is the first step of an episode.
        actions: What the policy returned, before any wrapper.
        streams: Which stream each lane showed.
        before: The records of those streams before the step.
        after: The same after it.
        ends: Where this is the last step of an episode.
        last: The records of all streams of the episodes that end here, lane after lane.
        episodes: The number of each lane's episode, in the order in which they start, or `UNCOUNTED`.
    """

    observations: Any
    starts: Flags
    actions: Any
    streams: Integers
    before: Lanes
    after: Lanes
    ends: Flags
    last: Lanes
    episodes: Integers


def scoring_seeds(seed: int, lanes: int) -> list[int]:
    """Seeds beyond any that a learner is given, with none shared between two values of `seed`."""
    return [2**63 + seed * 2**16 + lane for lane in range(lanes)]


def play(
    actor: Actor,
    parts: EnvParts,
    lanes: int,
    seed: int,
    episodes: int | None = None,
    *,
    blind: bool = False,
    changed: bool | None = None,
) -> Iterator[Step]:
    """Step until `episodes` have been played whole, or without end. A lane starts its next episode at once.

    A policy that cannot clear its state in single lanes plays in rounds: all lanes start together without a state,
    and only the first episode of each counts. Given `episodes`, the problems of a family take turns.

    Args:
        blind: Hide the change from the wrappers.
        changed: Hold the hidden state at this, whatever the agents expect.
    """
    batch = Batch(parts, scoring_seeds(seed, lanes), blind)
    if changed is not None:
        batch.hold_the_hidden_state()
    seeds = _seeds_in_turn(parts.setup, episodes, seed) if episodes and parts.setup.family else None
    numbers, begun = np.full(lanes, UNCOUNTED), 0
    starts, new_round = np.ones(lanes, bool), True
    while True:
        if new_round:
            actor.forget()
        if starts.any():
            if not actor.needs_rounds:
                counted = np.flatnonzero(starts)[: None if episodes is None else episodes - begun]
                numbers[counted], begun = begun + np.arange(len(counted)), begun + len(counted)
                if seeds is not None:
                    start_streams(batch.lanes, counted, seeds[numbers[counted]])
            observations = batch.restart(starts)
        if changed is not None:
            batch.lanes["changed"] = changed
        streams = batch.shown()
        before, actions = batch.records(streams), actor(observations, starts)
        following, ends = batch.step(actions)
        after, last = batch.records(streams), batch.records_of(ends)
        yield Step(observations, starts, actions, streams, before, after, ends, last, numbers)
        observations, numbers = following, np.where(ends, UNCOUNTED, numbers)
        all_over = numbers.max() == UNCOUNTED
        if all_over and begun == episodes:
            return
        new_round = all_over and actor.needs_rounds
        starts = ends | new_round


def _seeds_in_turn(setup: Setup, episodes: int, seed: int) -> NDArray[np.uint64]:
    """A seed for each episode, such that the env draws the problems of its family in their order, over and over."""
    problems, random = len(setup.pool.problems), np.random.default_rng(scoring_seeds(seed, 1))
    turns = math.ceil(episodes / problems)
    batch, every_lane = Batch(EnvParts(setup), scoring_seeds(seed, SEEDS_AT_ONCE)), np.ones(SEEDS_AT_ONCE, bool)
    tried, drawn, counts = [], [], np.zeros(problems, np.int64)
    while counts.min() < turns:
        tried.append(random.integers(2**63, 2**64, SEEDS_AT_ONCE, np.uint64))
        start_streams(batch.lanes, every_lane, tried[-1])
        batch.restart(every_lane)
        drawn.append(batch.lanes["problem"].copy())
        counts += np.bincount(drawn[-1], minlength=problems)
    by_problem = np.concatenate(tried)[np.argsort(np.concatenate(drawn), kind="stable")]
    return by_problem.take(np.add.outer(np.arange(turns), counts.cumsum() - counts).ravel())


class Batch:
    """Envs that restart only when told to.

    Attributes:
        lanes: The records of each env's streams in turn. They hold the hidden state and the belief, whatever the
            wrappers show.
    """

    def __init__(self, parts: EnvParts, seeds: list[int], blind: bool = False) -> None:
        """With `blind`, the wrappers cannot see the change in rewards or infos."""
        self._wrappers, self._streams = parts.wrappers, parts.setup.streams
        self._first_lanes = np.arange(len(seeds)) * self._streams
        self._envs: list[Any]
        if parts.wrappers is None:
            keywords = parts.setup.replace(info="final").keywords()
            native = DetectionVectorEnv(num_envs=len(seeds), autoreset_mode="Disabled", **keywords)
            native.reset(seed=seeds)
            self._envs, self.lanes, self._turns = [native], native._lanes, native._turns
        else:
            generator = np.random.default_rng(seeds[0])
            self._envs = [wrapped_copy(parts, generator, _Blindfold if blind else None) for _ in seeds]
            self.lanes = np.zeros(len(seeds) * self._streams, LANE)
            self._turns = np.zeros(len(seeds), TURNS) if self._streams > 1 else None
            for index, (env, own) in enumerate(zip(self._envs, np.split(self.lanes, len(seeds)), strict=True)):
                env.unwrapped._adopt(own, None if self._turns is None else self._turns[index : index + 1])
            self._observations = [env.reset(seed=seed)[0] for env, seed in zip(self._envs, seeds, strict=True)]
        self._episodes = self.lanes if self._turns is None else self._turns

    def hold_the_hidden_state(self) -> None:
        """From here on the change never comes by itself, though the agents expect it as before."""
        for env in self._envs:
            env.unwrapped._packed = with_hazard(env.unwrapped._packed, 0.0)

    def restart(self, chosen: Flags) -> Any:
        """Start a new episode in the chosen lanes, and return the observations of all."""
        if not self._wrappers:
            return self._envs[0]._restart(chosen)
        for index in np.flatnonzero(chosen):
            self._observations[index], _ = self._envs[index].reset()
        return self._gathered(in_step=self._episodes["steps"][chosen] == 0)

    def step(self, actions: Any) -> tuple[Any, Flags]:
        """Return the observations, and where an episode has ended."""
        if not self._wrappers:
            observations, _, terminated, truncated, _ = self._envs[0].step(actions)
            return observations, terminated | truncated
        steps_before, ends = self._episodes["steps"].copy(), np.zeros(len(self._envs), bool)
        for index, (env, action) in enumerate(zip(self._envs, actions, strict=True)):
            self._observations[index], _, terminated, truncated, _ = env.step(action)
            ends[index] = terminated or truncated
        moved, ended = self._episodes["steps"] - steps_before, self._episodes["ended"]
        return self._gathered(in_step=((moved == 1) | ((moved == 0) & ended)) & (ends | ~ended)), ends

    def shown(self) -> Integers:
        """Which stream each env shows."""
        return np.zeros_like(self._first_lanes) if self._turns is None else self._turns["shown"].copy()

    def records(self, streams: Integers) -> Lanes:
        """A copy of the record of one stream in each env."""
        return self.lanes.take(self._first_lanes + streams)

    def records_of(self, envs: Flags) -> Lanes:
        """A copy of the records of all streams in these envs."""
        return self.lanes.reshape(len(envs), -1).compress(envs, axis=0).ravel()

    def _gathered(self, in_step: Flags) -> Any:
        """The wrapped envs' observations as a batch, if each step and episode of the wrappers was one of the env's."""
        if self._wrappers and not in_step.all():
            raise ValueError(
                "cannot score through a wrapper that skips steps or hides the end of an episode: "
                f"one of {', '.join(self._wrappers.names)}"
            )
        space = self._envs[0].observation_space
        return concatenate(space, self._observations, create_empty_array(space, len(self._envs)))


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
