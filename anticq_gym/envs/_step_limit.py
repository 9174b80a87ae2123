"""Which step limit a single env keeps.

Only the env can report the delay on a truncated step, pay a terminal reward or a refund there, and refuse a step after
it. But `gym.make` gives its limit to a `TimeLimit` wrapper, and has no way to tell the env. What it does do is hand
the env that it made a `spec`. At that moment the env reads the limit from the arguments of the call.
"""

import inspect
from types import FrameType
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from anticq_gym._support import _checks
from anticq_gym.envs._setup import NO_LIMIT
from anticq_gym.tasks._table import BUILT_IN, STEP_LIMIT, registered_step_limit


class _Default(int):
    """Tells a limit that nobody gave from the same number given on purpose."""


DEFAULT = _Default(STEP_LIMIT)


def own_limit(given: int | None, problem: Any) -> int | None:
    """The limit of an env that is built without `gym.make`."""
    if given is not DEFAULT:
        return given
    return registered_step_limit(problem) if isinstance(problem, str) and problem in BUILT_IN else STEP_LIMIT


def limit_from_make(spec: EnvSpec, own: int, own_is_default: bool) -> int | None:
    """The limit of an env that is being handed `spec`; None if it is not `gym.make` that hands it over.

    The call's limit replaces a default one. Of two limits that were both given on purpose, the lower holds.
    """
    arguments = _arguments_of_make(inspect.currentframe())
    if arguments is None:
        return None
    registered = arguments["id"] if isinstance(arguments["id"], EnvSpec) else gym.spec(spec.id)
    limit = arguments["max_episode_steps"]
    if limit is None:
        limit = registered.max_episode_steps
    if limit is None and not _is_class(registered.entry_point):
        return own  # A user's function built the env, with whatever limit it meant it to have.
    limit = NO_LIMIT if limit in (None, -1) else _checks.integer("max_episode_steps", limit, 1, NO_LIMIT)
    return limit if own_is_default else min(limit, own)


def _is_class(entry_point: Any) -> bool:
    return inspect.isclass(load_env_creator(entry_point) if isinstance(entry_point, str) else entry_point)


def _arguments_of_make(frame: FrameType | None) -> dict[str, Any] | None:
    """The frame is found by its own name, since users may have wrapped or replaced the attribute `gym.make`."""
    while frame is not None and (_module_of(frame).startswith("anticq_gym.") or frame.f_code.co_name == "__setattr__"):
        frame = frame.f_back
    if frame is None or not _module_of(frame).startswith("gymnasium.envs."):
        return None
    while frame is not None and _module_of(frame).startswith("gymnasium."):
        if frame.f_code.co_name == "make" and {"id", "max_episode_steps"} <= set(frame.f_locals):
            return frame.f_locals
        frame = frame.f_back
    raise RuntimeError(
        f"anticq-gym cannot read the step limit from gym.make in Gymnasium {gym.__version__}. Upgrade anticq-gym, or "
        "build the env without gym.make: anticq_gym.envs.DetectionEnv(problem, max_episode_steps=...)"
    )


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))
