import itertools

import numpy as np
import pytest
from support.random_problems import stochastic

from anticq_gym.solvers import subgame_equilibrium


def utility(moves, reward, policy, now, here):
    """What the self at (now, here) gets from a policy, by carrying the distribution forward."""
    chances, total = np.eye(moves.shape[1])[here], 0.0
    for later in range(now, len(policy)):
        total += sum(
            chances[state] * reward(now, here, later, state, action) for state, action in enumerate(policy[later])
        )
        chances = chances @ moves[policy[later], range(len(chances))]
    return total


@pytest.mark.parametrize("seed", range(10))
def test_a_consistent_problem_reduces_to_dynamic_programming(seed):
    random, horizon = np.random.default_rng(seed), 1 + seed
    moves, rewards = stochastic(random, 3, 4, 4), random.normal(size=(horizon, 3, 4))
    policy, utilities = subgame_equilibrium(
        moves, lambda now, here, later, state, action: rewards[later, action, state], horizon
    )
    values = np.zeros(4)
    for time in reversed(range(horizon)):
        options = rewards[time] + moves @ values
        values = options.max(axis=0)
        assert (policy[time] == options.argmax(axis=0)).all()
        assert utilities[time] == pytest.approx(values)


@pytest.mark.parametrize("seed", range(10))
def test_no_self_gains_by_deviating(seed):
    random = np.random.default_rng(seed)
    moves, table = stochastic(random, 2, 3, 3), random.normal(size=(4, 3, 4, 3, 2))
    policy, utilities = subgame_equilibrium(moves, table.item, 4)
    for now, here in np.ndindex(4, 3):
        other = policy.copy()
        other[now, here] ^= 1
        assert utilities[now, here] == pytest.approx(utility(moves, table.item, policy, now, here))
        assert utilities[now, here] >= utility(moves, table.item, other, now, here)


def test_a_procrastinator_differs_from_precommitment():
    moves = np.array([[[1, 0], [0, 1]], [[0, 1], [0, 1]]])  # Action 1 does a chore, for good.

    def reward(now, here, later, done, action):
        effort = 0 if done else [3, 4, 7][later] * (action or later == 2)
        return -effort * (1 if later == now else 0.5)

    policy, utilities = subgame_equilibrium(moves, reward, 3)
    plans = [np.array([[action, 0] for action in actions]) for actions in itertools.product((0, 1), repeat=3)]
    committed = max(plans, key=lambda plan: utility(moves, reward, plan, 0, 0))
    assert committed[:2, 0].tolist() == [0, 1]  # It would like to do it tomorrow,
    assert policy[:2, 0].tolist() == [1, 0]  # but knows that it would not, and so does it today.
    assert utilities[0, 0] == -3 < utility(moves, reward, committed, 0, 0) == -2


def test_bad_transitions_are_refused():
    with pytest.raises(ValueError, match="must sum to 1"):
        subgame_equilibrium([[[0.5, 0.4], [0, 1]]], lambda *_: 0, 2)
