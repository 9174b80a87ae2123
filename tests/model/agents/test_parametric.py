import itertools
import pickle

import gymnasium as gym
import numpy as np
import pytest

from anticq_gym import (
    DeadlineAgent,
    FunctionAgent,
    ParametricAgent,
    PlanningAgent,
    Population,
    Problem,
    SignalAgent,
    ThresholdAgent,
    TwoStageAgent,
)
from anticq_gym.baselines._anticipation_blind import _blind_problem, anticipation_blind

CHORE = [[[0, 1], [0, 1]], [[1, 0], [0, 1]]]
STAKES = [0, 1, 2]


def worrier(beta, cost=0.6):
    return FunctionAgent(lambda belief: belief * (1 + beta) > cost)


def staker(beta, seconds=1):
    """At beta = 0 it takes the stakes 0 and 1, and at beta = 1 the stakes 1 and 2."""

    def reward(stake, second, physical, changed):
        return -((stake - 0.1 - 0.9 * changed) ** 2) + second * (physical - 0.5)

    return TwoStageAgent(
        reward, lambda stake, outlook: 2 * stake, beta=beta, first_actions=STAKES, second_actions=seconds
    )


def planner(beta, horizon=3):
    def reward(now, here, later, done, waits, changed):
        cost = 0 if done else (5 if later == horizon - 1 else changed * (1 + beta)) if waits else 2.5
        return -cost * (1 if later == now else 0.5)

    return PlanningAgent(CHORE, reward, horizon)


def problem_of(agent, **changes):
    return gym.make("anticq/Deadline-v0", agent=agent, **changes).unwrapped.problem


def action_at(problem, belief):
    table = problem._members[0].table
    return table.actions[table.plans[0][np.searchsorted(table.switch_points[0], belief, "right")]]


def test_parameters_are_keywords_of_the_env():
    agent = ParametricAgent(worrier, beta=0.5, cost=0.6)
    problem = problem_of(agent, beta=2)
    assert problem == problem_of(worrier(2)) != problem_of(agent)
    assert problem.agent.parameters == {"beta": 2, "cost": 0.6}
    assert agent.parameters["beta"] == 0.5
    with pytest.raises(TypeError, match="beta"):
        problem_of(agent, betta=1)


@pytest.mark.parametrize("seconds", [1, 2])
def test_a_first_action_keeps_its_number(seconds):
    start = problem_of(ParametricAgent(staker, beta=0.5, seconds=seconds))
    for beta, taken in [(0, [0, 1]), (1, [1, 2])]:
        problem, plain = start.replace(beta=beta), staker(beta, seconds)
        assert [action_at(problem, belief) for belief in (0, 1)] == taken
        assert all(action_at(problem, belief) == plain.first_action(belief) for belief in np.linspace(0, 1, 12))
        assert gym.make("anticq/DeadlineMemory-v1", problem=problem).observation_space.shape == (3 * seconds,)


def test_a_sequence_keeps_its_number():
    tuples, start, taken = (
        list(itertools.product([0, 1], repeat=3)),
        problem_of(ParametricAgent(planner, beta=0)),
        set(),
    )
    for beta in (-0.5, 0, 3):
        problem, plain = start.replace(beta=beta), planner(beta)
        taken.add(plain.sequences)
        for belief in np.linspace(0, 1, 12):
            assert tuples[action_at(problem, belief)] == plain.sequences[action_at(problem_of(plain), belief)]
    assert len(taken) > 1


@pytest.mark.parametrize("build", [worrier, staker, planner, lambda beta: DeadlineAgent(beta=beta, dread_power=2)])
def test_it_is_stored_pickled_mixed_and_blinded(build):
    problem = problem_of(ParametricAgent(lambda beta: build(beta), beta=1))
    unworried = problem_of(ParametricAgent(build, beta=0))
    assert Problem.from_toml(problem.to_toml()) == problem
    assert problem._format == problem_of(build(1))._format
    assert pickle.loads(pickle.dumps(problem)).replace(beta=0) == unworried != problem
    assert problem._anticipates
    assert not unworried._anticipates
    assert anticipation_blind(problem)._model == unworried
    mixed, blind = (
        each.replace(agent=Population([each.agent, ThresholdAgent([0.5], [0, 1])], lapse=0.1))
        for each in (problem, unworried)
    )
    assert mixed.replace(beta=0) == _blind_problem(mixed) == blind


def test_without_a_beta_the_blind_detector_drops_what_the_built_agent_anticipates():
    problem = problem_of(ParametricAgent(lambda dread: staker(dread), dread=1))
    assert anticipation_blind(problem)._model == problem.replace(dread=0)
    with pytest.raises(ValueError, match="parameter beta"):
        anticipation_blind(problem_of(ParametricAgent(lambda dread: planner(dread), dread=1)))


def test_it_may_build_a_population_or_show_the_signal():
    crowd = ParametricAgent(lambda beta: Population([staker(beta), worrier(beta)], [0.3, 0.7]), beta=1)
    assert action_at(problem_of(crowd), 1) == 2
    assert [member.share for member in problem_of(crowd)._members] == pytest.approx([0.3, 0.7])
    assert problem_of(ParametricAgent(SignalAgent), signal_shift=1)._reveals_signal
    with pytest.raises(ValueError, match="member of another"):
        Population([crowd])


@pytest.mark.parametrize(
    ("build", "parameters", "message"),
    [
        (worrier(1), {}, "must be a function"),
        (worrier, {"bta": 1}, r"worrier, bta=1\) could not be built: TypeError"),
        (lambda: lambda belief: 0, {}, "wrap a function"),
        (lambda change_rate: worrier(change_rate), {"change_rate": 0.1}, "rename it"),
        (planner, {"beta": 1, "horizon": 7}, "Give `public`"),
        (lambda: TwoStageAgent(lambda *_: 0, first_actions=range(65)), {}, "fewer first_actions"),
    ],
)
def test_refusals(build, parameters, message):
    with pytest.raises(ValueError, match=message):
        problem_of(ParametricAgent(build, **parameters))
