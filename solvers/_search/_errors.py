"""Candidates for the certificate, good enough to close the bounds."""

import numpy as np

from anticq_gym._support._checks import Flags, Floats
from anticq_gym.solvers._certificate._bounds import Bounds, Certificate
from anticq_gym.solvers._certificate._residual import pass_errors
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._search._iteration import Iteration, chosen

FIRST_PASSES, MORE_PASSES = 8, 1.5
"""Passes before the first certificate, and their growth. A certificate costs about two, and may show that no more are
needed."""
NEARLY_SETTLED = 1.5
"""Once the width is within this factor of the errors alone, and those are too wide, only more cells can help."""
SLOW, SLOW_AFTER = 0.98, 30
"""Passing errors ends when a batch of this many passes leaves this share of the width. Waiting longer seldom pays."""

MARGIN = 1.3
"""A step's cost is shifted by this multiple of its slack. More widens the bounds, and less takes more attempts."""
ATTEMPTS = 4
"""How often the margins are raised to the slack of the shifted value. Each attempt solves the equations once more."""
MARGIN_ACCURACY = 0.03
"""The share of its margin that a step's equation may be off by. Less takes more iterations."""
MOST_MARGIN = 0.5
"""In delay costs. With a whole one, waiting after the change would be free, and the value would have no limit."""
GRADE = 1.02
"""A margin is graded only if it is short by more than this factor. Nearer 1, grading takes longer."""


def sweep_errors(
    bellman: Bellman, below: Certificate, above: Certificate, tolerance: float, budget: float
) -> tuple[Bounds, int]:
    """Build errors up from 0, by passing them through the equation again and again. Return the bounds, and the work.

    The errors never quite get there, but soon fall short by little, and by nearly as much in all cells. That is the
    residual that the certificate charges. `below` gives the lower bound and `above` the upper; they may be the same.
    """
    gaps = below.lookahead.gaps
    if above is not below:
        gaps = np.stack([gaps[..., BELOW], above.lookahead.gaps[..., ABOVE]], axis=-1)
    errors, bounds, passes, work = np.zeros_like(bellman.stopping), Bounds(), FIRST_PASSES, 0
    while True:
        for _ in range(passes):
            pass_errors(bellman.chain, bellman.falling, gaps, errors, errors)
        last, bounds = bounds.width, bounds.meet(below.bounds(errors))
        if above is not below:
            bounds = bounds.meet(above.bounds(errors))
        work += 2 * (passes + 2) * bellman.size
        least = above.at_start - below.at_start + float((bellman.start.T @ errors).sum())
        hopeless = least > tolerance and bounds.width < NEARLY_SETTLED * least
        if bounds.width <= tolerance or hopeless or work >= budget:
            return bounds, work
        if passes > SLOW_AFTER and bounds.width > SLOW * last:
            return bounds, work
        passes = int(MORE_PASSES * passes)


def enclose(
    iteration: Iteration, values: Floats, certificate: Certificate, tolerance: float, budget: float
) -> tuple[Bounds, int]:
    """For long episodes: find one value that all but lies below the truth, and one above. Return as `sweep_errors`.

    A belief can take thousands of steps to creep through a cell. One error for the whole cell cannot tell that it ever
    leaves, and would grow without end. So each of the two values solves the equation with every step made cheaper, or
    dearer, by a margin that covers its slack. Errors then only mend the few cells where the margin fell short.
    """
    creeping = _creeping(iteration.bellman)
    below, above = (_shifted(iteration, values, certificate, side, creeping, tolerance) for side in (BELOW, ABOVE))
    bounds, work = sweep_errors(iteration.bellman, below, above, tolerance, budget)
    return bounds, work + 2 * ATTEMPTS * 4 * iteration.bellman.size


def _shifted(
    iteration: Iteration, values: Floats, certificate: Certificate, side: int, creeping: Flags, tolerance: float
) -> Certificate:
    bellman, equations = iteration.bellman, iteration.equations
    assert equations
    least = iteration.allowed_residuals(values, tolerance)
    margins, values = np.zeros(creeping.shape), values.copy()
    # The certificate's upper bound takes one action on the whole of a cell.
    choices = np.repeat(certificate.lookahead.costs.sum(axis=-1).argmin(axis=0)[:, None], 2, axis=1)
    for _ in range(ATTEMPTS):
        needed = certificate.lookahead.slack[:-1, :, side]
        margins = _graded(np.maximum(margins, MARGIN * needed + least[:, 1]), creeping)
        margins = np.minimum(margins, MOST_MARGIN * bellman.prices.delay)
        allowed = np.repeat(np.maximum(MARGIN_ACCURACY * margins.min(axis=0), 0.3 * least[:, 1])[:, None], 2, axis=1)
        if side == ABOVE:
            equations.follow(choices)
            paid = np.concatenate([bellman.running + margins[:, :, None], bellman.stopping[None]])
            values = equations.solve(chosen(paid, choices), values, allowed)
        else:
            iteration.iterate_policies(bellman.running - margins[:, :, None], bellman.stopping, values, allowed)
        certificate = Certificate(bellman, values)
    return certificate


def _creeping(bellman: Bellman) -> Flags:
    """By way and cell: whether a step more likely than not stays in the cell, from somewhere in it."""
    chain, shape = bellman.chain, bellman.running.shape[:2]
    links, rows = chain.first[-1], np.repeat(np.arange(len(chain.loose)), np.diff(chain.first))
    stays = (chain.target[:links, 0] <= rows % shape[1]) & (rows % shape[1] <= chain.target[:links, 1])
    return np.bincount(rows, stays * chain.chance[:links].max(axis=1), len(chain.loose)).reshape(shape) > 0.5


def _graded(margins: Floats, creeping: Flags) -> Floats:
    """Raise margins until none in a creeping cell is under the mean of its own and the next cell's.

    A margin tilts the value on its cell, and the last steps through the cell before it land on that tilt.
    """
    own, graded, creeps = margins.ravel(), margins.flatten(), creeping.ravel()
    cells = np.flatnonzero(creeps[:-1])
    while len(cells):
        needed = 0.5 * (own[cells] + graded[cells + 1])
        raised = needed > GRADE * graded[cells]
        graded[cells[raised]] = needed[raised]
        cells = cells[raised & (cells > 0)] - 1
        cells = cells[creeps[cells]]
    return graded.reshape(margins.shape)
