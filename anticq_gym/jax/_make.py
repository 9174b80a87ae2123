"""From an ID, a problem or a family to a gymnax env."""

import importlib
from typing import Any

import gymnasium as gym

from anticq_gym._support import _checks
from anticq_gym.envs._setup import Setup
from anticq_gym.jax._env import DetectionEnv
from anticq_gym.jax._state import Params
from anticq_gym.model._packing import PrivateGaussian, PublicGaussian, TwoStage
from anticq_gym.tasks._table import as_task, fair_step_limit
from anticq_gym.tasks._tiers import SHORT_NAMES, env_id_of

_DEFAULTS: dict[str, Any] = {
    "observation": "belief",
    "reward": "expected",
    "info": "final",
    "split": None,
    "num_problems": None,
}
_UNSUPPORTED = {
    TwoStage: "two-stage agents",
    PrivateGaussian: "private Gaussian signals",
    PublicGaussian: "a public Gaussian signal",
}


def make(task: Any, **keywords: Any) -> tuple[DetectionEnv, Params]:
    """Return a gymnax env and its parameters.

    Args:
        task: An ID such as "anticq/Whisper1Memory-v1", a `Problem`, a `Family` or the path of a problem file. It must
            have finite signals, and one-stage agents or populations of them.
        **keywords: Those of `gym.make`, such as `observation`, `reward`, `max_episode_steps` or `change_rate`.
    """
    if keywords.pop("render_mode", None) is not None:
        raise ValueError("the JAX env does not render; watch a policy in the env that gym.make gives")
    keywords.pop("disable_env_checker", None)
    name, registered = _registration(task)
    if keywords.get("max_episode_steps") is None:
        keywords["max_episode_steps"] = registered["max_episode_steps"]
    changes = _DEFAULTS | registered | keywords
    given = {key: changes.pop(key) for key in _DEFAULTS}
    setup = Setup.parse(changes.pop("problem"), changes.pop("max_episode_steps"), changes, **given)
    if setup.layout.kind in _UNSUPPORTED:
        raise ValueError(
            f"{name} has {_UNSUPPORTED[setup.layout.kind]}, which the JAX env does not support. It takes finite "
            "signals (a signal_matrix) with one-stage agents or populations; use gym.make for this problem"
        )
    env = DetectionEnv(setup, name)
    return env, env.default_params


def _registration(task: Any) -> tuple[str, dict[str, Any]]:
    """A name for the task, and the keywords with which it is registered, or would be."""
    if not isinstance(task, str) or task.lower().endswith(".toml"):
        found = as_task(task)
        return f"this {type(found).__name__}", {"problem": found, "max_episode_steps": fair_step_limit(found)}
    module, _, env_id = task.rpartition(":")
    if module:
        importlib.import_module(module)
    ours = [key for key, spec in gym.registry.items() if str(spec.entry_point).startswith("anticq_gym")]
    spec = gym.spec(env_id_of(env_id) if env_id in SHORT_NAMES else _checks.choice("env ID", env_id, ours))
    return spec.id, {"max_episode_steps": spec.max_episode_steps, **spec.kwargs}
