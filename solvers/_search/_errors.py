"""Candidates for the certificate, good enough to close the bounds."""

from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats
from anticq_gym.solvers._certificate._bounds import Bounds, Certificate
from anticq_gym.solvers._certificate._residual import pass_errors
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._search._iteration import Iteration

PASSES, MORE_PASSES = 8, 1.5
"""Passes of the errors before the first certificate, and their growth after each. More waste passes on bounds that have
closed already, and fewer waste certificates."""
NEARLY_SETTLED = 1.3
"""Once the width is within this factor of the candidate's own, and that is too wide, only more cells can help. Nearer
1, the widest bounds get a little narrower and take longer."""
SLOW, SLOW_AFTER = 0.98, 30
"""Passing errors ends when a batch of this many passes leaves this share of the width. Waiting longer seldom pays."""
PASS_WORK, CERTIFICATE_WORK = 2, 4
"""What a pass of the errors and a certificate cost, in passes over the chain."""

ATTEMPTS, PASSES_PER_ATTEMPT = 8, 12
"""For long episodes: how often the margins are raised, and the passes in between. More of either narrow the bounds on
the hardest problems, which then take longer."""
OVERSHOOT = 1.15
"""Margins rise by this multiple of the shortfall. More widens the bounds, and less takes more attempts."""
MARGIN_ACCURACY, LEAST_ACCURACY = 0.03, 0.3
"""A step's equation may be off by this share of its margin, or of the least margin. Less takes more iterations, and
more leaves a residual."""
GRADE = 1.02
"""A margin is graded only if it is short by more than this factor. Nearer 1, grading takes longer."""


class Closing(NamedTuple):
    bounds: Bounds
    work: int


def sweep_errors(bellman: Bellman, certificate: Certificate, tolerance: float, budget: float) -> Closing:
    """Build errors up from 0, by passing them through the equation again and again.

    They never quite get there, but soon fall short by little, and by nearly as much in all cells. That is the residual
    that the certificate charges.
    """
    errors, bounds, passes, work = np.zeros_like(bellman.stopping), Bounds(), PASSES, 0
    while True:
        for _ in range(passes):
            pass_errors(bellman.chain, bellman.falling, certificate.lookahead.gaps, errors, errors)
        last, bounds = bounds.width, bounds.meet(certificate.bounds(errors))
        work += (PASS_WORK * passes + CERTIFICATE_WORK) * bellman.size
        stalled = passes > SLOW_AFTER and not bounds.width < SLOW * last
        if _settled(bounds.width, _at_start(bellman, errors), tolerance) or stalled or work >= budget:
            return Closing(bounds, work)
        passes = int(MORE_PASSES * passes)


def _at_start(bellman: Bellman, errors: Floats) -> float:
    """The width that these errors alone make."""
    return float((bellman.start.T @ errors).sum())


def _settled(width: float, own_width: float, tolerance: float) -> bool:
    return width <= tolerance or (tolerance < own_width and width < NEARLY_SETTLED * own_width)


def enclose(iteration: Iteration, values: Floats, certificate: Certificate, tolerance: float) -> Closing:
    """For long episodes, in which errors would take thousands of passes to build up.

    After a few passes they grow steadily, by a shortfall in each cell. Its sum over an episode is what the linear
    equations find quickly. So two more values are solved for, with each step made cheaper, or dearer, by a margin that
    covers the shortfall. One all but lies below the truth and one above, and the errors need only mend the rest.
    """
    bellman, creeping = iteration.bellman, _creeping(iteration.bellman)
    least = iteration.allowed_residuals(values, tolerance)
    margins = np.tile(least[:, 1], (2, len(bellman.running), 1))
    # The certificate's upper bound takes one action on the whole of a cell.
    actions = np.repeat(certificate.lookahead.costs.sum(axis=-1).argmin(axis=0)[:, None], 2, axis=1)
    cheaper, dearer, below, above = values.copy(), values, certificate, certificate
    errors, needed, bounds, work = np.zeros_like(values), np.empty_like(values), Bounds(), 0
    for attempts_left in reversed(range(ATTEMPTS)):
        gaps = np.stack([below.lookahead.gaps[..., BELOW], above.lookahead.gaps[..., ABOVE]], axis=-1)
        for _ in range(PASSES_PER_ATTEMPT):
            pass_errors(bellman.chain, bellman.falling, gaps, errors, errors)
        bounds = bounds.meet(below.bounds(errors)).meet(above.bounds(errors))
        work += (PASS_WORK * PASSES_PER_ATTEMPT + 2 * CERTIFICATE_WORK) * bellman.size
        own_width = above.at_start - below.at_start + _at_start(bellman, errors)
        if _settled(bounds.width, own_width, tolerance) or not attempts_left:
            break
        pass_errors(bellman.chain, bellman.falling, gaps, errors, needed)
        for side in (BELOW, ABOVE):
            margins[side] = _graded(margins[side] + OVERSHOOT * np.maximum(needed - errors, 0)[:, side], creeping)
        allowed = np.maximum(MARGIN_ACCURACY * margins.min(axis=1)[..., None], LEAST_ACCURACY * least)
        running = bellman.running - margins[BELOW, ..., None]
        iteration.iterate_policies(running, bellman.stopping, cheaper, allowed[BELOW], least)
        paid = np.concatenate([bellman.running + margins[ABOVE, ..., None], bellman.stopping[None]])
        dearer = iteration.value_of(actions, paid, dearer, allowed[ABOVE])
        below, above = Certificate(bellman, cheaper), Certificate(bellman, dearer)
    return Closing(bounds, work)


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
