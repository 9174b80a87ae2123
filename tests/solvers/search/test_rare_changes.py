"""Rare changes and dear false alarms, against closed forms and separate methods."""

import math
import warnings
from fractions import Fraction

import numpy as np
import pytest
from support import problem_of
from support.brackets import grid_cost
from support.protocol import MixedWorld

from anticq_gym import Population, Problem, RewardMatrixAgent, SignalAgent, ThresholdAgent, baselines
from anticq_gym.solvers import AccuracyWarning, evaluate, solve, tradeoff_curve


def rare(task, rate, **changes):
    return problem_of(task, **{"change_rate": rate, "delay_cost": 1, "false_alarm_cost": 1 / rate, **changes})


def slow(value):
    return pytest.param(value, marks=pytest.mark.slow)


def best_timer_in_fractions(rate, alarm):
    rate, alarm = Fraction(rate), Fraction(alarm)
    near = int(math.log1p(rate * alarm) / -math.log1p(-rate))
    return min(
        steps - (1 - (1 - rate) ** steps) / rate + alarm * (1 - rate) ** steps
        for steps in range(max(near - 2, 0), near + 4)
    )


@pytest.mark.filterwarnings("ignore::anticq_gym.solvers.AccuracyWarning")
@pytest.mark.parametrize("rate", [0.9, 0.3, 0.05, slow(0.01), slow(2**-9)])
@pytest.mark.parametrize("alarm", [1e-3, 30, 1e6, 1e9, 1e12])
def test_the_certificate_holds_where_signals_say_nothing(rate, alarm):
    problem = rare("Classical", rate, false_alarm_cost=alarm, signal_matrix=[[0.5, 0.5], [0.5, 0.5]])
    lower, upper = solve(problem).bounds
    assert Fraction(lower) <= best_timer_in_fractions(rate, alarm) <= Fraction(upper)
    assert upper - lower <= 1e-3 * upper + 1e-12 * alarm


@pytest.mark.filterwarnings("ignore::anticq_gym.solvers.AccuracyWarning")
@pytest.mark.parametrize("rate", [1e-9, 1e-6, 1e-3, 0.5])
@pytest.mark.parametrize("alarm", [1e3, 1e12])
def test_the_certificate_holds_where_one_signal_gives_the_change_away(rate, alarm):
    # The rule "stop at the signal" has no false alarm and a mean delay of 1; nothing is better at a high price.
    problem = rare("Classical", rate, false_alarm_cost=alarm, signal_matrix=[[1, 0], [0.5, 0.5]])
    lower, upper = solve(problem, max_pieces=5000).bounds
    assert lower <= 1 <= upper < lower + 1e-3 + 1e-13 * alarm


@pytest.mark.parametrize("task", ["Classical", *map(slow, ["ChangeBlindness", "Betting", "MarketShock"])])
def test_one_change_in_a_million(task):
    problem = rare(task, 1e-6)
    solution = solve(problem)
    result = evaluate(solution.policy, problem)
    assert solution.bounds[1] - solution.bounds[0] < 1e-3 * solution.cost
    assert result.exact and abs(result.regret) <= result.error < 1e-3 * solution.cost
    assert result.delay + 1e6 * result.false_alarm_rate == pytest.approx(result.cost)
    assert task != "Classical" or result.false_alarm_rate + result.false_alarm_error < 1.5e-6


def test_the_delay_and_the_false_alarms_have_bounds_of_their_own():
    problem = rare("Classical", 1e-4)
    result = evaluate(solve(problem).policy, problem)
    assert result.false_alarm_rate == pytest.approx(3.32e-5, rel=0.01) and result.false_alarm_error < 1e-5
    assert result.delay == pytest.approx(9.72, abs=0.01) and result.delay_error < 0.1


