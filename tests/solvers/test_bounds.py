"""The bounds against independent methods, on random problems and at the edges."""

import numpy as np
import pytest
from support import problem_of
from support.brackets import LotteryWorld, grid_cost, tree_bracket
from support.protocol import World
from support.random_problems import forecaster, random_planning, random_problem, stochastic

from anticq_gym import DepositAgent, Nudge, ThresholdAgent, baselines
from anticq_gym.model import _tables
from anticq_gym.solvers import AccuracyWarning, solve
from anticq_gym.solvers._pieces import _transitions
from anticq_gym.tasks._table import as_problem

pytestmark = pytest.mark.filterwarnings("ignore::anticq_gym.solvers.AccuracyWarning")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("first_seed", [0, *map(slow, range(50, 200, 50))])
def test_bounds_meet_the_trees_on_random_problems(first_seed):
    widths = []
    for seed in range(first_seed, first_seed + 50):
        problem = random_problem(seed)
        low, high = tree_bracket(problem)
        fine = solve(problem, tolerance=1e-7, max_pieces=3000)
        for solution in (fine, solve(problem, tolerance=0.05), solve(problem, max_pieces=12)):
            lower, upper = solution.bounds
            assert lower <= min(high + 1e-11, fine.bounds[1]), seed
            assert upper >= max(low - 1e-11, fine.bounds[0]), seed
        widths.append(max(high - low, fine.bounds[1] - fine.bounds[0]))
    assert np.median(widths) < 1e-6, "brackets this wide would meet whatever the solver did"


@pytest.mark.parametrize("seeds", [range(6), slow(range(6, 18))])
def test_bounds_meet_the_trees_on_random_planners(seeds):
    widths, lotteries = [], 0
    for seed in seeds:
        problem = random_planning(seed)
        low, high = tree_bracket(problem, depth=40, breadth=100, world=LotteryWorld(problem))
        fine = solve(problem, tolerance=1e-6, max_pieces=2000)
        for solution in (fine, solve(problem, tolerance=0.05), solve(problem, max_pieces=12)):
            assert solution.bounds[0] <= high + 1e-11 and solution.bounds[1] >= low - 1e-11, seed
        widths.append(max(high - low, fine.bounds[1] - fine.bounds[0]))
        lotteries += len(problem._members) > 1
    assert np.quantile(widths, 1 / 3) < 1e-5, "brackets this wide would meet whatever the solver did"
    assert lotteries >= len(seeds) / 2


@pytest.mark.parametrize("seed", range(30))
def test_coarse_bounds_hold_the_fine_cost_when_the_change_is_slow(seed):
    problem = random_problem(seed, change_rate=0.02).replace(false_alarm_cost=25)
    fine = solve(problem, tolerance=1e-5, max_pieces=10_000)
    for pieces in (30, 100, 400):
        lower, upper = solve(problem, max_pieces=pieces).bounds
        assert lower <= fine.bounds[1] and fine.bounds[0] <= upper


@pytest.mark.parametrize("rate", [slow(1e-4), slow(1e-3), 1e-2, 0.5, 1.0])
@pytest.mark.parametrize("task", ["Classical", "Betting", "Ratings", "Accommodation", "MarketShock"])
def test_change_rates_against_a_grid(task, rate):
    problem = problem_of(task, change_rate=rate, false_alarm_cost=max(20, 0.3 / rate))
    solution = solve(problem, tolerance=1e-4, max_pieces=30_000)
    lower, upper = solution.bounds
    assert upper - lower < 0.01 * solution.cost + 1e-9
    assert solution.cost == pytest.approx(grid_cost(problem, 30_000 if rate < 1e-3 else 4000), rel=5e-3, abs=1e-9)


@pytest.mark.parametrize("rate", [1e-4, 0.03, 1.0])
@pytest.mark.parametrize("task", ["Classical", "Ratings", "Accommodation", "MarketShock"])
@pytest.mark.parametrize("useless", [{"signal_matrix": [[0.3, 0.7], [0.3, 0.7]]}, {"signal_shift": 0}])
def test_useless_signals_leave_the_timer(task, rate, useless):
    problem = problem_of(task, change_rate=rate, false_alarm_cost=500, signal_levels=2, **useless)
    lower, upper = solve(problem, tolerance=1e-5).bounds
    assert lower - 1e-9 <= baselines.timer(problem).cost <= upper + 1e-9
    assert upper - lower < 1e-4


@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({"signal_matrix": [[1, 0], [0, 1]]}, 0),
        ({"false_alarm_cost": 0}, 0),
        ({"initial_belief": 1}, 0),
        ({"change_rate": 1}, 0),
    ],
)
@pytest.mark.parametrize("task", ["Classical", "Ratings", "Accommodation", slow("TeamAwareness"), "MarketShock"])
def test_edges_that_cost_nothing(task, changes, cost):
    solution = solve(problem_of(task, **changes))
    assert solution.converged
    assert solution.bounds[0] <= cost <= solution.bounds[1]
    assert solution.cost == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize(("delay_cost", "false_alarm_cost"), [(1e12, 1), (1e12, 1e-12), (1e6, 1), (1, 1e-12)])
