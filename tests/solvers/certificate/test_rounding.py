"""The allowances for rounding, against arithmetic with fifty digits."""

import math

import numpy as np
import pytest
from scipy.special import expit

from anticq_gym import Population, ThresholdAgent
from anticq_gym.model._filter import predict
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._certificate._bounds import doubtful_share
from anticq_gym.solvers._certificate._quadrature import Threshold
from anticq_gym.solvers._pieces._cells import make_cells
from anticq_gym.solvers._pieces._transitions import point_chain
from anticq_gym.tasks._table import as_problem

mpmath = pytest.importorskip("mpmath")


@pytest.fixture(autouse=True)
def fifty_digits():
    with mpmath.workdps(50):
        yield


def true_chances(agents, shares, shift, predicted):
    """Of the two actions, for agents who alternate between them."""
    predicted, first = mpmath.mpf(predicted), 0
    for agent, share in zip(agents, shares, strict=True):
        gaps = [mpmath.log(point / (1 - mpmath.mpf(point)) * (1 - predicted) / predicted) for point in agent]
        for chance, mean in ((1 - predicted, -shift / 2), (predicted, shift / 2)):
            below = [0, *(mpmath.ncdf(gap / shift - mean) for gap in gaps), 1]
            first += share * chance * sum(np.diff(below)[::2])
    return first, 1 - first


def test_the_allowance_covers_differences_of_normal_tails():
    tightest, whole = 0.0, make_cells(np.zeros(1), np.zeros(1, int))
    for seed in range(40):
        random = np.random.default_rng(seed)
        shift, belief = 10 ** random.uniform(-6, 1.4), expit(random.uniform(-12, 12))
        predicted, count = predict(belief, 1e-6), [1, 2, 8, 100][seed % 4]
        # The switch points lie where the private beliefs do, some of them very close together.
        spread = min(shift, 4) * 10 ** random.uniform(-5, 0)
        middle = math.log(predicted / (1 - predicted)) + min(shift, 4) * random.normal()
        agents = [np.unique(expit(middle + spread * random.normal(size=count))) for _ in range(2)]
        members = [ThresholdAgent(points, np.arange(len(points) + 1) % 2) for points in agents]
        changes = {"agent": Population(members, [0.25, 0.75]), "signal_shift": shift, "change_rate": 1e-6}
        tables = tables_of(as_problem("MarketShock").replace(**changes))
        chain, found = point_chain(tables, np.array([belief]), np.zeros(1, int), whole), np.zeros(2)
        found[chain.cause[: chain.first[1]].astype(int)] = chain.chance[: chain.first[1], 0]
        error = float(np.abs(found - true_chances(agents, [0.25, 0.75], shift, predicted)).sum())
        tightest = max(tightest, error / doubtful_share(chain, 0))
    assert 0.01 < tightest <= 1


@pytest.mark.parametrize("log_odds", [-30, 9, 13.4, 16, 20])
def test_quadrature_allows_for_the_rounding_of_the_chance_of_stopping(log_odds):
    """The change is all but sure, so nearly every false alarm comes in the first step."""
    rate = 1 - 2.0**-20
    found = Threshold(as_problem("Classical").replace(signal_shift=1.0, change_rate=rate), log_odds).at_start()
    stops = mpmath.ncdf(mpmath.log(rate / (1 - mpmath.mpf(rate))) - 0.5 - log_odds)
    later = (1 - rate) ** 2 * (1 - stops)  # The chance of a second step without the change.
    assert -found.false_alarm_error <= found.false_alarm_rate - (1 - rate) * stops <= found.false_alarm_error + later
