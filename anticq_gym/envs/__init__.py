"""The Gymnasium envs behind `gym.make` and `gym.make_vec`."""

from anticq_gym.envs._env import DetectionEnv
from anticq_gym.envs._vector import DetectionVectorEnv

__all__ = ["DetectionEnv", "DetectionVectorEnv"]
