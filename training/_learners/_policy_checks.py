"""Checks on what our learners and their policies are given. Users' copies of the learners import them too."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym._support import _checks


def check_numbers(learner: Callable[..., Any], settings: dict[str, Any], **ranges: tuple[Any, ...]) -> None:
    """What `learner` annotates as an `int` is at least 1, and a `float` at least 0, unless `ranges` says otherwise."""
    for name, parameter in inspect.signature(learner).parameters.items():
        if name in settings.keys() - {"seed"}:
            kind, is_set = parameter.annotation, settings[name] is not None
            if kind is int or (is_set and kind == int | None):
                _checks.integer(name, settings[name], *ranges.get(name, (1,)))
            elif kind is float or (is_set and kind == float | None):
                _checks.number(name, settings[name], *ranges.get(name, (0,)))


def check_format(stored: int, newest: int) -> None:
    if stored > newest:
        raise ValueError(f"this policy has format {stored}, and this version reads up to {newest}; upgrade anticq-gym")


def check_observation(observation: np.ndarray, *shape: int) -> None:
    """It must be one observation of this shape, or a batch of them."""
    if shape not in (observation.shape, observation.shape[1:]):
        raise ValueError(
            f"this policy was made for observations of {' by '.join(map(str, shape or [1]))} numbers, got the shape "
            f"{observation.shape}; use it on the task that it was trained on"
        )


def as_batch(observation: Any, episode_start: Any, shape: tuple[int, ...]) -> tuple[Any, Any, tuple[int, ...]]:
    """From one observation or a batch: flat rows, where episodes start, and the shape of the actions."""
    check_observation(observation := np.asarray(observation, np.float32), *shape)
    rows = observation.reshape(-1, np.prod(shape, dtype=int))
    starts = np.broadcast_to(np.asarray(episode_start, bool), len(rows))
    return rows, starts, observation.shape[: observation.ndim - len(shape)]
