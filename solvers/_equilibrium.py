"""The equilibrium of a finite time-inconsistent problem. `PlanningAgent` rests on the same equation."""

from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._agents._planning._equilibrium import checked_transitions, equilibrium
from anticq_gym.model._physical import call


def subgame_equilibrium(
    transitions: Any, reward: Callable[[int, int, int, int, int], float], horizon: int
) -> tuple[Integers, Floats]:
    """Return the subgame Nash equilibrium's actions and utilities, each indexed by time and state.

    The self at time `now` in state `here` maximises the expected sum, over `later` from `now` to
    `horizon - 1`, of `reward(now, here, later, state, action)`. It chooses only its own action and
    takes those of later selves as given. A tie goes to the first action. This is the extended
    Bellman equation of Björk and Murgoci.

    Args:
        transitions: `transitions[action][state][next_state]`.
    """
    moves, horizon = checked_transitions(transitions), _checks.integer("horizon", horizon, 1)

    def in_each_state(*arguments: int) -> tuple[float, float]:
        value = call("reward", reward, *arguments)
        return value, value

    # No reward depends on the hidden state, so all beliefs are one piece, on which every line is flat.
    stages = equilibrium(moves, in_each_state, [np.arange(moves.shape[1])] * horizon)
    return np.array([stage.actions[0] for stage in stages]), np.array([stage.utilities[0, :, 0] for stage in stages])
