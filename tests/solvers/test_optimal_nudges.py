"""The optimum with nudges, against reference values and independent methods."""

import numpy as np
import pytest
from support import problem_of
from support.brackets import nudged_bracket
from support.protocol import NudgedWorld
from support.random_problems import random_nudged, random_staged_nudges

from anticq_gym import DepositAgent, Nudge, SignalAgent, ThresholdAgent
from anticq_gym.solvers import solve
from anticq_gym.solvers._solve import optimum

pytestmark = pytest.mark.filterwarnings("ignore::anticq_gym.solvers.AccuracyWarning")

RUNGS = {
    "Nudge1": (10.010, 1e-3, 19.83, [(0, 0), (0.587, 2), (0.925, 1)]),
    "Nudge2": (9.75999, 1e-5, 15.74, [(0, 0), (0.053, 2), (0.184, 0), (0.796, 3), (0.945, 1)]),
    "Nudge3": (13.129142, 1e-6, 23.78, None),
}


@pytest.mark.parametrize("task", RUNGS)
def test_a_rung(task):
    (cost, unit, without, edges), solution = RUNGS[task], optimum(problem_of(task))
    assert solution.cost == pytest.approx(cost, abs=unit, rel=0)
    assert solution.certified and solution.bounds[1] - solution.bounds[0] < 1e-6 * cost
    assert solve(solution.problem.replace(nudges=[]), tolerance=1e-3).cost == pytest.approx(without, abs=0.01)
    if edges:
        np.testing.assert_allclose([(low, action) for low, _, action in solution.regions()], edges, atol=1e-3)


def test_free_nudges_make_every_action_show_its_signal():
    solution = optimum(problem_of("Nudge3"))
    world = NudgedWorld(solution.problem)
    np.testing.assert_allclose(solution.stopping_set(), [(0.905, 1)], atol=1e-3)
    assert all(len(world.outcomes(belief, solution.action(belief))) == 2 for belief in np.linspace(0, 0.9, 50))


def test_the_action_the_regions_the_policy_and_q_agree():
    solution, beliefs = optimum(problem_of("Nudge2")), np.linspace(0, 1, 1001)
    costs, actions, regions = solution.q(beliefs), solution.action(beliefs), solution.regions()
    assert costs.shape == (1001, 4) and solution.action(0.1) == 2 and isinstance(solution.action(0.1), int)
    assert costs[np.arange(1001), actions] == pytest.approx(solution.value(beliefs), abs=1e-4)
    assert costs.min(axis=1) == pytest.approx(solution.value(beliefs), abs=1e-4)
    assert (solution.policy(np.column_stack([beliefs, beliefs])) == actions).all()
    assert [low for low, _, _ in regions] == [0, *(np.nextafter(high, 1) for _, high, _ in regions[:-1])]
    assert all(solution.action([low, high]).tolist() == [action] * 2 for low, high, action in regions)


def test_bounds_meet_the_trees_on_random_problems():
    widths, nudging = [], 0
    for seed in range(30):
        problem = random_nudged(seed, change_rate=0.3 + 0.1 * (seed % 4))
        problem = problem.replace(false_alarm_cost=(3 + seed % 5) * problem.delay_cost)  # This keeps the tree small.
        low, high = nudged_bracket(problem)
        fine = solve(problem, tolerance=1e-6, max_pieces=500)
        for solution in (fine, solve(problem, tolerance=0.05), solve(problem, max_pieces=12)):
            lower, upper = solution.bounds
            assert lower <= min(high + 1e-11, fine.bounds[1]) and upper >= max(low - 1e-11, fine.bounds[0]), seed
        widths.append(high - low)
        nudging += any(action > 1 for _, _, action in fine.regions())
    assert np.median(widths) < 1e-4, "brackets this wide would meet whatever the solver did"
    assert nudging >= 15


def test_a_nudge_that_takes_away_the_anticipation():
    solution = solve(problem_of("Accommodation").replace(nudges=[Nudge(DepositAgent(1e-9), 0.1)]))
    assert solution.cost == pytest.approx(2.5308, abs=1e-4) and solution.converged


