"""The gap Q - V of each action, which is what it costs beyond the best one, in tables that are quick to look up."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._nudge import STOP, WAIT
from anticq_gym.solvers._solution import Solution

EXTRA_BELIEFS = 1 / (1 + np.exp(np.linspace(10, -10, 500)))
"""A solution's cells are coarse where its own policy never goes, so they are also cut at these beliefs."""
HALVINGS, TOLERANCE = 12, 1e-5
"""A piece is halved while its middle is off by this share of a false alarm, and by the solution's own error."""


class Advantages(NamedTuple):
    """What an action costs beyond stopping, in linear pieces of the belief. There is a row for each problem and bin."""

    first: Integers
    """Where the pieces of each row begin."""
    lows: Floats
    values: Floats
    """At `lows`."""
    slopes: Floats

    @classmethod
    def of(cls, solutions: Sequence[Solution], action: int = WAIT) -> "Advantages":
        tables = [_pieces(solution, bin, action) for solution in solutions for bin in range(solution.problem.bins)]
        return cls(np.cumsum([0, *(len(lows) for lows, _, _ in tables)]), *np.concatenate(tables, axis=1))

    def at(self, rows: Any, beliefs: Any, xp: Any = np) -> Any:
        """By bisection, in steps that `jax.numpy` can take too, as `xp`."""
        first, lows, values, slopes = map(xp.asarray, self)
        pieces, count = first[rows], first[rows + 1] - first[rows]
        for _ in range(int(np.diff(self.first).max()).bit_length()):
            half = count // 2
            pieces, count = pieces + half * (lows[pieces + half] <= beliefs), count - half
        return values[pieces] + slopes[pieces] * (beliefs - lows[pieces])


def _pieces(solution: Solution, bin: int, action: int) -> list[Floats]:
    def advantage(beliefs: Any) -> Floats:
        costs = solution.q(beliefs, bin)
        return costs[..., action] - costs[..., STOP]

    lows = np.union1d(solution._cells.low[solution._cells.bin == bin], EXTRA_BELIEFS)
    doubtful = np.array([lows, np.append(np.nextafter(lows[1:], 0), 1.0)])
    for _ in range(HALVINGS):
        middles = doubtful.mean(axis=0)
        off = np.abs(advantage(middles) - advantage(doubtful).mean(axis=0))
        if not (split := off > max(TOLERANCE * solution.problem.false_alarm_cost, solution._error)).any():
            break
        starts, middles, ends = doubtful[0, split], middles[split], doubtful[1, split]
        lows, doubtful = np.union1d(lows, middles), np.hstack([[starts, middles], [middles, ends]])
    highs = np.append(np.nextafter(lows[1:], 0), 1.0)
    at_lows, at_highs = advantage([lows, highs])
    return [lows, at_lows, (at_highs - at_lows) / np.where(highs > lows, highs - lows, 1)]
