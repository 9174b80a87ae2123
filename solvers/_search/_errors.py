"""Candidates for the certificate, good enough to close the bounds."""

from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import kernel
from anticq_gym.solvers._certificate._bounds import Bounds, Certificate, pass_errors
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._transitions import Chain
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


class Closing(NamedTuple):
    bounds: Bounds
    work: int
    stalled: bool = False
    """Whether the errors grew too slowly to get there."""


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
        settled = _settled(bounds.width, _at_start(bellman, errors), tolerance)
        if settled or stalled or work >= budget:
            return Closing(bounds, work, stalled and not settled)
        passes = int(MORE_PASSES * passes)


def _at_start(bellman: Bellman, errors: Floats) -> float:
    """The width that these errors alone make."""
    return float((bellman.start.T @ errors).sum())


def _settled(width: float, own_width: float, tolerance: float) -> bool:
    """Whether the bounds are narrow enough, or about as narrow as these cells allow."""
    return width <= tolerance or (tolerance < own_width and width < NEARLY_SETTLED * own_width)


def enclose(iteration: Iteration, values: Floats, certificate: Certificate, tolerance: float) -> Closing:
    """For long episodes, in which errors would take thousands of passes to build up.

    After a few passes they grow steadily, by a shortfall in each cell. Its sum over an episode is what the linear
    equations find quickly. So two more values are solved for, with each step made cheaper, or dearer, by a margin that
    covers the shortfall. One all but lies below the truth and one above, and the errors need only mend the rest.
    """
    bellman, least = iteration.bellman, iteration.allowed_residuals(values, tolerance)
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
            margins[side] += OVERSHOOT * np.maximum(needed[:, side] - errors[:, side], 0)
            _grade(bellman.chain, margins[side])
        allowed = np.maximum(MARGIN_ACCURACY * margins.min(axis=1)[..., None], LEAST_ACCURACY * least)
        running = bellman.running - margins[BELOW, ..., None]
        iteration.iterate_policies(running, bellman.stopping, cheaper, allowed[BELOW], least)
        paid = np.concatenate([bellman.running + margins[ABOVE, ..., None], bellman.stopping[None]])
        dearer = iteration.value_of(actions, paid, dearer, allowed[ABOVE])
        below, above = Certificate(bellman, cheaper), Certificate(bellman, dearer)
    return Closing(bounds, work)


@kernel
def _grade(chain: Chain, margins: Floats) -> None:
    """Raise the margins, by way and cell, so that they fall only gradually against the creep of a herd.

    A margin tilts the value on its cell, and the last steps through the cell below land on that tilt. If a step more
    likely than not stays in that cell, it needs at least the mean of the two margins. If not, the cell is narrower than
    a step, and only hands the tilt on.
    """
    count = margins.shape[1]
    for way in range(len(margins)):
        tilt = 0.0
        for cell in range(count - 1, -1, -1):
            staying = likeliest = 0.0
            for link in range(chain.first[way * count + cell], chain.first[way * count + cell + 1]):
                likeliest = max(likeliest, chain.chance[link, 1])
                if chain.target[link, 0] <= cell <= chain.target[link, 1]:
                    staying += chain.chance[link, 1]
            own = margins[way, cell]
            if staying > 0.5:
                tilt = margins[way, cell] = max(own, 0.5 * (own + tilt))
            else:
                tilt = max(own, likeliest * tilt)