@pytest.mark.parametrize("task", ["Nudge1", "Ratings", "Accommodation", "MarketShock"])
def test_a_delay_so_dear_that_only_a_belief_of_zero_waits(task, delay_cost, false_alarm_cost):
    problem = as_problem(task).replace(delay_cost=delay_cost, false_alarm_cost=false_alarm_cost)
    uniform = problem.replace(change_rate=1, initial_belief="uniform")
    for solution, share in ((solve(problem), 1 - problem.change_rate), (solve(uniform), 0.5)):
        assert solution.converged and solution.cost / false_alarm_cost == pytest.approx(share, rel=1e-4)


@pytest.mark.parametrize("method", ["exact", "grid"])
@pytest.mark.parametrize("scale", [1e-12, 1e10])
def test_scaling_both_costs_scales_the_optimum(scale, method):
    scaled = as_problem("Ratings").replace(delay_cost=scale, false_alarm_cost=22.5 * scale)
    assert solve(scaled, method=method).cost / scale == pytest.approx(solve("Ratings", method=method).cost, rel=1e-8)


@pytest.mark.parametrize("delay_cost", [1, 1e-3, 1e-12])
def test_the_rounding_of_a_dear_false_alarm_is_no_excuse_for_wide_bounds(delay_cost):
    changes = {"signal_matrix": [[1, 0], [0.5, 0.5]], "delay_cost": delay_cost, "false_alarm_cost": 1e12}
    with pytest.warns(AccuracyWarning, match="bounds hold"):
        lower, upper = solve(as_problem("Classical").replace(**changes), max_pieces=1000).bounds
    assert lower <= delay_cost <= upper and upper - lower > 1e-3 * delay_cost


@pytest.mark.parametrize(("signals", "actions", "bins"), [(50, 10, 1), (2, 2, 32), slow(50, 10, 32), slow(50, 0, 32)])
def test_large_problems(signals, actions, bins):
    random = np.random.default_rng(signals + bins)
    problem = problem_of(
        "Ratings",
        agent=forecaster(random, actions) if actions else DepositAgent(),
        signal_matrix=stochastic(random, 2, signals, zeros=True),
        bin_matrices=stochastic(random, 2, bins, bins, zeros=True) if bins > 1 else None,
        change_rate=0.2,
    )
    solution, world = solve(problem, tolerance=1e-3), World(problem)
    width = solution.bounds[1] - solution.bounds[0]
    assert width < 0.05 * solution.cost
    for belief, bin in zip(random.random(8), random.integers(bins, size=8), strict=True):
        ahead = sum(chance * solution.value(*node) for node, chance in world.outcomes(belief, bin).items())
        assert solution.q(belief, bin)[0] == pytest.approx(belief + ahead, abs=1e-3)
        assert solution.value(belief, bin) == pytest.approx(min(belief + ahead, 22.5 * (1 - belief)), abs=0.02)


def test_a_public_gaussian_signal_lies_under_its_levels():
    problem = problem_of("Classical", signal_shift=1.5)
    exact = solve(problem)
    coarse, fine = (
        solve(problem.replace(bin_matrices=[[[1]], [[1]]], signal_levels=levels), tolerance=1e-5) for levels in (32, 64)
    )
    assert exact.bounds[0] < fine.cost < coarse.cost
    # Cutting into levels costs in proportion to their squared width.
    assert exact.cost == pytest.approx(fine.cost - (coarse.cost - fine.cost) / 3, abs=3e-5)


def test_a_limit_gives_wider_bounds_and_a_warning():
    with pytest.warns(AccuracyWarning, match="bounds hold"):
        solution = solve("TeamAwareness", max_pieces=300)
    assert solution.certified and not solution.converged
    assert solution.bounds[0] < 5.1569 < solution.bounds[1]


def test_a_tolerance_below_rounding_ends_with_a_warning():
    with pytest.warns(AccuracyWarning):
        assert solve("Betting", tolerance=1e-30).cost == pytest.approx(3.0518354, abs=1e-7)


def test_a_problem_beyond_the_size_limit_is_refused():
    random = np.random.default_rng(0)
    matrices = {"signal_matrix": stochastic(random, 2, 64), "bin_matrices": stochastic(random, 2, 64, 64)}
    with pytest.raises(ValueError, match="too large to solve"):
        solve(as_problem("Ratings").replace(agent=forecaster(random, 14), **matrices))
    with pytest.raises(ValueError, match="too large"):
        problem_of("Ratings", agent=forecaster(random, 60), **matrices)


def test_too_many_nudges_and_switch_points_are_refused_before_any_table_is_made(monkeypatch):
    random = np.random.default_rng(0)
    first, *others = (ThresholdAgent(np.sort(random.random(256)), np.arange(257) % 3) for _ in range(15))
    nudges = [Nudge(agent, 0.1) for agent in others]
    problem = as_problem("Nudge1").replace(agent=first, nudges=nudges, signal_matrix=stochastic(random, 2, 64))
    monkeypatch.setattr(_tables, "Tables", None)
    with pytest.raises(ValueError, match=r"too large to solve.*switch points"):
        solve(problem)


def test_too_many_links_are_refused(monkeypatch):
    monkeypatch.setattr(_transitions, "MAX_LINKS", 5)
    with pytest.raises(ValueError, match="too large to solve"):
        solve("Ratings")
