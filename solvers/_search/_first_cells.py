"""The cells that the search begins with."""

import numpy as np

from anticq_gym.model._problem import MAX_TABLE_ENTRIES, Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._cells import Cells, float_after, make_cells, split_every_bin
from anticq_gym.solvers._search._goal import is_rare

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
