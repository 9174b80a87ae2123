import numpy as np
import pytest
from support import problem_of

from anticq_gym import DeadlineAgent, Population, SignalAgent, ThresholdAgent
from anticq_gym.logs import read_log, simulate_log
from anticq_gym.logs._fitting._parameters import parameters_of
from anticq_gym.logs._fitting._surface import Surface
from anticq_gym.logs._likelihood import Sample

THREE_SIGNALS = [[0.6, 0.3, 0.1], [0.2, 0.3, 0.5]]
MIX = Population([ThresholdAgent([0.2, 0.7], [2, 0, 1]), SignalAgent()], shares=[0.6, 0.4], lapse=0.1)


@pytest.mark.parametrize(
    ("problem", "free"),
    [
        (problem_of("Classical", agent=MIX, signal_matrix=THREE_SIGNALS), ["signal_matrix", "shares", "switch_points"]),
        (problem_of("Classical", signal_matrix=THREE_SIGNALS), ["signal_matrix"]),
        (problem_of("Contrarian2"), ["switch_points", "signal_matrix", "lapse"]),
        (problem_of("Ratings"), ["lapse"]),
        (problem_of("Dread"), ["beta", "present_bias", "lapse"]),
        (problem_of("Dread"), ["beta", "dread_power", "effort", "lapse"]),
        (problem_of("Classical", agent=DeadlineAgent()), ["beta", "present_bias", "effort", "loss", "lapse"]),
        (problem_of("Classical", agent=DeadlineAgent(days=9, naive=True)), ["beta", "effort", "lapse"]),
        (problem_of("Classical", agent=Population([DeadlineAgent(4), SignalAgent()], lapse=0.1)), ["present_bias"]),
    ],
)
def test_many_points_at_once_weigh_a_log_as_their_problems_do(problem, free):
    random, table = np.random.default_rng(0), simulate_log(problem, episodes=6, steps=70).to_dict()
    table["changed"][random.random(420) < 0.9] = -1
    sample, counted = Sample(read_log(table), problem), random.random(420) < 0.8
    parameters = parameters_of(problem, [*free, "change_rate", "initial_belief"], sample)
    surface = Surface(problem, parameters, sample, lambda tries: None, counted)
    points = random.random((20, len(surface.start)))
    assert surface.batched
    assert surface(points) == pytest.approx(
        [sample.joint_logs(surface.problem(each))[counted].sum() for each in points]
    )
