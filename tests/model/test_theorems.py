"""The paper's four theorems on seeded random problems, and the counterexamples that docs/model.md describes."""

import numpy as np
import pytest
from support import paper_agents, problem_of
from support.random_problems import random_problem, stochastic

from anticq_gym import RewardMatrixAgent, SignalAgent, TwoStageAgent, baselines
from anticq_gym.model._tables import private_belief, tables_of
from anticq_gym.solvers import solve

PROBLEM = problem_of("Accommodation")
FIRSTS = np.linspace(0, 1, 21)


def failing(agent, problem=PROBLEM, belief=0.0):
    return {name for name, holds in agent.assumptions(problem, belief).items() if not holds}


def threshold(agent, first, belief=0.0):
    low, high = 0.0, 1.0
    for _ in range(40):
        middle = (low + high) / 2
        low, high = (low, middle) if agent.second_action(belief, first, middle) else (middle, high)
    return high


def random_agent(random):
    """Meets A1 to A7 and A9. Its advantage is linear in the state, and its psi has the signs that the proof needs."""
    base, linear, square, shock, cost, weight = random.uniform(0.05, 0.2, 6)

    def reward(first, second, physical, changed):
        later = physical - shock * changed if second else base + linear * first + square * first**2
        return later - 3 * cost * first

    def psi(second, physical):
        return -weight * physical if second else weight + physical

    return TwoStageAgent(reward, psi=psi, beta=random.uniform(0.1, 3), first_actions=FIRSTS)


def ordered_signals(random, count):
    matrix = stochastic(random, 2, count)
    return matrix[:, np.argsort(matrix[0] / matrix[1])]


@pytest.mark.parametrize("seed", range(25))
def test_theorem_1_threshold_convexity_and_bang_bang(seed):
    random = np.random.default_rng(seed)
    agent, belief = random_agent(random), random.random()
    assert not failing(agent, belief=belief)
    seconds = [agent.second_action(belief, 0.5, physical) for physical in np.linspace(0, 1, 50)]
    assert seconds == sorted(seconds) and set(seconds) == {0, 1}
    assert (np.diff([threshold(agent, first, belief) for first in FIRSTS], 2) > -1e-9).all()
    assert (np.diff(agent.utilities(belief), 2) > -1e-9).all()
    assert agent.first_action(belief) in (0, 1)


def test_theorem_1_fails_for_an_advantage_that_is_convex_in_the_state():
    agent = TwoStageAgent(lambda first, second, physical, changed: physical**2 if second else 0.1 + 0.8 * first)
    assert not failing(agent) & {"A4", "A5"}
    assert (np.diff([threshold(agent, first) for first in FIRSTS], 2) < 0).all()


def test_theorem_1_fails_for_a_positive_psi_of_the_second_option():
    agent = TwoStageAgent(
        lambda first, second, physical, changed: first + (physical if second else 0.1 + 0.3 * first**2),
        psi=lambda second, physical: second,
        beta=4,
    )
    assert not failing(agent)
    assert agent.first_action(0) == 0.4


@pytest.mark.parametrize("seed", range(25))
def test_theorem_2_the_second_action_is_monotone(seed):
    random = np.random.default_rng(seed)
    agent, matrix, first = random_agent(random), ordered_signals(random, 5), random.random()
    assert not failing(agent, PROBLEM.replace(signal_matrix=matrix))
    physical = threshold(agent, first, 0.5)
    # By signal, and by a rising belief that there has been no change.
    actions = [
        [agent.second_action(private_belief(matrix, prior, signal), first, physical) for signal in range(5)]
        for prior in np.linspace(0.999, 0.001, 30)
    ]
    assert np.ptp(actions) == 1
    assert (np.diff(actions, axis=0) >= 0).all() and (np.diff(actions, axis=1) >= 0).all()


def test_theorem_2_needs_a9_for_its_second_statement_too():
    agent = TwoStageAgent(lambda first, second, physical, changed: changed if second else 0.5)
    assert failing(agent) & {"A8", "A9"} == {"A9"}
    assert (agent.second_action(0.9, 0, 0.5), agent.second_action(0.1, 0, 0.5)) == (1, 0)


@pytest.mark.parametrize("seed", range(25))
def test_theorem_3_there_are_at_most_y_plus_one_likelihoods(seed):
    random, count = np.random.default_rng(seed), 2 + seed % 5
    matrix, agent = (
        ordered_signals(random, count),
        RewardMatrixAgent([[0, random.random()], [random.random(), 0]]),
    )
    responses = tables_of(PROBLEM.replace(agent=agent, signal_matrix=matrix, change_rate=1e-6)).responses
    assert 2 <= len(responses) <= count + 1
    # As the belief in a change rises, the lowest signals turn first. In the paper's π(2), the thresholds fall.
    assert (np.diff(responses["action"], axis=0) <= 0).all() and (np.diff(responses["action"], axis=1) >= 0).all()
    for region in responses:
        turned = (region["action"] == 0).sum() or count
        assert (region[0]["before"], region[0]["after"]) == pytest.approx(matrix[:, :turned].sum(axis=1))


@pytest.mark.parametrize("seed", range(40))
def test_theorem_4_the_classical_detector_is_a_lower_bound(seed):
    problem, beliefs = random_problem(seed), np.linspace(0, 1, 101)
    agents, classical = solve(problem, tolerance=1e-4), baselines.classical_detector(problem)
    assert classical.bounds[0] <= agents.bounds[1]
    for bin in range(problem.bins):
        assert (classical.value(beliefs, bin) <= agents.value(beliefs, bin) + 1e-3).all()


def test_theorem_4_fails_if_the_classical_detector_misses_the_physical_state():
    problem = problem_of("TeamAwareness", signal_matrix=[[0.45, 0.55], [0.55, 0.45]])
    signals_only = problem.replace(agent=SignalAgent(), bin_matrices=None)
    assert solve(problem, tolerance=0.01).bounds[1] < solve(signals_only, tolerance=0.01).bounds[0] - 1


def test_the_papers_deposit_example_meets_all_but_a7():
    assert failing(paper_agents.deposit(0.2)) == {"A7"}
    assert failing(paper_agents.deposit(0.2), belief=0.5) == {"A4", "A7"}


@pytest.mark.parametrize(
    ("name", "reward", "options"),
    [
        ("A1", lambda first, second, physical, changed: second * (physical - 0.5), {"first_actions": [0, 2]}),
        ("A2", lambda first, second, physical, changed: second * (physical - 0.5) - first**2, {}),
        ("A3", lambda first, second, physical, changed: second * (0.5 - physical), {}),
        ("A4", lambda first, second, physical, changed: physical if second else 0.2 + abs(first - 0.5), {}),
        ("A5", lambda first, second, physical, changed: second * (physical - 0.8 + first**2 / 2), {}),
        ("A6", lambda first, second, physical, changed: second * (physical - 0.5), {"psi": None}),
    ],
)
def test_each_assumption_can_fail(name, reward, options):
    found = failing(TwoStageAgent(reward, **{"psi": lambda second, physical: 1, **options}))
    assert name in found and not found & {"A8", "A9"}
    assert "A8" in failing(TwoStageAgent(reward), PROBLEM.replace(signal_matrix=np.eye(2)))
