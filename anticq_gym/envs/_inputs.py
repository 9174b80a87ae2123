"""What `reset` and `step` are given: options, seeds and actions."""

import reprlib
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Integers
from anticq_gym.envs._random import start_streams
from anticq_gym.model._events import Lanes
from anticq_gym.model._nudge import FIRST_NUDGE


def check_options(options: dict[str, Any] | None) -> None:
    if options:
        raise ValueError(f"reset takes no option {next(iter(options))!r}; give parameters to gym.make")


def seed_generators(lanes: Lanes, chosen: Any, seeds: Any) -> None:
    """Start the generator of each chosen record from its seed."""
    words = [seed if type(seed) is int and 0 <= seed < 2**64 else _seed_word(seed) for seed in seeds]
    start_streams(lanes, np.array(chosen, np.int64), np.array(words, np.uint64))


def _seed_word(seed: Any) -> int:
    seed = _checks.integer("seed", seed, 0)
    return seed if seed < 2**64 else int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


def bad_action(actions: Any, count: int) -> ValueError:
    allowed = "0 (continue) or 1 (stop)"
    if count > FIRST_NUDGE:
        nudges = "2 (the nudge)" if count == FIRST_NUDGE + 1 else f"2 to {count - 1} (a nudge)"
        allowed = f"0 (continue), 1 (stop) or {nudges}"
    return ValueError(f"an action must be {allowed}, got {reprlib.repr(actions)}")


def _are_indices(array: Any, count: int) -> bool:
    whole = array.dtype.kind != "f" or (array == np.floor(array)).all()
    return bool(whole and ((array >= 0) & (array < count)).all())


def as_actions(actions: Any, shape: tuple[int, ...], count: int = 2) -> Integers:
    """Return `actions` as integers below `count`, of the given shape, or raise."""
    try:
        array = np.asarray(actions.tolist() if hasattr(actions, "detach") else actions)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf" or not _are_indices(array, count):
        raise bad_action(actions, count)
    if array.shape != shape:
        wanted = f"a batch of actions of shape {shape}" if shape else "a single action"
        raise ValueError(f"expected {wanted}, got shape {array.shape}")
    return array.astype(np.int64, order="C")
