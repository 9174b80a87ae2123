"""Step 3: how far each action's cost can lie below and above the value, anywhere on a cell."""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym._support._jit import inline, kernel
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW, Scales, back_up, scales_of
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import ROUNDING, Cells
from anticq_gym.solvers._pieces._steps._transitions import Chain


class Lookahead(NamedTuple):
    """One step of the Bellman equation on a value. The first axis runs over the ways to continue, and then stopping."""

    costs: Floats
    """By action, cell and end: the action's cost, with the value to follow. It is infinite if not allowed."""
    slack: Floats
    """By action, cell and side."""
    gaps: Floats
    """By action, cell and side. A negative gap below means that the action surely costs more than the value."""


def look_ahead(bellman: Bellman, values: Floats) -> Lookahead:
    costs, slack, gaps = np.empty((3, len(bellman.running) + 1, *values.shape))
    scales = scales_of(bellman, float(values.min()), float(values.max()))
    _fill(bellman.cells, bellman.chain, bellman.running, bellman.stopping, values, scales, costs, slack, gaps)
    return Lookahead(costs, slack, gaps)


@kernel
def _fill(
    cells: Cells,
    chain: Chain,
    running: Floats,
    stopping: Floats,
    values: Floats,
    scales: Scales,
    costs: Floats,
    slack: Floats,
    gaps: Floats,
) -> None:
    ways, count = len(running), len(values)
    for action in range(ways + 1):
        paid = running[action] if action < ways else stopping
        for cell in range(count):
            low = high = below = above = 0.0
            if action < ways and paid[cell, 0] < math.inf:
                low, high, below, above = back_up(cells, chain, values, scales, action * count + cell, cell)
                below, above = below + ROUNDING * paid[cell, 1], above + ROUNDING * paid[cell, 1]
            costs[action, cell, 0], costs[action, cell, 1] = paid[cell, 0] + low, paid[cell, 1] + high
            slack[action, cell, BELOW], slack[action, cell, ABOVE] = below, above
            least, most = _excess(costs[action], values, cell)
            gaps[action, cell, BELOW], gaps[action, cell, ABOVE] = below - least, above + most


@inline
def _excess(costs: Floats, values: Floats, cell: int) -> tuple[float, float]:
    """The least and the most by which one line lies above another on a cell. Both are at its ends."""
    at_low, at_high = costs[cell, 0] - values[cell, 0], costs[cell, 1] - values[cell, 1]
    return min(at_low, at_high), max(at_low, at_high)
