"""`Detector(false_alarm_rate=)` keeps within its rate, and no plain threshold that does so is quicker."""

import pickle

import numpy as np
import pytest
from support import problem_of
from support.random_problems import random_population, random_problem

from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.solvers import AccuracyWarning, Detector, evaluate, solve

EPISODES, STEPS = 5000, 120


def rate_and_delay(beliefs, stops):
    """On simulated beliefs, by step and episode: the false-alarm rate, the delay, and the standard error of each."""
    stops = np.vstack([stops[:-1], np.ones_like(stops[:1])])
    ends, episodes = stops.argmax(axis=0), np.arange(beliefs.shape[1])
    figures = np.array([1 - beliefs[ends, episodes], (beliefs.cumsum(axis=0) - beliefs)[ends, episodes]])
    return *figures.mean(axis=1), *figures.std(axis=1) / len(episodes) ** 0.5


@pytest.mark.filterwarnings("ignore:no rule has a false-alarm rate near")
@pytest.mark.parametrize(
    ("problem", "rate"),
    [(random_problem(seed, change_rate=0.12), 0.3 / (1 + seed)) for seed in (0, 1, 2, 4, 5, 11)]
    + [(random_population(seed), 0.1 / (1 + seed)) for seed in (0, 3)],
)
@pytest.mark.slow
def test_no_threshold_on_a_scan_of_simulated_episodes_is_quicker(problem, rate):
    env = DetectionVectorEnv(problem=problem, num_envs=EPISODES)
    env.reset(seed=0)
    beliefs, bins = np.zeros((STEPS, EPISODES)), np.zeros((STEPS, EPISODES), int)
    for step in range(STEPS):
        beliefs[step], bins[step] = env._lanes["belief"], env._lanes["bin"]
        env.step(np.zeros(EPISODES, int))
    stops = Detector(problem, false_alarm_rate=rate)._alarms_at({"belief": beliefs}, bins)
    own_rate, own_delay, rate_error, delay_error = rate_and_delay(beliefs, stops)
    assert own_rate <= rate + 4 * rate_error + 1e-12

    low, high = 0.0, 1 - rate / 2
    for _ in range(12):  # The lowest threshold that surely keeps within the rate is the quickest of those that do.
        found, _, error, _ = rate_and_delay(beliefs, beliefs >= (middle := (low + high) / 2))
        low, high = (low, middle) if found + 4 * error <= rate else (middle, high)
    assert own_delay <= rate_and_delay(beliefs, beliefs >= high)[1] + delay_error


def test_a_threshold_between_two_optimal_rules_is_found():
    ours = evaluate(Detector("Classical", false_alarm_rate=0.12)._policy, "anticq/Classical-v0")
    assert (ours.false_alarm_rate, ours.delay) == pytest.approx((0.11716, 1.3038), abs=1e-4)


@pytest.mark.parametrize(("task", "rate"), [("Whisper1", 0.01), ("Classical", 1e-4), ("MarketShock", 0.05)])
@pytest.mark.slow
def test_the_problem_has_a_false_alarm_cost_that_keeps_the_rate_with_little_to_spare(task, rate):
    detector = pickle.loads(pickle.dumps(Detector(task, false_alarm_rate=rate)))
    optimal = evaluate(solve(detector.problem, tolerance=1e-3).policy, detector.problem)
    assert 0.5 * rate < optimal.false_alarm_rate <= 1.001 * rate and detector.false_alarm_rate == rate
    played = evaluate(detector, f"{task}Memory", episodes=1500)
    assert played.delay <= 1.07 * optimal.delay


@pytest.mark.parametrize(
    ("task", "rate", "threshold"), [("Ratings", 0.2, 0.74), pytest.param("Nudge1", 0.05, 0.9, marks=pytest.mark.slow)]
)
def test_it_beats_the_thresholds_where_the_optimum_is_not_one(task, rate, threshold):
    result = evaluate(Detector(task, false_alarm_rate=rate)._policy, problem_of(task), tolerance=0.01)
    assert 0.9 * rate < result.false_alarm_rate <= rate + result.false_alarm_error
    # This threshold has too many false alarms, so every threshold that keeps within the rate is slower still.
    too_low = evaluate(lambda seen: seen[:, 0] >= threshold, problem_of(task), tolerance=0.01)
    assert too_low.false_alarm_rate > rate and result.delay + result.nudge_cost < too_low.delay


def test_a_rate_that_is_out_of_reach_says_what_can_be_had():
    with pytest.raises(ValueError, match="The least that can be vouched for"):
        Detector("Betting", false_alarm_rate=1e-30)
    with pytest.warns(AccuracyWarning, match="the next has"):
        Detector(problem_of("Betting", change_rate=0.9, alpha=0.5), false_alarm_rate=0.05)


def test_a_rate_that_stopping_at_once_keeps_raises_the_alarm_at_once():
    assert Detector(problem_of("Betting", initial_belief=0.3), false_alarm_rate=0.7).alarm_step == 0
