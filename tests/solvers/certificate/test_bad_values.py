"""The certificate holds whatever it is given: any cells, any value, and any candidate for the errors."""

import math

import numpy as np
import pytest
from support import problem_of
from support.random_problems import random_nudged, random_population, random_problem, random_staged_nudges

from anticq_gym import baselines
from anticq_gym.solvers import evaluate, solve
from anticq_gym.solvers._certificate._bounds import Bounds, Certificate, pass_errors
from anticq_gym.solvers._certificate._quadrature import Threshold
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import make_cells, split_every_bin
from anticq_gym.solvers._policy import regions_of
from anticq_gym.solvers._search._goal import first_cells

pytestmark = pytest.mark.filterwarnings("ignore::anticq_gym.solvers.AccuracyWarning")


def settled_errors(bellman, certificate, passes=150):
    errors = np.zeros_like(bellman.beliefs)
    for _ in range(passes):
        pass_errors(bellman.chain, bellman.falling, certificate.lookahead.gaps, errors, errors)
    return errors


@pytest.mark.parametrize("make", [random_problem, random_population, random_nudged, random_staged_nudges])
def test_the_bounds_hold_for_wrong_values_and_wrong_errors(make):
    closest = math.inf
    for seed in range(15):
        problem, random = make(seed), np.random.default_rng(seed)
        truth = solve(problem, tolerance=1e-6, max_pieces=1000)
        # Cells that ignore where the agents switch are allowed too.
        bare = make_cells(np.zeros(problem.bins), np.arange(problem.bins))
        bellman = Bellman(problem, split_every_bin(truth._cells if seed % 3 else bare, random.random(30)))
        good = truth.value(bellman.beliefs, bellman.cells.bin[:, None])
        noise, spike = random.normal(size=good.shape), random.random(good.shape) < 0.02
        wrong = [good + 0.01, good - 0.01, 1.01 * good, 0.99 * good, good + 1e-3 * noise, good - spike, good + spike]
        for values in (good, *wrong, 0 * good, bellman.stopping, -good, 100 * noise):
            certificate = Certificate(bellman, values)
            errors = settled_errors(bellman, certificate)
            for candidate in (None, errors, 0.9 * errors, errors[::-1], errors[:, ::-1], 1e-3 * noise):
                lower, upper, ceiling = certificate.bounds(candidate)
                assert lower <= truth.bounds[1] and truth.bounds[0] <= upper and good.max() <= ceiling + 1e-3, seed
            if values is wrong[0] and truth.cost > 0.1:
                closest = min(closest, truth.cost - certificate.bounds(errors).lower)
    assert closest < 1e-4, "bounds this loose would hold whatever the certificate did"


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, 1e308, -1e308, 1e140])
@pytest.mark.parametrize("task", ["Ratings", "MarketShock", "Nudge1"])
def test_a_number_that_is_not_finite_or_is_huge_leaves_the_bounds_that_always_hold(task, bad):
    truth = solve(problem_of(task), tolerance=1e-2)
    bellman, timer = Bellman(truth.problem, truth._cells), baselines.timer(task).cost
    for place in (np.s_[:], np.s_[0, 0], np.s_[truth.pieces // 2, 1]):
        spoilt, errors = truth._values.copy(), np.zeros_like(truth._values)
        spoilt[place] = errors[place] = bad
        for bounds in (Certificate(bellman, spoilt).bounds(), Certificate(bellman, truth._values).bounds(errors)):
            assert 0 <= bounds.lower <= truth.bounds[1] and truth.bounds[0] <= bounds.upper <= timer * (1 + 1e-12)


def test_a_policy_that_never_stops_has_no_upper_bound():
    problem = problem_of("Betting")
    bellman = Bellman(problem, first_cells(problem), [regions_of([])])
    for values in (np.zeros_like(bellman.beliefs), 1e6 * (1 - bellman.beliefs)):
        assert Certificate(bellman, values).bounds().upper == math.inf


def test_arrays_of_another_shape_are_refused():
    problem = problem_of("Betting")
    bellman = Bellman(problem, first_cells(problem))
    with pytest.raises(ValueError, match="values must have the shape"):
        Certificate(bellman, np.zeros((2, 2)))
    with pytest.raises(ValueError, match="errors must have the shape"):
        Certificate(bellman, bellman.stopping).bounds(np.zeros((2, 2)))


def test_bounds_that_cross_are_an_error(monkeypatch):
    policy = solve("Betting").policy
    evaluate(policy, "Betting")  # The optimum is remembered, so the next call certifies only the policy's cost.
    monkeypatch.setattr(Certificate, "bounds", lambda *_: Bounds(3.1, 3.0))
    monkeypatch.setattr(Threshold, "cost_and_bounds", lambda _: (3.0, Bounds(3.1, 3.0)))
    for problem in (problem_of("Betting"), problem_of("Classical", signal_shift=1)):
        with pytest.raises(RuntimeError, match=r"lower bound 3\.1 lies above its upper bound 3\.0"):
            solve(problem)
    with pytest.raises(RuntimeError, match="lies above"):
        evaluate(policy, "Betting")


def test_cells_that_do_not_cover_every_belief_once_are_refused():
    problem = problem_of("TeamAwareness")
    good = first_cells(problem)
    faulty = [
        make_cells(np.maximum(good.low, 1e-9), good.bin),
        make_cells(good.low[good.bin < 3], good.bin[good.bin < 3]),
        make_cells(good.low[good.bin != 1], good.bin[good.bin != 1]),
        make_cells(np.append(good.low, np.nan), np.append(good.bin, 0)),
        make_cells(np.append(good.low, 1.5), np.append(good.bin, 0)),
        good._replace(high=np.minimum(good.high, 0.999)),
        good._replace(high=np.nextafter(good.high, 1)),
        good._replace(high=np.where(good.high < 1, 0.99 * good.high, 1)),
        good._replace(bin=good.bin[::-1]),
    ]
    for cells in faulty:
        with pytest.raises(ValueError, match="do not cover the beliefs"):
            Bellman(problem, cells)
