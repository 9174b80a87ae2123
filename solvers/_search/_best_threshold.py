"""The search for a public Gaussian signal, where the optimal policy is one threshold."""

import math

import numpy as np
import scipy

from anticq_gym._support._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._certificate._quadrature import DELAY, FALSE_ALARMS, Threshold
from anticq_gym.solvers._pieces._bellman import stopping_cost
from anticq_gym.solvers._pieces._cells import Cells, ends, make_cells

EVEN_CELLS, LOG_ODDS_CELLS = 300, 700
"""The value is stored on so many cells that are even in the belief, and so many that are even in the log-odds."""


def best_threshold(problem: Problem) -> float:
    """In log-odds. Shiryaev showed that one threshold is optimal, and that continuing ties with stopping there."""

    def log_of_price_ratio(log_odds: float) -> float:
        price, _ = Threshold(problem, log_odds).price_of_a_tie()
        return math.log(price / problem.false_alarm_cost)

    # Above `highest` the next step's delay costs more than stopping. Below `lowest` it costs less than the false
    # alarms which that step alone saves.
    highest = math.log(problem.false_alarm_cost / problem.delay_cost)
    lowest, margin = highest + math.log(problem.change_rate), 1e-3
    return float(scipy.optimize.brentq(log_of_price_ratio, lowest - margin, highest + margin, xtol=1e-12))


def on_cells(problem: Problem, threshold: Threshold) -> tuple[Cells, Floats, Floats]:
    """Cells to store the threshold's value on, that value, and the cost of continuing."""
    edge = scipy.special.expit(threshold.log_odds)
    lowest = min(math.log(problem.change_rate), threshold.log_odds) - 3
    in_log_odds = scipy.special.expit(np.linspace(lowest, threshold.log_odds, LOG_ODDS_CELLS, endpoint=False))
    starts = np.concatenate([np.linspace(0, edge, EVEN_CELLS), in_log_odds, [1.0]])
    cells = make_cells(starts, np.zeros(len(starts), np.int64))
    stopping = stopping_cost(problem.false_alarm_cost, ends(cells))
    means, _ = threshold.continuing(scipy.special.logit(ends(cells).ravel()))
    going = (means[:, [DELAY, FALSE_ALARMS]] @ [problem.delay_cost, problem.false_alarm_cost]).reshape(-1, 2)
    # Rounding must not make it seem better to continue just above the threshold.
    going = np.where((cells.low >= edge)[:, None], np.maximum(going, stopping), going)
    return cells, np.minimum(going, stopping), going
