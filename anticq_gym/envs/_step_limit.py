"""Which step limit a single env keeps.

Only the env can report the delay on a truncated step, pay a terminal reward there, and refuse a step after it. But
`gym.make` gives its limit to a `TimeLimit` wrapper and has no way to tell the env, so the env looks the call up.
"""

import inspect
from typing import Any

import gymnasium as gym

from anticq_gym._support import _checks
from anticq_gym.envs._setup import NO_LIMIT
from anticq_gym.tasks._table import BASIC, HARD, STEP_LIMIT, registered_step_limit


class _Default(int):
    """Tells a limit that nobody gave from the same number given on purpose."""


DEFAULT = _Default(STEP_LIMIT)


def own_limit(given: int | None, problem: Any) -> int | None:
    named = isinstance(problem, str) and problem in (*BASIC, *HARD)
    return (registered_step_limit(problem) if named else STEP_LIMIT) if given is DEFAULT else given


def limit_under_make(given: int | None, problem: Any) -> int | None:
    """The lower of the limit given to the env and that of the `gym.make` call that is building it, if one is."""
    frame, direct = inspect.currentframe(), True
    while frame is not None and frame.f_code is not gym.make.__code__:
        direct &= frame.f_code.co_name in ("limit_under_make", "__init__")
        frame = frame.f_back
    if frame is None or "env_spec" not in frame.f_locals:
        return own_limit(given, problem)
    outer = frame.f_locals["max_episode_steps"]
    outer = frame.f_locals["env_spec"].max_episode_steps if outer is None else outer
    if given is DEFAULT:
        return own_limit(given, problem) if outer is None and not direct else outer
    limits = [limit for limit in (given, outer) if limit not in (None, -1)]
    return min((_checks.integer("max_episode_steps", limit, 1, NO_LIMIT) for limit in limits), default=None)
