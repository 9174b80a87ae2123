import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import norm
from support import TASKS, problem_of
from support.random_problems import random_problem

from anticq_gym import baselines
from anticq_gym.baselines._recursions import carried
from anticq_gym.solvers import evaluate, solve
from anticq_gym.solvers._policy import regions_of
from anticq_gym.solvers._policy_cost import cost_of_policy
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._solve import optimum

DETECTORS = [baselines.shiryaev, baselines.cusum, baselines.shiryaev_roberts]


def mean_run_length(detector, shift, mean, primed):
    """Solve the run length's integral equation, by Gauss–Legendre panels, with the detector's own recursion.

    A primed detector first takes one sample from before the change, which is not counted.
    """
    nodes, weights = np.polynomial.legendre.leggauss(60)
    panels = [(-8, 0), (0, detector.threshold)]
    points = np.concatenate([low + (high - low) * (nodes + 1) / 2 for low, high in panels])
    weights = np.concatenate([(high - low) * weights / 2 for low, high in panels])

    def density(statistics, mean):
        centres = np.array([[carried(detector._recursion, statistic)] for statistic in statistics])
        return norm.pdf(points, centres + shift * (mean - shift / 2), shift) * weights

    lengths = np.linalg.solve(np.eye(len(points)) - density(points, mean), np.ones(len(points)))
    start = np.array([detector._recursion.start])
    if not primed:
        return 1 + (density(start, mean) @ lengths).item()
    return (density(start, 0) @ lengths).item()


@pytest.mark.parametrize(
    ("make", "shift", "threshold", "mean", "primed", "published"),
    [
        # Moustakides, Polunchenko and Tartakovsky 2009, as the R package spc quotes them. The first two
        # are primed. An older version of spc quotes the next two, which are not.
        (baselines.shiryaev_roberts, 0.5, np.log(74.76), 0, True, 99.45),
        (baselines.shiryaev_roberts, 0.5, np.log(74.76), 0.5, True, 16.60),
        (baselines.shiryaev_roberts, 1, np.log(56.04), 0, False, 100.79),
        (baselines.shiryaev_roberts, 1, np.log(56.04), 1, False, 6.71),
        # Brook and Evans 1972.
        (baselines.cusum, 1, 3, 0, False, 117.59),
        (baselines.cusum, 1, 3, 1.5, False, 3.75),
    ],
)
def test_published_run_lengths(make, shift, threshold, mean, primed, published):
    detector = make(problem_of("Classical", signal_shift=shift), threshold)
    assert mean_run_length(detector, shift, mean, primed) == pytest.approx(published, abs=0.01)
    computed = mean_run_length(detector, shift, mean, primed=False)

    random, lengths, running = np.random.default_rng(0), np.zeros(20_000), np.arange(20_000)
    _, state = detector.predict(np.zeros((20_000, 2)))
    while len(running):
        signals = random.normal(mean, 1, len(running)) / (6 + shift)
        stops, state = detector.predict(np.column_stack([np.ones(len(running)), signals]), state)
        lengths[running] += 1
        running, state = running[stops == 0], tuple(part[stops == 0] for part in state)
    assert lengths.mean() == pytest.approx(computed, abs=3.5 * lengths.std() / 20_000**0.5)


@pytest.mark.parametrize(
    "changes", [{}, {"signal_shift": -1}, {"bin_matrices": problem_of("TeamAwareness").bin_matrices}]
)
def test_without_herding_shiryaevs_statistic_is_the_belief(changes):
    seeing, remembering = (gym.make(f"anticq/Classical{kind}", **changes) for kind in ("-v0", "Memory-v1"))
    detector = baselines.shiryaev(seeing.unwrapped.problem, threshold=0)
    seeing.reset(seed=3)
    _, state = detector.predict(remembering.reset(seed=3)[0])
    for _ in range(60):
        _, state = detector.predict(remembering.step(0)[0], state)
        assert 1 / (1 + np.exp(-state[0])) == pytest.approx(seeing.step(0)[0][0], abs=1e-5)


def costs_on_fresh_episodes(detector, task, offsets, episodes=2000):
    """By episode, what it would cost with its threshold moved by each offset."""
    envs, problem = gym.make_vec(f"anticq/{task}Memory-v1", episodes, info="full"), problem_of(task)
    (observations, info), state = envs.reset(seed=0), None
    costs, running = np.zeros((len(offsets), episodes)), np.ones((len(offsets), episodes), bool)
    for _ in range(999):
        _, state = detector.predict(observations, state)
        stops = state[0] >= detector.threshold + np.array(offsets)[:, None]
        belief = info["belief"]
        costs += running * np.where(stops, problem.false_alarm_cost * (1 - belief), problem.delay_cost * belief)
        if not (running := running & ~stops).any():
            break
        observations, *_, info = envs.step(np.zeros(episodes, int))
    return costs


@pytest.mark.parametrize("make", DETECTORS)
@pytest.mark.parametrize(
    "task", [task if task == "Ratings" else pytest.param(task, marks=pytest.mark.slow) for task in TASKS]
)
def test_a_tuned_threshold_beats_its_neighbours(task, make):
    tuned, *neighbours = costs_on_fresh_episodes(make(task), task, [0, -1, 1])
    error = 3 * tuned.std() / len(tuned) ** 0.5 + 1e-6
    assert optimum(problem_of(task)).cost - error <= tuned.mean() < 1.2 * baselines.timer(task).cost
    for other in neighbours:
        assert tuned.mean() <= other.mean() + 3 * (tuned - other).std() / len(tuned) ** 0.5 + 1e-9


@pytest.mark.filterwarnings("error")
def test_a_threshold_is_tuned_for_a_change_too_rare_to_wait_for():
    """There Shiryaev–Roberts is Shiryaev's statistic over the change rate, and the solver gives that one's best."""
    rare = problem_of("Classical", change_rate=1e-5, false_alarm_cost=1000)
    exact = baselines.shiryaev(rare).threshold - np.log(rare.change_rate)
    assert baselines.shiryaev_roberts(rare).threshold == pytest.approx(exact, abs=0.2)


@pytest.mark.parametrize("seed", range(20))
def test_the_timer_is_the_best_fixed_time(seed):
    problem = random_problem(seed)
    unchanged = (1 - problem.initial_belief) * (1 - problem.change_rate) ** np.arange(200)
    costs = problem.delay_cost * np.append(0, np.cumsum(1 - unchanged)[:-1]) + problem.false_alarm_cost * unchanged
    timer = baselines.timer(problem)
    assert (timer.steps, timer.cost) == (costs.argmin(), pytest.approx(costs.min()))


@pytest.mark.parametrize("task", ["ChangeBlindness", "Ratings"])
@pytest.mark.slow
def test_no_threshold_on_a_scan_beats_the_best(task):
    problem = problem_of(task)
    best = evaluate(baselines.best_threshold(problem), problem).cost
    scan = [
        cost_of_policy(problem, [regions_of([(threshold, 1)])], 1000, Goal(1e-4)).cost
        for threshold in np.linspace(0, 0.97, 30)
    ]
    assert solve(problem).cost * 1.005 < best <= min(scan) + 1e-4
