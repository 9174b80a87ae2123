"""Input features for the reference learners.

Saved models name this module and class, so neither may move or change what it computes.
"""

import math

import gymnasium as gym
import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor


class FourierFeatures(BaseFeaturesExtractor):
    """A belief observation, with the sines and cosines of `frequencies` multiples of pi times the belief.

    A small network learns smooth functions first. These let it stop on narrow intervals.
    """

    multiples: torch.Tensor

    def __init__(self, observation_space: gym.spaces.Box, frequencies: list[float]) -> None:
        super().__init__(observation_space, observation_space.shape[0] + 2 * len(frequencies))
        self.register_buffer("multiples", math.pi * torch.tensor(frequencies, dtype=torch.float32))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        angles = observations[:, :1] * self.multiples
        return torch.cat([observations, angles.sin(), angles.cos()], dim=1)
