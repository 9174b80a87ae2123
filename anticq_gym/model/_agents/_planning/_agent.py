"""The agent with any number of stages and rewards that the user writes, and the chances of what others see of it.

A *policy* has an action for each stage and state, and random moves make it a lottery over *sequences* of actions. There
can be hundreds of policies, each with many thousands of sequences. So the sequences are listed once for many policies,
and beginnings that lead to the same public actions are merged, as in a minimal automaton.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._agents._planning._equilibrium import (
    checked_transitions,
    naive_policies,
    reachable,
    sophisticated_policies,
)
from anticq_gym.model._agents._table import LotteryTable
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
    _shape: tuple[int, ...]
    """The number of actions at each stage."""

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
        self._set(sequences=sequences, _shape=(len(moves),) * horizon)
        super().__init__(*_merged(starts, chances))

    def _with_fixed_numbers(self) -> LotteryTable:
        if self.sequences is None:
            return self
        if (count := math.prod(self._shape)) > MAX_ACTIONS:
            raise ValueError(
                f"a ParametricAgent numbers all possible sequences of actions, and this planner has more than "
                f"{MAX_ACTIONS}. Give `public`, to say what others see of a sequence"
            )
        chances = np.zeros((len(self.chances), count))
        numbers = [np.ravel_multi_index(sequence, self._shape) for sequence in self.sequences]
        chances[:, numbers[: len(self.chances[0])]] = self.chances
        return LotteryTable(self.switch_points, chances)


def _merged(starts: Floats, chances: Floats) -> tuple[Floats, Floats]:
    """Keep the switch points that show in public, and the actions up to the last that is ever taken."""
    shows = ~np.isclose(chances[1:], chances[:-1], rtol=SAME_CHANCE, atol=0).all(axis=1)
    actions = 1 + np.flatnonzero(chances.any(axis=0))[-1]
    return starts[1:][shows], chances[np.append(True, shows), :actions]


MAX_SEQUENCES = 2**20
"""`public` is called for each, which takes about a second."""
_FAILED = MAX_ACTIONS
"""Stands for the public action of a sequence on which `public` failed."""

Public = Callable[[tuple[int, ...]], int]


def own_sequences(moves: Floats, policies: Integers, start: int) -> list[tuple[int, ...]]:
    """The sequences that some policy can take, in order, for an agent who shows them whole."""
    found: set[tuple[int, ...]] = set()
    for policy in policies:
        sequences = _sequences(moves, policy[None], start, MAX_ACTIONS)
        found.update(map(tuple, [] if sequences is None else sequences.tolist()))
        if sequences is None or len(found) > MAX_ACTIONS:
            raise ValueError(
                f"the agent can take more than {MAX_ACTIONS} sequences of actions, and each would be a public action. "
                "Give `public`, to say what others see of a sequence"
            )
    return sorted(found)


def public_chances(moves: Floats, policies: Integers, start: int, public: Public, limit: int) -> Floats:
    """The chance of each public action, by policy. At most `limit` sequences are listed at a time."""
    sequences = _sequences(moves, policies, start, limit)
    if sequences is None:
        if len(policies) == 1:
            raise ValueError(f"the agent can take more than {limit:,} sequences of actions; give it fewer stages")
        return np.concatenate(
            [public_chances(moves, half, start, public, limit) for half in np.array_split(policies, 2)]
        )
    # The sequences of one policy are exact. Those of many include some that none takes, on which `public` may fail.
    seen = [_public_action(public, tuple(row), strict=len(policies) == 1) for row in sequences.tolist()]
    successors = _automaton(sequences, np.array(seen), len(moves))
    chances = np.array([_run(successors, moves, policy, start) for policy in policies])
    for index in np.flatnonzero(chances[:, _FAILED]):
        public_chances(moves, policies[index, None], start, public, limit)  # This raises the error, with its cause.
    return chances


def _sequences(moves: Floats, policies: Integers, start: int, limit: int) -> Integers | None:
    """In order, the sequences of one who may follow any of the policies at each stage; None beyond the limit."""
    actions, count, _ = moves.shape
    links = (moves > 0).astype(np.float32)
    sequences, possible = np.zeros((1, 0), np.min_scalar_type(actions)), np.arange(count)[None] == start
    for stage in range(policies.shape[1]):
        takes = np.zeros((count, actions), bool)
        takes[np.arange(count), policies[:, stage]] = True
        beginnings, taken = np.nonzero(possible @ takes)
        if len(taken) > limit:
            return None
        sequences = np.column_stack([sequences[beginnings], taken.astype(sequences.dtype)])
        possible = possible[beginnings] & takes.T[taken]
        for action in range(actions):
            possible[taken == action] = possible[taken == action] @ links[action] > 0
    return sequences


def _public_action(public: Public, sequence: tuple[int, ...], strict: bool) -> int:
    try:
        return int(call("public", public, sequence, for_action=True))
    except ValueError:
        if strict:
            raise
        return _FAILED


def _automaton(sequences: Integers, seen: Integers, actions: int) -> list[Integers]:
    """For each stage, the next node by node and action. Node 0 is the first, and the last are the public actions."""
    successors, nodes = [], seen
    for stage in reversed(range(sequences.shape[1])):
        new = np.append(True, (sequences[1:, :stage] != sequences[:-1, :stage]).any(axis=1))
        following = np.zeros((new.sum(), actions), np.int64)  # An action that is never taken may lead anywhere.
        following[new.cumsum() - 1, sequences[:, stage]] = nodes
        distinct, nodes = np.unique(following, axis=0, return_inverse=True)
        successors.append(distinct)
        sequences, nodes = sequences[new], nodes.ravel()
    return successors[::-1]


def _run(successors: list[Integers], moves: Floats, policy: Integers, start: int) -> Floats:
    """Carry the chances of each node and state through the stages."""
    states = np.arange(moves.shape[1])
    chances = (states == start)[None].astype(float)
    for following, actions, nodes in zip(successors, policy, [*map(len, successors[1:]), _FAILED + 1], strict=True):
        places = following[:, actions] * len(states) + states
        chances = np.bincount(places.ravel(), chances.ravel(), nodes * len(states)).reshape(nodes, -1)
        chances = chances @ moves[actions, states]
    return chances.sum(axis=1) / chances.sum()