def test_a_weak_gaussian_signal():
    problem = rare("Classical", 1e-5, signal_shift=0.25, false_alarm_cost=1e4)
    solution = solve(problem)
    assert solution.cost == pytest.approx(420.643, abs=1e-3) and solution.bounds[1] - solution.bounds[0] < 1e-3
    assert solution.value(1.0) == 0 and solution.stopping_set()[-1][1] == 1
    assert abs(evaluate(solution.policy, problem).regret) < 1e-3


def test_quadrature_agrees_with_the_pieces():
    problem = problem_of("Classical", signal_shift=1)
    lower, upper = solve(problem, max_pieces=999, tolerance=0.02).bounds
    assert lower <= solve(problem).cost <= upper


def test_shiryaevs_rule_is_tuned_to_its_best():
    problem = rare("Classical", 1e-6, signal_shift=1)
    assert baselines.shiryaev(problem).threshold == pytest.approx(12.54, abs=0.02)
    assert solve(problem).cost == pytest.approx(50.6, abs=0.05)


def test_a_tuning_that_cannot_finish_warns():
    with pytest.warns(AccuracyWarning, match="too rare"):
        baselines.last_events(rare("Betting", 1e-6), 1)


@pytest.mark.slow
def test_the_tradeoff_curve_falls_and_stays_above_the_optimum():
    problem = rare("Ratings", 1e-4)
    rates, delays = tradeoff_curve(problem, points=5)
    assert (np.diff(delays) < 0).all() and (delays + 1e4 * rates).min() >= solve(problem).bounds[0] * (1 - 1e-3)


def test_ordinary_problems_give_no_warning():
    random = np.random.default_rng(0)
    for seed in range(14):
        one, two = random.uniform(0.6, 0.95, 2)
        problem = Problem(
            agent=RewardMatrixAgent(random.normal(size=(2, 3))) if seed % 2 else SignalAgent(),
            signal_matrix=[[one, 1 - one], [1 - two, two]],
            change_rate=random.uniform(0.005, 0.05),
            delay_cost=1,
            false_alarm_cost=random.uniform(5, 100),
        )
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            lower, upper = solve(problem).bounds
        assert upper - lower < 1e-5 * upper


@pytest.mark.slow
def test_a_population_as_a_fit_makes_it():
    members = [
        ThresholdAgent([0.01168, 0.03944], [2, 0, 2]),
        ThresholdAgent([0.000191, 0.001079, 0.8928, 0.9793], [1, 0, 1, 2, 0]),
    ]
    problem = Problem(
        agent=Population(members, [0.8329, 0.1671], lapse=0.1338),
        signal_matrix=[[0.3143, 0.6857], [0.8511, 0.1489]],
        change_rate=1.638e-4,
        delay_cost=1,
        false_alarm_cost=8.77e6,
    )
    lower, upper = solve(problem).bounds
    assert upper - lower < 1e-3 * lower
    world = MixedWorld(problem)
    world.outcomes_of_a_lapse = [(0,), (1,), (2,)]
    assert grid_cost(problem, 1500, world) == pytest.approx(lower, rel=0.02)


@pytest.mark.filterwarnings("ignore::anticq_gym.solvers.AccuracyWarning")
def test_a_gaussian_population_is_narrow_and_never_above_the_timer():
    members = [ThresholdAgent([0.002, 0.3], [0, 1, 0]), ThresholdAgent([0.05], [1, 0])]
    problem = rare("MarketShock", 3e-3, agent=Population(members, [0.6, 0.4], lapse=0.1), false_alarm_cost=6e4)
    solution, timer = solve(problem), baselines.timer(problem).cost
    assert solution.bounds[1] - solution.bounds[0] < 1e-3 * solution.cost
    for pieces in (1, 200, 600):
        rough = solve(problem, max_pieces=pieces)
        assert rough.bounds[0] <= solution.cost <= rough.bounds[1] <= timer * (1 + 1e-12)
        assert rough.bounds[0] <= rough.cost <= rough.bounds[1]
