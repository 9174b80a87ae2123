"""Which step limit an env keeps.

Only the env can report the delay on a truncated step, pay a terminal reward or a refund there, and refuse a step after
it. But `gym.make` gives its limit to a `TimeLimit` wrapper, and has no way to tell the env. What it does do is hand
the env that it made a `spec`. At that moment the env reads the limit from the arguments of the call.

A registered limit is meant for the registered number of streams. A call that asks for another number, and gives no
limit, gets one in proportion.
"""

import ctypes
import inspect
import sys
from types import FrameType
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, load_env_creator

from anticq_gym._support import _checks
from anticq_gym.envs._setup import NO_LIMIT
from anticq_gym.tasks._table import BUILT_IN, MAX_STREAMS, STEP_LIMIT, check_streams, registered_step_limit, streams_of


class _Default(int):
    """Tells a limit that nobody gave from the same number given on purpose."""


DEFAULT = _Default(STEP_LIMIT)


def own_limit(given: int | None, problem: Any, streams: int | None) -> int | None:
    """The limit of an env that is built without `gym.make`."""
    if given is not DEFAULT:
        return given
    single = registered_step_limit(problem) if isinstance(problem, str) and problem in BUILT_IN else STEP_LIMIT
    return single * check_streams(problem, streams)


def limit_for_streams(spec: EnvSpec, streams: int | None) -> int | None:
    """The limit of an env that is made from `spec` with the keyword `streams`, which is None if it was not given."""
    limit = spec.max_episode_steps
    if limit in (None, -1) or streams is None:
        return limit
    if not spec.kwargs:  # `gym.make_vec` empties the spec from which it makes single envs.
        spec = gym.registry.get(spec.id, spec)
        if spec.max_episode_steps != limit:
            return limit
    registered = spec.kwargs.get("streams") or streams_of(spec.kwargs.get("problem"))
    return int(max(limit * _checks.integer("streams", streams, 1, MAX_STREAMS) // registered, 1))


def limit_from_make(spec: EnvSpec, own: int, own_is_default: bool) -> int | None:
    """The limit of an env that is being handed `spec`; None if it is not `gym.make` that hands it over.

    The call's limit replaces a default one. Of two limits that were both given on purpose, the lower holds.
    """
    frame = _calling_frame("make", {"id", "max_episode_steps", "kwargs"})
    if frame is None:
        return None
    arguments = frame.f_locals
    registered = arguments["id"] if isinstance(arguments["id"], EnvSpec) else gym.spec(spec.id)
    limit = arguments["max_episode_steps"]
    if limit is None:
        limit = limit_for_streams(registered, arguments["kwargs"].get("streams"))
        if limit != registered.max_episode_steps:
            _give_limit_to_make(frame, limit)
    if limit is None and not _is_class(registered.entry_point):
        return own  # A user's function built the env, with whatever limit it meant it to have.
    limit = NO_LIMIT if limit in (None, -1) else _checks.integer("max_episode_steps", limit, 1, NO_LIMIT)
    return limit if own_is_default else min(limit, own)


def limit_from_make_vec() -> int | None:
    """The limit of a vector env that `gym.make_vec` is handing its spec; None if the call gave one, or there is none.

    `gym.make_vec` has already passed the registered limit to the env, as if the user had.
    """
    frame = _calling_frame("make_vec", {"id", "env_spec", "kwargs"})
    if frame is None:
        return None
    called, keywords = frame.f_locals["id"], frame.f_locals["kwargs"]
    registered = called if isinstance(called, EnvSpec) else gym.spec(frame.f_locals["env_spec"].id)
    if "streams" not in keywords or "max_episode_steps" in keywords | registered.kwargs:
        return None
    return limit_for_streams(registered, keywords["streams"])


def _give_limit_to_make(frame: FrameType, limit: int | None) -> None:
    """Let `gym.make` go on as if it had been called with this limit, which its `TimeLimit` would otherwise cut short.

    Gymnasium has no public way for an env to set its limit, so this assigns to the argument, as a debugger does.
    """
    frame.f_locals["max_episode_steps"] = limit
    if sys.version_info < (3, 13):  # Until then, `f_locals` is a copy that has to be written back.
        ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(frame), ctypes.c_int(0))


def _is_class(entry_point: Any) -> bool:
    return inspect.isclass(load_env_creator(entry_point) if isinstance(entry_point, str) else entry_point)


def _calling_frame(function: str, variables: set[str]) -> FrameType | None:
    """The frame of the Gymnasium function that is handing an env its spec; None if something else is.

    The frame is found by its own name, since users may have wrapped or replaced the attribute `gym.make`.
    """
    frame = inspect.currentframe()
    while frame is not None and (_module_of(frame).startswith("anticq_gym.") or frame.f_code.co_name == "__setattr__"):
        frame = frame.f_back
    if frame is None or not _module_of(frame).startswith("gymnasium.envs."):
        return None
    while frame is not None and _module_of(frame).startswith("gymnasium."):
        if frame.f_code.co_name == function and variables <= set(frame.f_locals):
            return frame
        frame = frame.f_back
    raise RuntimeError(
        f"anticq-gym cannot read the step limit from gym.{function} in Gymnasium {gym.__version__}. Upgrade "
        "anticq-gym, or build the env yourself: anticq_gym.envs.DetectionEnv(problem, max_episode_steps=...)"
    )


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))
