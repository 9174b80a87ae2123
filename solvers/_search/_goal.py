"""Where the search begins and ends: its first cells, and how narrow the bounds should be."""

from typing import NamedTuple

import numpy as np

from anticq_gym.model._problem import MAX_TABLE_ENTRIES, Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._bellman import Prices, longest_wait
from anticq_gym.solvers._pieces._cells import Cells, float_after, make_cells, split_every_bin

LONG = 500
"""From episodes of this many steps up, linear equations take over from sweeps. They cost more to set up, but no more to
solve as episodes grow longer."""
HARMFUL = 1e-3
"""A width above this share of the cost earns a warning."""
GOOD_ENOUGH = 0.9 * HARMFUL
"""The widest share that the search settles for. It leaves room for the cost to move in the last round."""

# The default widths. Each is about what that kind of problem reaches in a moment.
AIM, AIM_WITH_CURVES, AIM_WITH_BINS, AIM_WITH_PUBLIC_GAUSSIAN = 1e-9, 1e-5, 2e-4, 1e-3
LARGE_COST = 10
"""Those widths are for costs from 1 up to this. Beyond either end, they scale with the cost."""
FLOOR_BY_LOWER_PRICE, FLOOR_BY_FALSE_ALARM = 1e-10, 1e-14
"""No width is sought below these multiples of the prices, where rounding takes over."""
HIGHEST_HARMLESS = 1e-6
"""A cost of 0 can be bounded to no share of itself, so a width at that floor earns no warning. But it does above this
multiple of the lower price, where it could hide a cost that matters."""

Patience = tuple[tuple[float, float], ...]
"""Pairs that trade time for width: after so much work, so wide a share of the cost will do. A second is about 1.5e8."""
PATIENCE: Patience = ((2e7, 1e-6), (6e7, 2e-5), (1.2e8, 2e-4), (2.5e8, GOOD_ENOUGH))
MORE_PATIENCE: Patience = ((2e7, 5e-8), (3e8, 2e-5), (4e8, GOOD_ENOUGH))
"""Where nobody herds the value is concave, so the whole width lies on one side and shows in the cost itself."""
LESS_PATIENCE: Patience = ((2.5e6, 1e-6), (7.5e6, 2e-5), (1.5e7, 2e-4), (3e7, GOOD_ENOUGH))
"""For a rare change, closing the bounds takes several times the work that went before."""


def is_rare(problem: Problem) -> bool:
    """Whether the change is so rare, against the price of a false alarm, that episodes can be long."""
    return longest_wait(problem.change_rate, problem.delay_cost, problem.false_alarm_cost) >= LONG


class Goal(NamedTuple):
    """A width that the user gave, or one that is judged against the cost and gives way as the work mounts."""

    aim: float
    fixed: bool = True
    floor: float = 0.0
    patience: Patience = PATIENCE
    widest_share: float = GOOD_ENOUGH
    harmless: float = 0.0

    @classmethod
    def share_of_cost(cls, share: float) -> "Goal":
        return cls(0.0, False, patience=((0, share),), widest_share=share)

    @classmethod
    def of(cls, problem: Problem, tolerance: float | None, looser: float = 1.0) -> "Goal":
        """The goal for a `tolerance` or, without one, the default goal with an aim that is `looser` times as wide."""
        if tolerance is not None:
            return cls(tolerance)
        gaussian = problem.signal_shift and not problem._physical
        if gaussian and problem._reveals_signal:
            aim = AIM_WITH_PUBLIC_GAUSSIAN
        elif problem.bins > 1:
            aim = AIM_WITH_BINS
        else:
            aim = AIM_WITH_CURVES if gaussian or problem._members[0].table.knots else AIM
        if is_rare(problem):
            patience = LESS_PATIENCE
        else:
            patience = MORE_PATIENCE if problem._reveals_signal and problem.bins == 1 and looser == 1 else PATIENCE
        unit = Prices.of(problem).unit
        floor = FLOOR_BY_LOWER_PRICE * unit + FLOOR_BY_FALSE_ALARM * problem.false_alarm_cost
        return cls(looser * aim, False, floor, patience, harmless=min(2 * floor, HIGHEST_HARMLESS * unit))

    def width(self, cost: float, work: float) -> float:
        """The width to aim for, once this much work has been done."""
        if self.fixed:
            return self.aim
        settled_for = [share for least_work, share in self.patience if work >= least_work]
        share = max([self.aim / min(max(cost, 1), LARGE_COST), *settled_for])
        return max(min(share, self.widest_share) * cost, self.floor)

    def acceptable(self, cost: float) -> float:
        """The widest that the bounds may be without a warning."""
        return self.aim if self.fixed else max(HARMFUL * cost, self.harmless)


GAUSSIAN_STARTS = np.append(0, 1 / (1 + np.exp(np.linspace(-8, 8, 33))))
"""Gaussian signals give the value no jumps to start from. More cells here save a round, and slow the easy problems."""
RARE_STARTS = 100
"""How many cells are spread over the log-odds if the change is rare. The trade is the same."""
LEAST_ODDS = 1 / 30
"""They begin at this multiple of the change rate. Lower beliefs all predict about the same, and need no more cells."""


def first_cells(problem: Problem) -> Cells:
    """The coarsest cells within which each signal has one first action, whichever way the detector continues."""
    if (entries := sum(way._table_entries for way in problem._ways)) > MAX_TABLE_ENTRIES:
        raise ValueError(  # Before the tables are made, which could take many seconds and a gigabyte.
            f"the problem is too large to solve: over all its nudges, bins × switch points × signals² is {entries:,}, "
            f"and the limit is {MAX_TABLE_ENTRIES:,}"
        )
    ways, bins = [tables_of(way) for way in problem._ways], np.arange(problem.bins)
    starts, start_bins = [np.ones(problem.bins)], [bins]
    if not isinstance(problem.initial_belief, str):  # The start gets a cell to itself.
        starts.append(np.array([problem.initial_belief, float_after(problem.initial_belief)]))
        start_bins.append(np.full(2, problem.initial_bin))
    for tables in ways:
        starts.append(GAUSSIAN_STARTS if tables.shift else tables.starts)
        start_bins.append(np.repeat(bins, len(GAUSSIAN_STARTS) if tables.shift else np.diff(tables.lookup)))
    cells = make_cells(np.concatenate(starts), np.concatenate(start_bins))
    if is_rare(problem):  # Beliefs then spend their time at every scale down to the change rate.
        surely_stop = max(problem.false_alarm_cost / problem.delay_cost, 1.0)
        odds = np.geomspace(LEAST_ODDS * problem.change_rate, surely_stop, RARE_STARTS)
        cells = split_every_bin(cells, odds / (1 + odds))
    return cells
