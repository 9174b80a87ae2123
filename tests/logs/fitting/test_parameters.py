import numpy as np
import pytest
from support import problem_of

from anticq_gym import ParametricAgent, ThresholdAgent
from anticq_gym.logs import simulate_log
from anticq_gym.logs._fitting._parameters import known_values, parameters_of
from anticq_gym.logs._likelihood import Sample


def leaning(beta):
    return ThresholdAgent([0.5 + beta / 10], [0, 1])


@pytest.mark.parametrize(
    "problem",
    [
        *map(problem_of, ["Contrarian2", "Dread", "Ratings", "TeamAwareness"]),
        problem_of("MarketShock", signal_shift=-0.7),
        problem_of("Deadline", beta=0, present_bias=1, lapse=0),
        problem_of("Classical", signal_shift=-1.5, signal_mean=100, signal_scale=2),
        *(problem_of("Classical", agent=ParametricAgent(leaning, beta=beta)) for beta in (0.0, -0.3)),
    ],
)
def test_the_search_starts_at_the_problems_own_values(problem):
    sample = Sample(simulate_log(problem, episodes=2, steps=20), problem)
    for name, value in known_values(problem, sample).items():
        # A lone agent has no share to fit, and a public Gaussian signal takes no lapse.
        if name != "shares" and (name != "lapse" or not problem._reveals_signal):
            (parameter,) = parameters_of(problem, [name], sample)
            assert ((parameter.start >= 0) & (parameter.start <= 1)).all()
            assert parameter.values(parameter.start[None])[0] == pytest.approx(np.array(value), abs=1e-12), name
