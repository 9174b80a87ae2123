import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import RUNGS, TASKS, problem_of

from anticq_gym import baselines
from anticq_gym.solvers import AccuracyWarning, Detector, evaluate, run_lengths, solve


def event_of(observation, problem):
    """The arguments of `update`, read from a Memory observation."""
    if problem.agent.kind != "deposit":
        return (observation.tolist().index(1),)
    return int(observation[1]), int(observation[3]), float(observation[4])


@pytest.mark.parametrize("task", TASKS + RUNGS)
def test_it_follows_the_envs_belief_and_raises_the_optimal_alarm(task):
    seeing, remembering = (gym.make(f"anticq/{task}{kind}-v0", info="full") for kind in ("", "Memory"))
    for seed in range(3):
        seeing.reset(seed=seed), remembering.reset(seed=seed)
        problem = seeing.unwrapped.problem
        detector, stopped = Detector(problem), False
        for _ in range(120):
            observation, *_, info = seeing.step(0)
            alarm = detector.update(*event_of(remembering.step(0)[0], problem))
            bin = observation[2 : 2 + problem.bins].argmax() if problem.bins > 1 else 0
            stopped |= any(low <= info["belief"] <= high for low, high in detector._sets[bin])
            assert (detector.belief, alarm) == (pytest.approx(info["belief"], abs=1e-12), stopped)


def test_it_finds_the_likeliest_time_of_the_change():
    problem, random = problem_of("Whisper1"), np.random.default_rng(0)
    detector, actions = Detector(problem), (random.random(80) < np.repeat([0.3, 0.7], 40)).astype(int)
    chances = np.log(problem.signal_matrix)[:, actions]
    for count, action in enumerate(actions, 1):
        detector.update(action)
        logs = [
            first * math.log1p(-problem.change_rate) + chances[0, :first].sum() + chances[1, first:count].sum()
            for first in range(count)
        ]
        assert logs[detector.change_step - 1] == pytest.approx(max(logs))


def test_a_pickle_goes_on_alike_and_does_not_grow():
    detector, actions = Detector("Classical"), np.random.default_rng(0).integers(2, size=5000).tolist()
    size = len(pickle.dumps(detector))
    list(map(detector.update, actions))
    twin = pickle.loads(pickle.dumps(detector))
    assert len(pickle.dumps(detector)) < size + 20
    assert (twin.update(0), twin.belief, twin.change_step) == (
        detector.update(0),
        detector.belief,
        detector.change_step,
    )
    detector.reset()
    assert (detector.belief, detector.alarm, detector.steps) == (0, False, 0)


@pytest.mark.parametrize(
    ("task", "event", "message"),
    [
        ("Betting", (2,), "action must be"),
        ("Betting", (0.5,), "action must be"),
        ("Betting", (0, 1), "no more and no less"),
        ("Accommodation", (0,), "second_action and physical"),
        ("Accommodation", (0, 0, math.nan), "physical must be"),
        ("ChangeBlindness", (0,), "lapse"),
    ],
)
def test_a_bad_event_is_named_and_changes_nothing(task, event, message):
    detector = Detector(task)
    with pytest.raises(ValueError, match=message):
        detector.update(*event)
    assert (detector.belief, detector.steps) == (0, 0)


@pytest.mark.parametrize(("task", "rate"), [("Whisper1", 0.01), ("Classical", 1e-4), ("MarketShock", 0.05)])
def test_a_false_alarm_rate_is_kept_with_little_to_spare(task, rate):
    detector = Detector(task, false_alarm_rate=rate)
    result = evaluate(solve(detector.problem, tolerance=1e-3).policy, detector.problem)
    assert 0.5 * rate < result.false_alarm_rate <= 1.001 * rate
    played = evaluate(detector, f"{task}Memory", episodes=3000)
    assert played.delay == pytest.approx(result.delay, abs=2 * played.delay_error)


def test_a_rate_that_is_out_of_reach_says_what_can_be_had():
    with pytest.raises(ValueError, match="The least that can be vouched for"):
        Detector("Betting", false_alarm_rate=1e-30)
    with pytest.warns(AccuracyWarning, match="the next has"):
        Detector(problem_of("Betting", change_rate=0.9, alpha=0.5), false_alarm_rate=0.05)


def test_run_lengths_are_the_published_ones():
    problem = problem_of("Classical", signal_shift=0.5)
    found = run_lengths(baselines.shiryaev_roberts(problem, math.log(74.76)), problem, episodes=20_000)
    assert found.no_change == pytest.approx(100.44, abs=1.7 * found.no_change_error) and found.no_change_error < 2
    assert found.delay == pytest.approx(17.39, abs=1.7 * found.delay_error) and found.delay_error < 0.2


def test_run_lengths_are_the_same_from_the_belief_and_from_the_events():
    problem = problem_of("Ratings")
    assert run_lengths(Detector(problem), problem, episodes=500) == run_lengths(
        solve(problem).policy, problem, episodes=500
    )
    with pytest.raises(ValueError, match="more than 50"):
        run_lengths(lambda seen: np.zeros(len(seen), int), "Betting", max_steps=50)
