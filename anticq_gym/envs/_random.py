"""A random generator for each lane, small enough to live in the lane's record.

This is SplitMix64 (Steele, Lea and Flood 2014) with the generator's key mixed into every output, so two
seeds never give shifted copies of one sequence. NumPy's generators cannot be held in an array, and
passing one to a kernel costs more than a step.
"""

import math
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._jit import inline

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inline
def scramble(bits: Any) -> Any:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def start_streams(lanes: Any, chosen: Any, seeds: Any) -> None:
    """`seeds` is an array of unsigned 64-bit words, on which NumPy wraps around as a kernel does."""
    lanes["key"][chosen] = keys = scramble(seeds + _GOLDEN)
    lanes["counter"][chosen] = scramble(keys + _GOLDEN)


def seed_generators(lanes: Any, chosen: Any, seeds: Any) -> None:
    """Start the generator of each chosen record from its seed."""
    words = [seed if type(seed) is int and 0 <= seed < 2**64 else _seed_word(seed) for seed in seeds]
    start_streams(lanes, np.array(chosen, np.int64), np.array(words, np.uint64))


def _seed_word(seed: Any) -> int:
    seed = _checks.integer("seed", seed, 0)
    return seed if seed < 2**64 else int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


@inline
def _next_word(lane: Any) -> Any:
    lane["counter"] += _GOLDEN
    return scramble(lane["counter"] ^ lane["key"])


@inline
def fork(parent: Any, lane: Any) -> None:
    """Seed a lane's generator from that of another record."""
    lane["key"] = _next_word(parent)
    lane["counter"] = _next_word(parent)


@inline
def uniform(lane: Any) -> float:
    """A draw from [0, 1)."""
    return float(np.int64(_next_word(lane) >> np.uint64(11))) * 2.0**-53


@inline
def normal(lane: Any) -> float:
    return math.sqrt(-2.0 * math.log(1.0 - uniform(lane))) * math.cos(2.0 * math.pi * uniform(lane))
