"""Step 2 of the argument for the bounds: the cost of continuing stays within its slack all over each cell."""

import numpy as np
import pytest
from support import problem_of
from support.random_problems import forecaster, random_problem, stochastic

from anticq_gym import SignalAgent
from anticq_gym.model._agents._table import AgentTable
from anticq_gym.solvers._certificate._bounds import look_ahead
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import ends, interpolate, split_every_bin
from anticq_gym.solvers._pieces._transitions import continue_costs
from anticq_gym.solvers._policy import regions_of
from anticq_gym.solvers._search._goal import first_cells


def tangled(random):
    """A two-stage agent whose thresholds cross one another, and whose plans share public actions."""
    rewards = random.normal(size=(3, 4, random.integers(2, 5), 2, 2))
    rewards[:, 0, :, :, 1] = rewards[:, 0, :, :, 0]  # On this segment the belief alone decides.
    agent = AgentTable([np.sort(random.random(3))], [[0, 1, 2, 0]], [0, 1, 0], [0, 0.2, 0.5, 0.6, 1], rewards)
    return problem_of(
        "Betting", agent=agent, signal_matrix=stochastic(random, 2, 4), bin_matrices=stochastic(random, 2, 2, 2)
    )


def gaussian(random):
    agent = SignalAgent() if random.random() < 0.3 else forecaster(random, random.integers(2, 8))
    return problem_of(
        "Betting", agent=agent, signal_shift=10 ** random.uniform(-1.5, 1.2), change_rate=10 ** random.uniform(-4, 0)
    )


@pytest.mark.parametrize("make", [tangled, gaussian, lambda random: random_problem(random.integers(1000))])
def test_the_slack_covers_every_belief_for_any_value(make):
    tightest = 0.0
    for seed in range(120):
        random = np.random.default_rng(seed)
        problem = make(random)
        cells = split_every_bin(first_cells(problem), random.random(4 ** (seed % 4 + 1)))
        smooth = 5 + 4 * np.sin(6 * ends(cells) + cells.bin[:, None])
        values = smooth + (seed % 3 == 0) * random.random(smooth.shape)
        bellman = Bellman(problem, cells, [regions_of([])] * problem.bins)
        result = look_ahead(bellman, values)
        cell = random.integers(len(values), size=1000)
        beliefs = np.minimum(cells.low[cell] + random.random(1000) * (cells.high - cells.low)[cell], cells.high[cell])
        off = continue_costs(bellman.ways[0], cells, values, beliefs, cells.bin[cell]) - interpolate(
            cells, result.costs[0], beliefs, cells.bin[cell]
        )
        allowed = np.where(off < 0, *result.slack[0, cell].T)
        assert (np.abs(off) <= allowed + 1e-12).all(), seed
        tightest = max(tightest, (np.abs(off) / (allowed + 1e-9)).max())
    assert tightest > 0.8, "slack this loose would cover anything"
