"""What vector wrappers do to a batch of observations on its way to a policy.

A vector wrapper is made for its own number of envs, so it cannot be copied around another batch. Each one that is
honoured is rebuilt here as a *layer*. Saved models name these classes and their fields.
"""

from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from anticq_gym._support._checks import Flags

NO_CLIP = 1e30
"""For a normaliser that does not clip. It is finite, since JSON has no infinity."""


class Stack(NamedTuple):
    """The last frames side by side, oldest first and zeros before the start, as in `VecFrameStack`."""

    frames: int

    def shape(self, given: tuple[int, ...]) -> tuple[int, ...]:
        return (*given[:-1], given[-1] * self.frames)

    def apply(self, observations: Any, starts: Flags, last: Any) -> Any:
        """`last` is what this layer returned a step ago, or None."""
        size = observations.shape[-1]
        older = np.zeros(self.shape(observations.shape), observations.dtype)[..., size:]
        if last is not None:
            older[~starts] = last[~starts, ..., size:]
        return np.concatenate([older, observations], axis=-1)


class Normalise(NamedTuple):
    """Scaling by running statistics, which are held as they stand."""

    mean: Any
    variance: Any
    clip: float
    epsilon: float

    @classmethod
    def of(cls, wrapper: Any) -> "Normalise":
        if isinstance(wrapper.obs_rms, dict):
            raise ValueError("cannot score through a normaliser of Dict observations; flatten them first")
        statistics, clip = wrapper.obs_rms, float(getattr(wrapper, "clip_obs", NO_CLIP))
        return cls(statistics.mean.tolist(), statistics.var.tolist(), clip, float(wrapper.epsilon))

    def shape(self, given: tuple[int, ...]) -> tuple[int, ...]:
        return np.shape(self.mean)

    def apply(self, observations: Any, starts: Flags, last: Any) -> Any:
        scaled = (observations - np.array(self.mean)) / np.sqrt(np.array(self.variance) + self.epsilon)
        return np.clip(scaled, -self.clip, self.clip).astype(np.float32)


Layers = tuple[Stack | Normalise, ...]


def shape_after(layers: Layers, space: gym.Space[Any]) -> tuple[int, ...] | None:
    """The shape of an observation from `space` once it has passed the layers; None if they do not fit it."""
    shape = space.shape
    for layer in layers:
        if not shape or (isinstance(layer, Normalise) and layer.shape(shape) != shape):
            return None
        shape = layer.shape(shape)
    return shape
