"""The extended Bellman equation of Björk and Murgoci, for finite time-inconsistent problems."""

from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._physical import call


def subgame_equilibrium(
    transitions: Any, reward: Callable[[int, int, int, int, int], float], horizon: int
) -> tuple[Integers, Floats]:
    """Return the subgame Nash equilibrium's actions and utilities, each indexed by time and state.

    The self at time `now` in state `here` maximises the expected sum, over `later` from `now` to
    `horizon - 1`, of `reward(now, here, later, state, action)`. It chooses only its own action and
    takes those of later selves as given. A tie goes to the first action.

    Args:
        transitions: `transitions[action][state][next_state]`.
    """
    shape = "an array of actions × states × states"
    moves = _checks.array("transitions", transitions, 3, shape)
    horizon = _checks.integer("horizon", horizon, 1)
    actions, states, next_states = moves.shape
    if states != next_states or not moves.size:
        raise ValueError(f"transitions must be {shape}, got shape {moves.shape}")
    _checks.probability_rows("transitions", moves)
    policy, utilities = np.zeros((horizon, states), np.int64), np.zeros((horizon, states))
    for now in reversed(range(horizon)):
        for here in range(states):
            ahead = np.zeros(states)  # What later selves will do, as this self values it.
            for later in range(horizon - 1, now, -1):
                chosen = enumerate(policy[later].tolist())
                earned = [call("reward", reward, now, here, later, state, action) for state, action in chosen]
                ahead = earned + moves[policy[later], np.arange(states)] @ ahead
            earned = [call("reward", reward, now, here, now, here, action) for action in range(actions)]
            options = earned + moves[:, here] @ ahead
            policy[now, here], utilities[now, here] = options.argmax(), options.max()
    return policy, utilities
