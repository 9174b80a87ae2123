"""Continuous things as tables: users' functions of the physical state, and Gaussian signals cut into levels."""

import heapq
import itertools
import math
import numbers
import reprlib
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import MAX_MAGNITUDE, Floats
from anticq_gym.model._limits import MAX_ACTIONS, MAX_BINS

MAX_SEGMENTS = 256
LINEARITY = 1e-4
"""How closely a reward is followed, as a share of its range."""

_nodes, _weights = np.polynomial.legendre.leggauss(5)
GAUSS_NODES, GAUSS_WEIGHTS = (_nodes + 1) / 2, _weights / 2
_REAL = float | int | numbers.Real  # The first two are for speed.
_CHECKED = np.linspace(1e-9, 1 - 1e-9, 17)
_FITTED = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


def call(name: str, function: Callable[..., Any], *arguments: Any, for_action: bool = False) -> float:
    """Call a user's function, and name it and its arguments if it fails, or returns no finite number or no action."""
    try:
        value = function(*arguments)
    except Exception as error:
        raise ValueError(f"{name}({', '.join(map(repr, arguments))}) raised {error!r}") from error
    if type(value) is not float and isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    if isinstance(value, _REAL) and (value in range(MAX_ACTIONS) if for_action else abs(float(value)) <= MAX_MAGNITUDE):
        return float(value)
    number = f"a finite number, within the limit of ±{MAX_MAGNITUDE:g}"
    wanted = f"an integer from 0 to {MAX_ACTIONS - 1}" if for_action else number
    raise ValueError(f"{name}({', '.join(map(repr, arguments))}) must return {wanted}, got {reprlib.repr(value)}")


def bin_kernel(density: Callable[[float, float, int], float], bins: int) -> Floats:
    """Turn `density(new, previous, changed)` on [0, 1] into `bin_matrices` with `bins` equal bins.

    The density is averaged over each pair of bins, and need not be normalised.
    """
    bins = _checks.integer("bins", bins, 1, MAX_BINS)
    points = ((np.arange(bins)[:, None] + GAUSS_NODES) / bins).ravel().tolist()
    values = np.array(
        [[[call("density", density, new, old, state) for new in points] for old in points] for state in (0, 1)]
    )
    if (values < 0).any():
        raise ValueError(f"density must not be negative, got {values.min():g}")
    rows = values.reshape(2, bins, 5, bins, 5) @ GAUSS_WEIGHTS
    totals = rows.sum(axis=-1, keepdims=True)
    if (totals == 0).any():
        raise ValueError("density is zero for every new state from some previous state")
    return np.einsum("sinj,n->sij", rows / totals, GAUSS_WEIGHTS)


def rewards_at(reward: Callable[..., float], firsts: Sequence[Any], seconds: int, points: Sequence[float]) -> Floats:
    """A two-stage agent's rewards, by first action, second action, hidden state and point of the physical state."""
    cases = itertools.product(firsts, range(seconds), (0, 1), points)
    values = [call("reward", reward, first, second, point, state) for first, second, state, point in cases]
    return np.reshape(values, (len(firsts), seconds, 2, len(points)))


def tabulate_rewards(
    reward: Callable[..., float], firsts: Sequence[Any], seconds: int, bins: int
) -> tuple[Floats, Floats]:
    """Return knots, and rewards[first][segment][second][state] at both ends of each segment.

    The segment that is furthest from linear is halved first. Each is fitted at its two Gauss points,
    which keeps its mean, and lets the reward jump at a knot.
    """

    def fit(start: float, end: float) -> tuple[float, float, float, Floats]:
        values = rewards_at(reward, firsts, seconds, (start + (end - start) * np.append(_FITTED, _CHECKED)).tolist())
        slope = (values[..., 1:2] - values[..., :1]) / (_FITTED[1] - _FITTED[0])
        line = values[..., :1] + slope * (np.array([0, 1, *_CHECKED]) - _FITTED[0])
        error = np.abs(line[..., 2:] - values[..., 2:]).max() if end - start > 1e-6 else 0.0
        return -error, start, end, line[..., :2]

    heap = [fit(bin / bins, (bin + 1) / bins) for bin in range(bins)]
    heapq.heapify(heap)
    every = np.array([segment[3] for segment in heap])
    allowed = LINEARITY * max(np.ptp(every), -heap[0][0]) + 1e-13 * np.abs(every).max()
    while -heap[0][0] > allowed:
        if len(heap) >= MAX_SEGMENTS:
            raise ValueError(
                f"reward varies too fast in the physical state, near {heap[0][1]:.4g}, "
                f"to be followed by {MAX_SEGMENTS} linear segments"
            )
        _, start, end, _ = heapq.heappop(heap)
        heapq.heappush(heap, fit(start, (start + end) / 2))
        heapq.heappush(heap, fit((start + end) / 2, end))
    heap.sort(key=lambda segment: segment[1])
    return np.array([*(segment[1] for segment in heap), 1.0]), np.stack([segment[3] for segment in heap], axis=1)


def gaussian_levels(shift: float, levels: int) -> Floats:
    """The signal matrix of N(0, 1) against N(shift, 1), cut at evenly spaced points.

    The levels span from three standard deviations below the lower mean to three above the higher,
    and the outer two take the tails as well.
    """
    cuts = np.linspace(min(0, shift) - 3, max(0, shift) + 3, levels + 1)[1:-1]
    below = [[0, *(NormalDist(mean).cdf(cut) for cut in cuts), 1] for mean in (0.0, shift)]
    return np.diff(below, axis=1)
