import math
import pickle

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm
from support import NUDGE_RUNGS, RUNGS, TASKS, problem_of
from support.random_problems import random_nudged

from anticq_gym import DepositAgent, Nudge, baselines
from anticq_gym.solvers import Detector, evaluate, run_lengths, solve
from anticq_gym.solvers._solve import optimum


def event_of(observation, problem):
    """The arguments of `update`, read from a Memory observation."""
    if problem.agent.kind != "deposit":
        return (observation.tolist().index(1),)
    return int(observation[1]), int(observation[3]), float(observation[4])


@pytest.mark.parametrize("task", TASKS + RUNGS)
def test_it_follows_the_envs_belief_and_raises_the_optimal_alarm(task):
    seeing, remembering = (gym.make(f"anticq/{task}{kind}", info="full") for kind in ("-v0", "Memory-v1"))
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


def test_a_plain_threshold_is_passed_strictly_and_survives_a_pickle(monkeypatch):
    monkeypatch.setattr("anticq_gym.solvers._detector.optimum", None)  # Nothing is solved.
    probe = Detector("Classical", threshold=1)
    beliefs = [(probe.update(0), probe.belief)[1] for _ in range(40)]
    assert beliefs[-1] == 1 and not probe.alarm
    for threshold, step in [(0, 1), (math.nextafter(beliefs[1], 0), 2), (beliefs[1], 3)]:
        detector = pickle.loads(pickle.dumps(Detector("Classical", threshold=threshold)))
        assert [detector.update(0) for _ in range(3)].index(True) + 1 == step and detector.threshold == threshold
    with pytest.raises(ValueError, match="not both"):
        Detector("Classical", 0.1, threshold=0.9)


@pytest.mark.parametrize("in_favour", [20, 500])
def test_a_belief_that_rounds_to_one_comes_back_even_through_a_pickle(in_favour):
    detector, log_odds = Detector("Classical", threshold=0.5), -math.inf
    for step, action in enumerate([0] * in_favour + [1] * (in_favour + 200)):
        detector = pickle.loads(pickle.dumps(detector)) if step == in_favour else detector
        detector.update(action)
        log_odds = np.logaddexp(log_odds, math.log(0.05)) - math.log(0.95) + (1 - 2 * action) * math.log(9)
        assert detector.belief == pytest.approx(expit(log_odds), rel=1e-6)
    assert detector.belief < 0.01 and detector.alarm


@pytest.mark.parametrize("shift", [1.5, -1.5])
def test_a_gaussian_signal_comes_in_the_problems_units(shift):
    problem = problem_of("Classical", signal_shift=shift, signal_mean=100, signal_scale=20)
    detector, belief = Detector(problem, threshold=0.9), 0.0
    for signal in np.random.default_rng(0).normal(100, 30, 20):
        predicted = belief + (1 - belief) * problem.change_rate
        before, after = norm.pdf(signal, [100, 100 + 20 * shift], 20) * [1 - predicted, predicted]
        belief = after / (before + after)
        detector.update(signal)
        assert detector.belief == pytest.approx(belief)


@pytest.mark.parametrize("seed", range(3))
def test_it_advises_the_optimal_nudge_and_follows_any_that_was_used(seed):
    problem, random = random_nudged(seed).replace(false_alarm_cost=200), np.random.default_rng(seed)
    solution, detector = optimum(problem), Detector(problem)
    env = gym.make("anticq/Nudge1Memory-v1", problem=problem, info="full")
    env.reset(seed=seed)
    for _ in range(60):
        advised = solution.action(detector.belief)
        assert detector.nudge == (advised - 2 if advised >= 2 and not detector.alarm else None)
        used = random.choice([None, *range(len(problem.nudges))])
        observation, *_, info = env.step(0 if used is None else 2 + used)
        detector = pickle.loads(pickle.dumps(detector))
        detector.update(observation.argmax(), nudge=used)
        assert detector.belief == pytest.approx(info["belief"], abs=1e-12)


def test_it_follows_nudges_among_two_stage_agents_and_advises_by_the_bin():
    problem, random = problem_of("TeamAwareness", nudges=[Nudge(DepositAgent(1e-9), 0.05)]), np.random.default_rng(0)
    solution, detector, advice = optimum(problem), Detector(problem), set()
    env = gym.make("anticq/TeamAwarenessMemory-v1", problem=problem, info="full")
    for seed in range(10):
        detector.reset()
        _, state = detector.predict(env.reset(seed=seed)[0])
        while not detector.alarm:
            used = random.choice([None, 0])
            observation, *_, info = env.step(0 if used is None else 2)
            detector.update(*event_of(observation, problem), nudge=used)
            action, state = detector.predict(observation, state)
            assert [detector.belief, state["belief"][0]] == pytest.approx([info["belief"]] * 2, abs=1e-12)
            assert action == solution.action(detector.belief, int(observation[5:9].argmax()))
            assert detector.nudge == (0 if action == 2 else None)
            advice.add(int(action))
    assert advice == {0, 1, 2}


def test_it_must_be_told_whether_its_advice_was_followed():
    detector = Detector("Nudge2")
    while detector.nudge is None:
        detector.update(0)
    steps = detector.steps
    for said, message in [({}, "must be told"), ({"nudge": 2}, "from 0 to 1"), ({"nudge": False}, "None for none")]:
        with pytest.raises(ValueError, match=message):
            detector.update(0, **said)
    assert detector.steps == steps
    with pytest.raises(ValueError, match="has no nudges"):
        Detector("Classical").update(0, nudge=0)


@pytest.mark.parametrize("task", NUDGE_RUNGS)
def test_it_plays_a_memory_task_with_nudges(task):
    result = evaluate(Detector(task), f"anticq/{task}Memory-v1", episodes=300)
    assert abs(result.relative_regret) < 1e-4 and (result.nudge_cost > 0) == (task != "Nudge3")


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
