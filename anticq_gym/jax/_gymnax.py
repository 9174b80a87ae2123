"""What we need of the installed gymnax."""

import importlib.metadata
from typing import Any

from gymnax import wrappers
from gymnax.environments.environment import Environment


def prepare_gymnax() -> None:
    if not hasattr(Environment, "is_truncated"):
        installed = importlib.metadata.version("gymnax")
        raise ImportError(
            f"this needs gymnax 1.1 or later, whose step returns six values, and {installed} is installed. "
            'Run: pip install "gymnax>=1.1". Its LegacyStepAPIWrapper serves code that expects five'
        )
    # gymnax's wrappers forward every unknown attribute to the env inside. A half-made copy has no env yet, so asking
    # it for `__setstate__` recurses without end. rejax and gymnax's own adapters copy the env that they are given.
    for wrapper in (wrappers.purerl.GymnaxWrapper, wrappers.LegacyStepAPIWrapper):
        if not hasattr(wrapper, "__setstate__"):
            wrapper.__setstate__ = _set_state


def _set_state(wrapper: Any, state: dict[str, Any]) -> None:
    vars(wrapper).update(state)
