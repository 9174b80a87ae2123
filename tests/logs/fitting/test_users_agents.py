"""The parameters of a `ParametricAgent` are fitted like a built-in agent's."""

import numpy as np
import pytest
from support import problem_of

from anticq_gym import FunctionAgent, ParametricAgent, PlanningAgent, ThresholdAgent, TwoStageAgent
from anticq_gym.logs import FitWarning, fit, log_likelihood, simulate_log
from anticq_gym.logs._fitting._parameters import informed_names
from anticq_gym.logs._likelihood import Sample


def worrier(beta, unit=1):
    return FunctionAgent(lambda belief: int(belief * (1 + beta / unit) > 0.3) + int(belief * (2 + beta / unit) > 1.2))


def staker(beta):
    def reward(stake, second, physical, changed):
        return -((stake - 0.1 - 1.5 * changed) ** 2) + second * (physical - 0.5)

    return TwoStageAgent(reward, lambda stake, outlook: stake, beta=beta, first_actions=[0, 1, 2])


def planner(beta, bias=0.5, power=2, days=5, naive=False):
    """The deadline agent, written by hand. State 1 means that the chore is done, and action 0 does it."""

    def reward(now, here, later, done, waits, changed):
        weight, ahead = 1 if later == now else bias, later - now
        if done:
            return 0
        if waits:
            return -100 if later == days - 1 else -weight * changed
        return -weight * 2.4 - beta * changed * ahead**power

    moves = [[[0, 1], [0, 1]], [[1, 0], [0, 1]]]
    return PlanningAgent(moves, reward, days, naive=naive, public=lambda actions: (*actions, 0).index(0))


def fitted(build, truth, start, effort=0.3, seed=0, **others):
    problem = problem_of("Dread", agent=ParametricAgent(build, **truth, **others))
    log = simulate_log(problem, episodes=40, steps=50, seed=seed)
    result = fit(problem.replace(**start), log, list(truth), effort=effort, seed=seed)
    assert result.log_likelihood == log_likelihood(result.problem, log) >= log_likelihood(problem, log) - 1e-6
    return result


@pytest.mark.parametrize(
    ("build", "truth", "start", "others"),
    [
        pytest.param(worrier, 0, 0.5, {}, marks=pytest.mark.slow),
        pytest.param(worrier, -400, 0, {"unit": 1000}, marks=pytest.mark.slow),
        (worrier, 2e-4, -0.01, {"unit": 1e-3}),
        pytest.param(staker, -0.3, 1, {}, marks=pytest.mark.slow),
        pytest.param(planner, 0.3, 0, {}, marks=pytest.mark.slow),
    ],
)
def test_a_weight_of_any_sign_and_size_is_recovered(build, truth, start, others):
    result = fitted(build, {"beta": truth}, {"beta": start}, **others)
    low, high = result.intervals["beta"]
    assert low <= truth <= high < low + 0.2 * others.get("unit", 1)
    assert result.problem.agent.parameters["beta"] == result.values["beta"]


def test_parameters_that_make_up_for_each_other_are_found_out():
    def build(beta, cost):
        return ThresholdAgent(np.array([0.2, 0.4, 0.6]) * cost / (1 + beta), [0, 1, 2, 3])

    with pytest.warns(FitWarning, match="cannot pin down beta, cost: such an agent"):
        result = fitted(build, {"beta": 0.5, "cost": 1.3}, {})
    assert result.intervals["beta"][0] < 0 and result.intervals["beta"][1] > 100


@pytest.mark.parametrize(("power", "names"), [(1, {"beta"}), (2, {"beta", "bias"})])
def test_by_default_the_weights_are_free_that_can_be_told_apart(power, names):
    agent = ParametricAgent(lambda **values: planner(**values, power=power), beta=1, bias=0.5, days=5, naive=False)
    problem = problem_of("Dread", agent=agent)
    free = informed_names(problem, Sample(simulate_log(problem, 1), problem))
    assert set(free) == {"change_rate", "signal_matrix", "lapse", *names}
