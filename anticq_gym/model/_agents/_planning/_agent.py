"""The agent with any number of stages, and rewards that the user writes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._lottery import LotteryTable
from anticq_gym.model._agents._planning._equilibrium import (
    checked_transitions,
    naive_policies,
    reachable,
    sophisticated_policies,
)
from anticq_gym.model._agents._planning._sequences import MAX_SEQUENCES, own_sequences, public_chances
from anticq_gym.model._limits import MAX_ACTIONS
from anticq_gym.model._physical import call

MAX_HORIZON = 300
MAX_SIZE = 1_000_000
"""Each self weighs each action of every later one, so the work grows with selves² × actions."""
SAME_CHANCE = 1e-13
"""Chances this close, relative to their size, differ only by rounding."""


class PlanningAgent(LotteryTable):
    """Plays a whole problem of many stages within one step of the env. Its selves at different stages may disagree.

    The self at stage `now` in state `here` wants the highest expected sum of its rewards, over `later` from `now` to
    `horizon - 1`. It averages them over `changed` by its private belief, which stays fixed while it plans. A tie goes
    to the first action. The states are private, so random moves make the public action a lottery.

    The functions are called here, and never again. Every switch point is found, however close it lies to the next.

    Args:
        transitions: `transitions[action][state][next_state]`. They do not depend on the hidden state.
        reward: `reward(now, here, later, state, action, changed)`: what the self at `now` in `here` makes of taking
            `action` in `state` at stage `later`. It is called only for states that can be reached.
        horizon: The number of stages.
        start: The state at stage 0.
        naive: A sophisticated agent foresees its later selves, and plays `solvers.subgame_equilibrium`. A naive one
            takes, at each stage, the first action of the plan that this self would like best.
        public: `public(actions)` is what others see of the tuple of its actions: an integer from 0 to 63. By default
            they see the whole tuple, and there may be 64 of those.

    Attributes:
        switch_points: The private beliefs at which the chances of the public actions change.
        chances: The chance of each public action, on each interval between those points.
        sequences: The tuple that each public action stands for, in sorted order and leaving out those that the agent
            never takes. It is None if `public` is given.
    """

    sequences: tuple[tuple[int, ...], ...] | None

    def __init__(
        self,
        transitions: Any,
        reward: Callable[[int, int, int, int, int, int], float],
        horizon: int,
        start: int = 0,
        naive: bool = False,
        public: Callable[[tuple[int, ...]], int] | None = None,
    ) -> None:
        moves = checked_transitions(transitions)
        horizon = _checks.integer("horizon", horizon, 1, MAX_HORIZON)
        start = _checks.integer("start", start, 0, moves.shape[1] - 1)
        if not callable(reward):
            raise ValueError(f"reward must be a function, got {_checks.brief(reward)}")
        if public is not None and not callable(public):
            raise ValueError(f"public must be a function, got {_checks.brief(public)}")

        def in_each_state(*arguments: int) -> tuple[float, float]:
            return call("reward", reward, *arguments, 0), call("reward", reward, *arguments, 1)

        states = reachable(moves, [start], horizon)
        if (selves := sum(map(len, states))) ** 2 * len(moves) > MAX_SIZE:
            raise ValueError(
                f"the planner is too large: it can reach {selves:,} pairs of a stage and a state, and with "
                f"{len(moves)} actions the limit is {math.isqrt(MAX_SIZE // len(moves)):,}"
            )
        solve = naive_policies if _checks.flag("naive", naive) else sophisticated_policies
        starts, policies = solve(moves, in_each_state, states)
        if public is None:
            sequences = own_sequences(moves, policies, start)
            chances = public_chances(moves, policies, start, sequences.index, MAX_ACTIONS)
        else:
            sequences, chances = None, public_chances(moves, policies, start, public, MAX_SEQUENCES)
        self._set(sequences=sequences)
        super().__init__(*_merged(starts, chances))


def _merged(starts: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Keep the switch points that show in public, and the actions up to the last that is ever taken."""
    shows = ~np.isclose(chances[1:], chances[:-1], rtol=SAME_CHANCE, atol=0).all(axis=1)
    actions = 1 + np.flatnonzero(chances.any(axis=0))[-1]
    return starts[1:][shows], chances[np.append(True, shows), :actions]
