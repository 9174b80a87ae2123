"""From an ID, a problem or a family to a gymnax env."""

import copyreg
from typing import Any

from gymnax import wrappers
from gymnax.environments.environment import Environment

from anticq_gym.envs._finding._find_task import find_keywords
from anticq_gym.envs._setup import Setup, time_limit
from anticq_gym.jax._env import DetectionEnv
from anticq_gym.jax._state import Params
from anticq_gym.jax._streams import StreamsEnv
from anticq_gym.tasks._registry import find_spec


def make(task: Any, **keywords: Any) -> tuple[DetectionEnv, Params]:
    """Return a gymnax env and its parameters.

    Args:
        task: Any registered ID, such as "anticq/Whisper1Memory-v1", a `Problem`, a `Family` or the path of a problem
            file.
        **keywords: Those of `gym.make`, such as `observation`, `reward`, `streams`, `step_limit` or `change_rate`.
            `max_episode_steps` sets `params.max_steps_in_episode`.

    Raises:
        ValueError: For what `gym.make` refuses, for a `render_mode`, and for a change rate below 1e-5 unless
            `jax_enable_x64` is on.
        ImportError: If gymnax is older than 1.1.
    """
    if not hasattr(Environment, "is_truncated"):
        raise ImportError('this needs gymnax 1.1 or later, whose step returns six values: pip install "gymnax>=1.1"')
    for name in ("LegacyStepAPIWrapper", "LogWrapper", "FlattenObservationWrapper", "StickyActionWrapper"):
        copyreg.pickle(getattr(wrappers, name), lambda wrapper: (_rebuilt, (type(wrapper), vars(wrapper))))
    if keywords.pop("render_mode", None) is not None:
        raise ValueError("the JAX env does not render; watch a policy in the env that gym.make gives")
    keywords.pop("disable_env_checker", None)
    name, registered = find_keywords(task)
    keywords = registered | keywords
    limit, setup = time_limit(keywords.pop("max_episode_steps", None)), Setup.parse(**keywords)
    is_registered = isinstance(task, str) and ".toml" not in task.lower()
    env_class = StreamsEnv if setup.streams > 1 else DetectionEnv
    env = env_class(setup, find_spec(task).id if is_registered else name, limit)
    return env, env.default_params


def _rebuilt(wrapper_class: Any, attributes: dict[str, Any]) -> Any:
    """rejax copies its env. Copied in the usual way, a gymnax wrapper recurses, looking for the env that it lacks."""
    wrapper = object.__new__(wrapper_class)
    vars(wrapper).update(attributes)
    return wrapper
