"""The solver for a public Gaussian signal, and each part of its bound."""

import math

import numpy as np
import pytest
from support import problem_of

from anticq_gym.solvers import evaluate, solve
from anticq_gym.solvers._certificate import _quadrature
from anticq_gym.solvers._solve import best_threshold

PROBLEM = problem_of("Classical", signal_shift=0.5, change_rate=0.1, delay_cost=1, false_alarm_cost=20)


@pytest.mark.parametrize("nodes", [6, 10, 14, 18])
def test_the_bound_covers_the_error_of_too_few_nodes(monkeypatch, nodes):
    truth = _quadrature.Threshold(PROBLEM, 2.0).at_start()
    unit_nodes, unit_weights = np.polynomial.legendre.leggauss(nodes)
    monkeypatch.setattr(_quadrature, "_UNIT_NODES", unit_nodes)
    monkeypatch.setattr(_quadrature, "_UNIT_WEIGHTS", unit_weights)
    monkeypatch.setattr(_quadrature, "NODES_PER_PANEL", nodes)
    monkeypatch.setattr(_quadrature, "ELLIPSE", math.sqrt(nodes))
    monkeypatch.setattr(_quadrature, "ERROR_PER_STEP", _quadrature._error_per_step())
    rough = _quadrature.Threshold(PROBLEM, 2.0).at_start()
    assert abs(rough.delay - truth.delay) <= rough.delay_error
    assert abs(rough.false_alarm_rate - truth.false_alarm_rate) <= rough.false_alarm_error
    assert nodes > 6 or abs(rough.delay - truth.delay) > 100 * truth.delay_error


@pytest.mark.parametrize("miss", [-1, -0.01, 0.01, 1])
def test_the_bounds_hold_around_a_threshold_that_is_not_the_best(miss):
    truth, best = solve(PROBLEM), best_threshold(PROBLEM)
    assert truth.bounds[1] - truth.bounds[0] < 1e-9
    cost, bounds = _quadrature.Threshold(PROBLEM, best + miss).cost_and_bounds()
    assert bounds.lower <= truth.cost < cost <= bounds.upper


def test_a_rule_that_stops_on_two_intervals_is_costed_on_cells():
    """The cost comes from quadrature over the two spans on which it continues."""
    problem = problem_of("Classical", signal_shift=1)
    result = evaluate(lambda seen: (seen[:, 0] > 0.9) | (abs(seen[:, 0] - 0.55) < 0.05), problem)
    assert result.exact and abs(result.cost - 4.045596) <= result.error < 1e-3 * result.cost