@pytest.mark.parametrize("seeds", [range(6), pytest.param(range(6, 18), marks=pytest.mark.slow)])
def test_two_stages_and_bins_meet_the_trees_and_an_independent_bellman_equation(seeds):
    """Many of these trees branch too widely to close. The equation is held on every problem."""
    widths, nudging = [], 0
    for seed in seeds:
        problem = random_staged_nudges(seed)
        low, high = nudged_bracket(problem, trials=200)
        fine = solve(problem, tolerance=1e-5, max_pieces=2000)
        for solution in (fine, solve(problem, tolerance=0.05), solve(problem, max_pieces=12)):
            assert solution.bounds[0] <= high + 1e-11 and solution.bounds[1] >= low - 1e-11, seed
        widths.append(max(high - low, fine.bounds[1] - fine.bounds[0]))
        nudging += any(action > 1 for in_bin in fine.policy.regions for _, _, action in in_bin)
        world, random = NudgedWorld(problem), np.random.default_rng(seed)
        for belief, bin in zip(random.random(10), random.integers(problem.bins, size=10), strict=True):
            costs = [problem.false_alarm_cost * (1 - belief)]
            for action, price in world.prices.items():
                outcomes = world.worlds[action].outcomes(belief, bin)
                costs.append(price + belief + sum(chance * fine.value(*node) for node, chance in outcomes.items()))
            assert fine.value(belief, bin) == pytest.approx(min(costs), abs=1e-4), seed
    assert np.quantile(widths, 1 / 3) < 1e-4, "brackets this wide would meet whatever the solver did"
    assert nudging >= len(seeds) / 2


@pytest.mark.parametrize(("seed", "rate"), [(0, 0.05), (1, 0.05), (2, 0.05), (5, 0.05), (3, 1e-3), (8, 1e-3)])
def test_the_value_meets_an_independent_bellman_equation(seed, rate):
    problem = random_nudged(seed, change_rate=rate).replace(false_alarm_cost=1 / rate)
    solution, world = solve(problem, tolerance=1e-3 / rate, max_pieces=10_000), NudgedWorld(problem)
    assert solution.converged
    for belief in np.random.default_rng(seed).random(20):
        costs = solution.q(belief)
        for action, price in world.prices.items():
            ahead = sum(chance * solution.value(child) for child, chance in world.outcomes(belief, action).items())
            assert costs[action] == pytest.approx(price + problem.delay_cost * belief + ahead, abs=1e-3 / rate)
        assert solution.value(belief) == pytest.approx(costs.min(), abs=1e-3 / rate)


@pytest.mark.parametrize("seed", range(12))
def test_a_nudge_never_raises_the_optimum_and_a_dear_one_leaves_it(seed):
    problem = random_nudged(seed)
    *others, last = problem.nudges
    fewer = solve(problem.replace(nudges=others), tolerance=1e-4)
    assert solve(problem, tolerance=1e-4).bounds[0] <= fewer.bounds[1]
    for price in (problem.false_alarm_cost, 1e12):
        dear = solve(problem.replace(nudges=[*others, Nudge(last.agent, price)]), tolerance=1e-4)
        assert dear.converged and dear.bounds[0] <= fewer.bounds[1] and fewer.bounds[0] <= dear.bounds[1]
        assert all(action <= len(problem.nudges) for _, _, action in dear.regions())


def test_fourteen_nudges_of_which_one_is_a_free_poll_give_the_classical_detector():
    problem = problem_of("Nudge1")
    nudges = [Nudge(ThresholdAgent([point], [0, 1]), 0.01) for point in np.linspace(0.05, 0.95, 13)]
    solution = solve(problem.replace(nudges=[*nudges, Nudge(SignalAgent(), 0)]), tolerance=1e-4)
    classical = solve(problem.replace(agent=SignalAgent(), nudges=[]), tolerance=1e-7)
    assert solution.bounds[0] <= classical.cost <= solution.bounds[1]
    assert {action for _, _, action in solution.regions()} == {0, 1, 15}
