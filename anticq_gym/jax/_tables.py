"""The agents' responses as tables over the predicted log-odds.

The numba envs divide the public belief into regions, whose edges move with the change rate. Here that rate is traced.
But an agent's private log-odds are the predicted public log-odds plus what its signal says, so over the predicted
log-odds the regions are the same at every rate.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit

from anticq_gym._support._checks import Floats
from anticq_gym.envs._setup import Setup
from anticq_gym.model._filter import posterior, predict
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import regions_of_bin, signals_of

CERTAIN = 1e30
"""The log-odds of a belief of 1. Unlike infinity, it can be added to its opposite without giving NaN."""
DRAWS = 2**31
"""A draw is an integer below this. Chances are rounded to its inverse, so an impossible event is never drawn."""
_ROUNDS_TO_ONE = 53 * math.log(2)
"""From these log-odds on, a float64 belief is 1."""
_TIE = 16 * float(np.finfo(np.float32).eps)
"""Log-odds that are this close, relative to their size, may come out in either order in float32."""


class Tables(NamedTuple):
    """A cut is the first draw that gives the next outcome, so the outcome of a draw is how many cuts it reaches."""

    edges: Floats
    """By problem, way and bin: the predicted log-odds at which each region after the first begins."""
    action_cuts: NDArray[np.uint32]
    """By problem, way, bin, region and hidden state."""
    action_evidence: Floats
    """By problem, way, bin, region and action: the log of how much likelier the action is after the change."""
    bin_cuts: NDArray[np.uint32]
    """By problem, bin and hidden state."""
    bin_evidence: Floats
    """By problem, bin and next bin."""
    initial_beliefs: Floats
    """By problem; negative for a uniform draw."""
    initial_log_odds: Floats
    initial_bins: NDArray[np.int32]
    blank_observations: NDArray[np.float32]
    """By problem: zeros, followed by its context."""


def make_tables(setup: Setup) -> Tables:
    problems, layout = setup.pool.problems, setup.layout
    regions = {
        (index, way, bin): _regions(each, bin)
        for index, problem in enumerate(problems)
        for way, each in enumerate(problem._ways)
        for bin in range(layout.bins)
    }
    shape, most = (len(problems), layout.ways, layout.bins), max(len(starts) for starts, _ in regions.values())
    edges, chances = np.full((*shape, most - 1), np.inf), np.zeros((*shape, most, 2, layout.actions))
    for place, (starts, responses) in regions.items():
        edges[place][: len(starts) - 1] = starts[1:]
        for region, by_signal in enumerate(responses):
            for _, action, before, after in by_signal:
                chances[place][region, :, action] = before, after
    moves = np.array([problem._moves for problem in problems]).swapaxes(1, 2)
    beliefs = np.array([-1.0 if isinstance(each.initial_belief, str) else each.initial_belief for each in problems])
    contexts = setup.pool.contexts
    return Tables(
        edges=edges,
        action_cuts=_cuts(chances),
        action_evidence=_evidence(chances),
        bin_cuts=_cuts(moves),
        bin_evidence=_evidence(moves),
        initial_beliefs=beliefs,
        initial_log_odds=np.clip(logit(np.maximum(beliefs, 0)), -CERTAIN, CERTAIN),
        initial_bins=np.array([problem.initial_bin for problem in problems], np.int32),
        blank_observations=np.pad(contexts, ((0, 0), (len(setup.bounds[0]) - contexts.shape[1], 0))),
    )


def _regions(problem: Problem, bin: int) -> tuple[list[float], list[Any]]:
    return regions_of_bin(signals_of(problem), bin, functools.partial(_reached, problem), lowest=-CERTAIN)


def _reached(problem: Problem, ratio: float, switch_points: Sequence[float]) -> list[float]:
    """The predicted log-odds from which a signal of this likelihood ratio carries the agent to each switch point."""
    if ratio in (0, math.inf):
        return [CERTAIN if ratio else -CERTAIN] * len(switch_points)
    edges = [min(logit(point), _ROUNDS_TO_ONE) + math.log(ratio) for point in switch_points]
    # With round numbers, an agent can land exactly on its switch point from a belief that episodes start at or return
    # to. Which side rounding takes would change the task, so such an edge is moved to where the numba env has it.
    for belief in {0.0, 0.0 if isinstance(problem.initial_belief, str) else problem.initial_belief}:
        predicted = predict(belief, problem.change_rate)
        start = logit(predicted)
        margin = _TIE * max(1.0, abs(start))
        for index, point in enumerate(switch_points):
            if predicted < 1 and abs(edges[index] - start) < margin:
                edges[index] = start - margin if posterior(predicted, ratio) >= point else start + margin
    return edges


def _cuts(chances: Floats) -> NDArray[np.uint32]:
    sums = chances.cumsum(axis=-1)
    totals = np.where(sums[..., -1:] > 0, sums[..., -1:], 1)  # A region that only pads the table has no chances.
    return np.round(sums[..., :-1] / totals * DRAWS).astype(np.uint32)


def _evidence(chances: Floats) -> Floats:
    """`chances` ends with the axes of the hidden state and the outcome. Proof outweighs any log-odds."""
    before, after = chances[..., 0, :], chances[..., 1, :]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num(np.log(after) - np.log(before), nan=0, posinf=2 * CERTAIN, neginf=-2 * CERTAIN)
