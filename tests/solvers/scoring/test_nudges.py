"""Scores of policies that nudge, against the independent simulator and against each other."""

import random

import gymnasium as gym
import numpy as np
import pytest
from support import problem_of
from support.protocol import NudgedWorld
from support.random_problems import random_nudged

from anticq_gym import Family, Nudge, SignalAgent
from anticq_gym.solvers import AccuracyWarning, IntervalPolicy, evaluate, optimal_policy, run_lengths

pytestmark = pytest.mark.usefixtures("narrow_intervals")
WAIT, STOP, POLL = 0, 1, 2
PARTS = ("early_regret", "late_regret", "nudge_regret")


def by_belief(edges, actions):
    return lambda seen: np.array(actions)[np.searchsorted(edges, seen[:, 0])]


def both_ways(policy, env, episodes=3000):
    exact, sampled = evaluate(policy, env), evaluate(policy, env, simulate=True, episodes=episodes)
    assert exact.exact and not sampled.exact
    assert sampled.cost == pytest.approx(exact.cost, abs=1.7 * sampled.error + exact.error)
    assert sampled.delay == pytest.approx(exact.delay, abs=1.7 * sampled.delay_error + exact.delay_error)
    assert sampled.nudge_cost == pytest.approx(exact.nudge_cost, rel=0.1, abs=0.01)
    for part in PARTS:
        assert getattr(sampled, part) == pytest.approx(getattr(exact, part), abs=2 * sampled.error + 0.01), part
    return exact, sampled


@pytest.mark.parametrize("seed", range(6))
def test_random_policies_on_random_problems_agree_with_the_independent_simulator(seed):
    problem, coins = random_nudged(seed), np.random.default_rng(seed)
    edges = np.sort(coins.uniform(0.05, 0.9, 4))
    actions = [*coins.choice([WAIT, *range(POLL, POLL + len(problem.nudges))], 4), STOP]
    exact, _ = both_ways(by_belief(edges, actions), problem)
    assert [action for _, _, action in exact.regions[0]] == [
        a for a, b in zip(actions, [None, *actions], strict=False) if a != b
    ]
    assert exact.cost == pytest.approx(
        problem.delay_cost * exact.delay + problem.false_alarm_cost * exact.false_alarm_rate + exact.nudge_cost
    )
    world, stream = NudgedWorld(problem), random.Random(seed)
    played = np.array(
        [world.episode(lambda belief: actions[np.searchsorted(edges, belief)], stream) for _ in range(1000)]
    )
    errors = played.std(axis=0) / len(played) ** 0.5
    assert (np.abs(played.mean(axis=0) - [exact.cost, exact.nudge_cost]) <= 3.5 * errors + exact.error + 1e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edges", "actions", "cause"),
    [
        ([0.925], [WAIT, STOP], "nudge_regret"),
        ([0.925], [POLL, STOP], "nudge_regret"),
        ([0.587, 0.7], [WAIT, POLL, STOP], "early_regret"),
        ([0.587, 0.995], [WAIT, POLL, STOP], "late_regret"),
    ],
)
def test_one_kind_of_mistake_has_all_the_regret(edges, actions, cause):
    """The optimum of Nudge1 polls from 0.587, and stops from 0.925."""
    for result in both_ways(by_belief(edges, actions), gym.make("anticq/Nudge1-v0", step_limit=None), episodes=1000):
        assert result.regret > 0.5 and getattr(result, cause) == pytest.approx(result.regret, rel=0.01)
        assert sum(getattr(result, part) for part in PARTS) == pytest.approx(result.regret)
        assert (result.nudge_cost > 0) == (POLL in actions)


@pytest.mark.parametrize("name", ["Nudge2-v0", "Nudge2Memory-v1"])
def test_the_optimal_policy_has_no_regret(name):
    result = evaluate(optimal_policy(name), name, episodes=300)
    assert result.cost == pytest.approx(9.75999, abs=1e-3) and result.nudge_cost > 1


def test_a_step_limit_counts_as_a_stop():
    with pytest.warns(AccuracyWarning, match="step limit of 10"):
        result = evaluate(by_belief([], [POLL]), gym.make("anticq/Nudge1-v0", step_limit=10), episodes=20_000)
    unchanged = 0.98 ** np.arange(11)
    truth = 10 * 0.5 + (1 - unchanged[:-1]).sum() + 50 * unchanged[-1]
    assert result.cost == pytest.approx(truth, abs=1.5 * result.error) and result.error < 0.3
    assert result.nudge_cost == 5


def test_a_family_with_nudges():
    pairs = [(problem_of("Nudge1", change_rate=0.1, nudges=[Nudge(SignalAgent(), price)]), [price]) for price in (0, 1)]
    policy = by_belief([0.3, 0.9], [WAIT, POLL, STOP])
    exact, _ = both_ways(policy, Family(pairs, pairs), episodes=1000)
    alone = [evaluate(policy, problem) for problem, _ in pairs]
    assert exact.nudge_cost == pytest.approx(alone[1].nudge_cost / 2, rel=0.01)
    assert exact.problem_regrets == pytest.approx([each.relative_regret for each in alone], abs=2e-3)


def test_the_nudge_that_counts_is_the_one_that_the_env_got():
    problem = problem_of("Nudge1", change_rate=0.2)
    env = gym.wrappers.TransformAction(
        gym.make("anticq/Nudge1-v0", problem=problem), [POLL, STOP].__getitem__, gym.spaces.Discrete(2)
    )
    result, truth = (
        evaluate(by_belief([0.9], [0, 1]), env, episodes=300),
        evaluate(by_belief([0.9], [POLL, STOP]), problem),
    )
    assert result.cost == pytest.approx(truth.cost, abs=1.7 * result.error)
    assert result.nudge_cost == pytest.approx(truth.nudge_cost, rel=0.15)


def test_an_action_beyond_the_nudges_is_named():
    with pytest.raises(ValueError, match=r"2 \(the nudge\)"):
        evaluate(by_belief([], [3]), "Nudge1")


def test_run_lengths_under_a_constant_poll_are_those_of_public_signals():
    problem = problem_of("Nudge1")
    polling = IntervalPolicy.from_regions([[(0.0, np.nextafter(0.5, 0), POLL), (0.5, 1.0, STOP)]])
    public = problem.replace(agent=SignalAgent(), nudges=[])
    assert run_lengths(polling, problem, episodes=100) == run_lengths(
        IntervalPolicy([[(0.5, 1)]]), public, episodes=100
    )
