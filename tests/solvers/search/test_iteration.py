"""Sweeps and linear equations solve the same equation, and neither leaves a value that is not finite."""

import numpy as np
import pytest
from support.random_problems import random_nudged, random_population

from anticq_gym.solvers import solve
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import split_every_bin
from anticq_gym.solvers._search import _equations
from anticq_gym.solvers._search._goal import first_cells
from anticq_gym.solvers._search._iteration import Iteration
from anticq_gym.solvers._solve import optimum_in_family
from anticq_gym.tasks._table import as_task


@pytest.mark.parametrize(
    ("task", "index", "cost"), [("Crowd1", 2657, 3.902), ("Crowd2", 714, 6.015), ("Crowd2", 1583, 5.511)]
)
def test_problems_on_which_mixing_diverges(task, index, cost):
    problem = as_task(task)._pool("train", 2700).problems[index]
    assert solve(problem, tolerance=1e-4).cost == pytest.approx(cost, abs=1e-3)
    lower, upper = optimum_in_family(problem, 4096).bounds
    assert lower - 1e-3 < cost < upper + 1e-3 and upper - lower < 0.01


@pytest.mark.parametrize("make", [random_population, random_nudged])
@pytest.mark.parametrize("seed", range(3))
def test_policy_iteration_agrees_with_sweeps(make, seed, monkeypatch):
    monkeypatch.setattr(_equations, "COARSE_CELLS", 30)
    problem = make(seed).replace(change_rate=0.03, false_alarm_cost=40)
    bellman = Bellman(problem, split_every_bin(first_cells(problem), np.linspace(0, 1, 500)))
    swept, solved = bellman.stopping.copy(), bellman.stopping.copy()
    sweeps = Iteration(bellman)
    sweeps.solve(swept, 1e-8, 1e9)
    Iteration(bellman, by_equations=True).solve(solved, 1e-8, 1e9)
    assert not sweeps.by_equations
    np.testing.assert_allclose(solved, swept, atol=1e-7)
