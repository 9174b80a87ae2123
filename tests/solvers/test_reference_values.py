"""The seven tasks against values that were computed apart from this package."""

import numpy as np
import pytest
from support import TASKS, problem_of

from anticq_gym import baselines
from anticq_gym.solvers import evaluate, solve

# optimal, classical detector, change-blind, best threshold, timer
COSTS = {
    "Classical": "1.5415307 1.541531 1.54 1.5415 2.727000",
    "ChangeBlindness": "2.7011118 1.541531 2.84 2.7270 2.727000",
    "Betting": "3.0518354 2.460949 6.56 3.0518 7.902613",
    "Ratings": "5.7044123 4.444912 8.01 7.3396 18.389365",
    "Accommodation": "3.4612047 2.460949 8.30 3.4612 7.902613",
    "TeamAwareness": "5.1569 3.26388 6.11 5.26 12.196309",
    "MarketShock": "9.606262 3.2404 16.12 9.6063 23.262427",
}
STOPPING_SETS = {
    "Classical": [[(0.5297, 1)]],
    "ChangeBlindness": [[(0.1250, 0.1328), (0.1521, 0.1762), (0.2148, 0.2299), (0.2360, 1)]],
    "Betting": [[(0.4490, 1)]],
    "Ratings": [[(0.4907, 0.7167), (0.9164, 1)]],
    "Accommodation": [[(0.3593, 1)]],
    "TeamAwareness": [[(0.658, 1)], [(0.778, 1)], [(0.802, 1)], [(0.825, 1)]],
    "MarketShock": [[(0.8119, 1)]],
}


def unit(text):
    return 10.0 ** -len(text.partition(".")[2])


def digits(text):
    """The reference is good to one unit in its last digit."""
    return pytest.approx(float(text), abs=unit(text), rel=0)


@pytest.mark.parametrize("task", TASKS)
def test_optimum(task):
    solution = solve(problem_of(task))
    lower, upper = solution.bounds
    assert solution.cost == digits(COSTS[task].split()[0])
    assert solution.certified and solution.converged
    assert lower <= solution.cost <= upper <= lower + (1e-9 if task in TASKS[:4] else 1e-3)
    for bin, intervals in enumerate(STOPPING_SETS[task]):
        slack = 1e-3 if task == "TeamAwareness" else 1e-4
        np.testing.assert_allclose(solution.stopping_set(bin=bin), intervals, atol=slack, rtol=0)


@pytest.mark.parametrize(
    "task", [pytest.param(task, marks=pytest.mark.slow if task == "TeamAwareness" else ()) for task in TASKS]
)
def test_baselines(task):
    problem, (_, classical, blind, threshold, timer) = problem_of(task), COSTS[task].split()
    assert baselines.classical_detector(problem).cost == digits(classical)
    assert baselines.timer(problem).cost == digits(timer)
    for make, cost in ((baselines.change_blind, blind), (baselines.best_threshold, threshold)):
        assert evaluate(make(problem), problem, tolerance=unit(cost) / 2).cost == digits(cost)


@pytest.mark.parametrize("task", TASKS)
def test_the_papers_grid_agrees(task):
    exact, grid = solve(task), solve(task, method="grid", grid_points=10_001)
    assert grid.cost == pytest.approx(exact.cost, abs=1e-3)
    assert grid.converged and not grid.certified


def test_betting_by_alpha():
    timid = solve(problem_of("Betting", alpha=0.5))
    assert timid.cost == digits("7.902613")
    assert (np.diff(timid.value(np.linspace(0, 1, 2001)), 2) < 1e-9).all()
    jumpy = solve(problem_of("Betting", alpha=1))
    assert jumpy.cost == digits("6.587538")
    assert jumpy.value(0.1448) - jumpy.value(0.1446) > 1


@pytest.mark.parametrize(
    ("accuracy", "agents", "classical"),
    [
        (0.6, "3.200000", "3.200000"),
        (0.9, "3.200000", "1.680469"),
        (0.92, "3.200000", "1.509460"),
        (0.93, "2.067507", "1.425615"),
        (0.95, "1.791093", "1.266122"),
        (0.99, "0.719735", "0.719735"),
    ],
)
def test_betting_by_accuracy(accuracy, agents, classical):
    matrix = [[1 - accuracy, accuracy], [accuracy, 1 - accuracy]]
    problem = problem_of("Betting", alpha=1, false_alarm_cost=4, initial_belief=0.2, signal_matrix=matrix)
    assert solve(problem).cost == digits(agents)
    assert baselines.classical_detector(problem).cost == digits(classical)
