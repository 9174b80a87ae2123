"""One way to call any policy."""

import reprlib
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym.envs._setup import as_actions
from anticq_gym.model._checks import Flags, Integers


class Actor:
    """Plays a batch of episodes with a function of the observations, or an object with SB3's `predict`."""

    def __init__(self, policy: Any, space: gym.Space[Any], deterministic: bool) -> None:
        if not hasattr(policy, "predict") and not callable(policy):
            raise ValueError(
                "a policy must be a function of a batch of observations or have a predict method, "
                f"got {reprlib.repr(policy)}"
            )
        self._policy, self._deterministic = policy, deterministic
        self._frames = _frames(getattr(policy, "observation_space", space), space)
        self.forget()

    @property
    def remembers(self) -> bool:
        """Whether the last call left any state behind."""
        return self._state is not None or self._frames > 1

    def forget(self) -> None:
        self._state: Any = None
        self._stack: Any = None

    def __call__(self, observations: Any, starts: Flags) -> Integers:
        """Return the actions. `starts` marks the lanes in which a new episode has just begun."""
        count = len(starts)
        if self._frames > 1:
            observations = self._stacked(observations, starts)
        if hasattr(self._policy, "predict"):
            actions, self._state = self._policy.predict(
                observations, state=self._state, episode_start=starts, deterministic=self._deterministic
            )
        else:
            actions = self._policy(observations)
        try:
            return as_actions(actions, (count,))
        except ValueError as error:
            raise ValueError(f"the policy, given a batch of {count} observations: {error}") from None

    def _stacked(self, observations: Any, starts: Flags) -> Any:
        """The last frames side by side, oldest first and zeros before the start, as in `VecFrameStack`."""
        count, size = observations.shape
        older = np.zeros((count, size * (self._frames - 1)), np.float32)
        if self._stack is not None:
            older[~starts] = self._stack[~starts, size:]
        self._stack = np.concatenate([older, observations], axis=1)
        return self._stack


def _frames(trained_on: Any, given: Any) -> int:
    """How many of the env's observations make one of the policy's."""
    if trained_on == given:
        return 1
    if isinstance(trained_on, gym.spaces.Box) and isinstance(given, gym.spaces.Box) and len(given.shape) == 1:
        frames = trained_on.low.size // given.low.size
        # VecFrameStack repeats the bounds in another order than the frames, hence the sorting.
        same = np.array_equal(np.sort(trained_on.low), np.sort(np.tile(given.low, frames)))
        if same and frames > 1:
            return frames
    raise ValueError(f"the policy was made for observations in {trained_on}, but this env's are in {given}")
