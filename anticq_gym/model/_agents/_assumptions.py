"""The paper's assumptions A1 to A9, checked on a grid.

The paper numbers the state before the change 2 and the state after it 1, so "increasing in the state"
here means "larger before the change". Its second actions 1 and 2 are our 0 and 1.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._physical import call, rewards_at

if TYPE_CHECKING:
    from anticq_gym.model._problem import Problem

_GRID = np.linspace(0, 1, 65)


def check_assumptions(
    reward: Callable[..., float],
    psi: Callable[[int, float], float] | None,
    firsts: Sequence[Any],
    seconds: int,
    problem: Problem,
    belief: float | None,
) -> dict[str, bool]:
    """Which hold at `belief`, or without one at every belief of the grid."""
    spans = all(isinstance(first, numbers.Real) for first in firsts) and (min(firsts), max(firsts)) == (0, 1)
    grid = _GRID.tolist()
    mixes = [np.array([1 - each, each]) for each in (grid if belief is None else [belief])]
    rewards = np.moveaxis(rewards_at(reward, grid if spans else firsts, seconds, grid), -1, 1)
    slack, mixed = 1e-9 * max(np.abs(rewards).max(), 1e-300), np.array([rewards @ mix for mix in mixes])
    gains = mixed[..., -1] - mixed[..., 0]  # The paper's delta, by belief, first action and physical state.
    binary = seconds == 2
    holds = {
        "A1": spans and binary,
        "A2": spans and (np.diff(mixed, 2, axis=1) >= -slack).all(),
        "A3": binary and (np.diff(gains, axis=2) >= -slack).all(),
        "A4": spans and binary and all(_has_smooth_root(gain) for gain in gains),
        "A5": spans and binary and all(_curvature_condition(gain, slack) for gain in gains),
        "A6": psi is not None,
        "A7": psi is not None and binary and _monotone_anticipation(psi, np.tensordot(mixes, problem._moves, 1)),
        "A8": _ordered_signals(problem),
        "A9": (np.diff(rewards[..., 0] - rewards[..., 1], axis=2) >= -slack).all(),
    }
    return {name: bool(value) for name, value in holds.items()}


def _has_smooth_root(gain: Floats) -> bool:
    """For each inner first action, one physical state makes the second actions tie, and it moves smoothly."""
    positive = gain[1:-1] > 0
    crossings = positive[:, 1:] != positive[:, :-1]
    if (crossings.sum(axis=1) != 1).any():
        return False
    rows, columns = np.nonzero(crossings)
    left, right = gain[1 + rows, columns], gain[1 + rows, columns + 1]
    roots = (columns + left / (left - right)) * _GRID[1]
    # A kink or a jump shows as one second difference far above its neighbours two steps away.
    bends = np.pad(np.abs(np.diff(roots, 2)), 2, mode="reflect")
    return bool((bends[2:-2] <= 10 * np.maximum(bends[:-4], bends[4:]) + 0.05 * _GRID[1]).all())


def _curvature_condition(gain: Floats, slack: float) -> bool:
    by_action, by_state = np.gradient(gain, _GRID, _GRID, edge_order=2)
    twice, cross = np.gradient(by_action, _GRID, _GRID, edge_order=2)
    scale = np.abs(by_action).max() + np.abs(by_state).max()
    return bool((by_action * cross - by_state * twice >= -100 * slack * scale).all())


def _monotone_anticipation(psi: Callable[[int, float], float], moves: Floats) -> bool:
    """`moves` has a matrix for each belief."""
    bins = moves.shape[-1]
    points = (np.arange(64 * bins) + 0.5) / (64 * bins)
    values = np.array([[call("psi", psi, second, point) for point in points.tolist()] for second in (0, 1)])
    steps = np.diff(values[:, None, None] * np.repeat(moves, 64, axis=-1), axis=-1)
    slack = 1e-12 * np.abs(values).max()
    return bool((steps[0] >= -slack).all() and (steps[1] <= slack).all())


def _ordered_signals(problem: Problem) -> bool:
    """Higher signals speak more for the state before the change."""
    if problem.signal_shift is not None:
        return problem.signal_shift <= 0
    products = np.outer(*problem.signal_matrix)
    return bool((np.triu(products - products.T) <= 1e-15).all())
