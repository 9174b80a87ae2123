"""What `reset` and `step` are given: options, seeds and actions."""

import reprlib
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Integers
from anticq_gym.envs._random import start_streams
from anticq_gym.model._events import Lanes


def check_options(options: dict[str, Any] | None) -> None:
    if options:
        raise ValueError(f"reset takes no option {next(iter(options))!r}; give parameters to gym.make")


def seed_streams(lanes: Lanes, chosen: Any, seeds: Any) -> None:
    """Start the random stream of each chosen lane from its seed."""
    words = [seed if type(seed) is int and 0 <= seed < 2**64 else _seed_word(seed) for seed in seeds]
    start_streams(lanes, np.array(chosen, np.int64), np.array(words, np.uint64))


def _seed_word(seed: Any) -> int:
    seed = _checks.integer("seed", seed, 0)
    return seed if seed < 2**64 else int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


def as_actions(actions: Any, shape: tuple[int, ...]) -> Integers:
    """Return `actions` as zeros and ones of the given shape, or raise."""
    try:
        array = np.asarray(actions.tolist() if hasattr(actions, "detach") else actions)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or not ((array == 0) | (array == 1)).all():
        raise ValueError(f"an action must be 0 (continue) or 1 (stop), got {reprlib.repr(actions)}")
    if array.shape != shape:
        wanted = f"a batch of actions of shape {shape}" if shape else "a single action"
        raise ValueError(f"expected {wanted}, got shape {array.shape}")
    return array.astype(np.int64, order="C")
