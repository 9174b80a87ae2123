"""The native vector env as a Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.envs._base import check_options, one_info
from anticq_gym.envs._setup import OWN_KEYWORDS
from anticq_gym.tasks._registry import find_spec

_NOT_TRUNCATED: dict[str, Any] = {"TimeLimit.truncated": False}


def _by_env(values: np.ndarray) -> list[Any]:
    """A Python number for each env, or with several streams an array."""
    return values.tolist() if values.ndim == 1 else list(values)


class SB3VecEnv(VecEnv):
    """Many envs for Stable-Baselines3, in one compiled loop. They share their attributes and methods.

    It equals a `DummyVecEnv` of `gym.make(env_id, **kwargs)` step for step.

    Args:
        env_id: An ID, or a short name such as "Betting".
        num_envs: How many envs step together.
        **kwargs: The keywords of `gym.make`.
    """

    def __init__(self, env_id: str, num_envs: int = 1, **kwargs: Any) -> None:
        spec = find_spec(env_id) if isinstance(env_id, str) else env_id
        self._attach(gym.make_vec(spec, num_envs, "vector_entry_point", autoreset_mode="Disabled", **kwargs))

    @classmethod
    def _around(cls, env: DetectionVectorEnv) -> "SB3VecEnv":
        adapter = cls.__new__(cls)
        adapter._attach(env)
        return adapter

    def _attach(self, env: Any) -> None:
        self._vector_env: DetectionVectorEnv = env
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata = {key: env.metadata[key] for key in ("render_modes", "render_fps")}

    def reset(self) -> np.ndarray:
        for options in self._options:
            check_options(options)
        observations, info = self._vector_env.reset(seed=self._seeds)
        if self._vector_env._full:
            self.reset_infos = self._split(info)
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        env = self._vector_env
        observations, rewards, terminated, truncated, info = env.step(self._actions)
        dones = terminated | truncated
        if env._full:
            infos = [{**own, **_NOT_TRUNCATED} for own in self._split(info)]
        else:
            infos = [_NOT_TRUNCATED.copy() for _ in range(self.num_envs)]
        ended = np.flatnonzero(dones)
        if len(ended):
            # The keys that start with an underscore are Gymnasium's masks. An open task's info has no key at all.
            stopped = np.flatnonzero(terminated)
            for key in () if env._full else (key for key in info if not key.startswith("_")):
                for index, value in zip(stopped.tolist(), _by_env(info[key][stopped]), strict=True):
                    infos[index][key] = value
            for index, last, has_stopped in zip(
                ended.tolist(), observations[ended], terminated[ended].tolist(), strict=True
            ):
                infos[index]["TimeLimit.truncated"], infos[index]["terminal_observation"] = not has_stopped, last
            observations = env._restart(dones)
            if env._full:
                fresh = self._split(env._full_info())
                for index in ended.tolist():
                    self.reset_infos[index] = fresh[index]
        return observations, rewards.astype(np.float32), dones, infos

    def _split(self, info: dict[str, Any]) -> list[dict[str, Any]]:
        info = {key: values for key, values in info.items() if not key.startswith("_")}
        return [one_info(info, index) for index in range(self.num_envs)]

    def close(self) -> None:
        self._vector_env.close()

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self._vector_env.render() if self.render_mode == "rgb_array" else [None] * self.num_envs

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        found = self._vector_env._of_each(attr_name)
        return [found[index] for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        self._require_all(indices)
        setup = self._vector_env._setup
        if attr_name in (*setup.pool.problems[0]._keywords({}), *OWN_KEYWORDS, "max_episode_steps"):
            raise ValueError(f"{attr_name} is fixed when the env is made; make a new SB3VecEnv with {attr_name}=...")
        setattr(self._vector_env, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        if method_name not in ("render", "get_wrapper_attr", "has_wrapper_attr"):
            self._require_all(indices)
        results = self._vector_env.call(method_name, *method_args, **method_kwargs)
        return [results[index] for index in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _require_all(self, indices: VecEnvIndices) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError("the envs share their attributes and methods, so indices must cover all of them")
