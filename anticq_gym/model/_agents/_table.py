"""What every agent is compiled to: a table of switch points, with an action or a lottery between them."""

import dataclasses
import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._limits import MAX_ACTIONS, MAX_LOTTERY_SWITCHES, MAX_SECOND_ACTIONS, MAX_SWITCHES


class Agent(ABC):
    """How people turn a private belief, and the physical state, into public actions. It is not for subclassing."""

    @abstractmethod
    def _members(self, bin_matrices: Floats, signals: int) -> tuple["Member", ...]:
        """Compile the agent for a physical state that moves by `bin_matrices`."""

    @property
    def _anticipates(self) -> bool:
        """Whether it has a term for anticipation that can be told from its other rewards, and gives it any weight."""
        return any(getattr(self, weight, 0) > 0 for weight in ("alpha", "beta"))  # The built-in agents' names for it.

    def _with_fixed_numbers(self) -> "Agent":
        """The same agent, with its public actions numbered in a way that does not depend on which of them it takes."""
        return self

    def _as_data(self, bin_matrices: Floats, signals: int) -> dict[str, Any]:
        """What a problem file holds. An agent that is written in Python is stored as its table."""
        agent: Any = self if dataclasses.is_dataclass(self) else self._members(bin_matrices, signals)[0].table
        return {"kind": agent.kind, **{item.name: getattr(agent, item.name) for item in dataclasses.fields(agent)}}

    def _replace(self, **changes: Any) -> "Agent":
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def _parameters(self) -> list[str]:
        """The keywords of `gym.make` that go to this agent."""
        if not dataclasses.is_dataclass(self) or isinstance(self, AgentTable | LotteryTable):
            return []
        return [item.name for item in dataclasses.fields(self) if item.init]

    def _set(self, **values: Any) -> None:
        vars(self).update({name: _checks.frozen(value) for name, value in values.items()})

    def __deepcopy__(self, memo: dict[int, Any]) -> "Agent":
        return self


class Member(NamedTuple):
    """One deterministic rule, and the chance that it is the one to act. A plain agent is its own only member."""

    table: "AgentTable"
    share: float = 1.0
    reads: str = "belief"
    """What picks the plan: the private "belief", the "signal" itself, or "nothing", as in a lapse."""
    weights: tuple[float, ...] = ()
    """In a lottery, a factor on the share for each interval between the table's switch points."""

    def share_on(self, interval: int) -> float:
        return self.share * self.weights[interval] if self.weights else self.share


class Rule(Agent):
    """A deterministic agent."""

    @abstractmethod
    def _table(self, bin_matrices: Floats) -> "AgentTable": ...

    def _members(self, bin_matrices: Floats, signals: int) -> tuple[Member, ...]:
        return (Member(self._table(bin_matrices)),)


@dataclass(frozen=True)
class AgentTable(Rule):
    """An agent as data. Problem files store users' agents in this form, so they hold no code.

    A plan is a first-stage choice. Several plans may look the same in public.
    """

    switch_points: tuple[tuple[float, ...], ...]
    """For each bin, or once for all bins: the private beliefs at which a new plan begins."""
    plans: tuple[tuple[int, ...], ...]
    """The plan on each interval between those points."""
    actions: tuple[int, ...]
    """The public first action of each plan."""
    knots: tuple[float, ...] = ()
    """Second stage only: the ends of the segments of the physical state. They include the bins' ends."""
    rewards: tuple[Any, ...] = ()
    """Second stage only: rewards[plan][segment][second action][hidden state] at the segment's two ends."""
    kind: str = field(default="table", init=False)

    def __post_init__(self) -> None:
        actions = indices("actions", self.actions, MAX_ACTIONS)
        if not all(isinstance(rows, list | tuple) and rows for rows in (self.switch_points, self.plans)):
            raise ValueError("switch_points and plans must each be a list with one list for each bin")
        points = [rising_beliefs(row, MAX_SWITCHES) for row in self.switch_points]
        plans = [indices("plans", row, len(actions)) for row in self.plans]
        if [len(row) + 1 for row in points] != [len(row) for row in plans]:
            raise ValueError("each list of plans must be one longer than its list of switch_points")
        self._set(switch_points=points, plans=plans, actions=actions)
        self._check_second_stage()

    @classmethod
    def _one_stage(cls, points: Sequence[float], plans: Sequence[int], actions: int) -> "AgentTable":
        """A table that we computed, whose plans are its actions. The checks would take longer than computing it."""
        table = cls.__new__(cls)
        vars(table).update(switch_points=(tuple(points),), plans=(tuple(plans),), actions=tuple(range(actions)))
        return table

    @property
    def second_actions(self) -> int:
        """0 without a second stage."""
        return len(self.rewards[0][0]) if self.knots else 0

    def _check_second_stage(self) -> None:
        knots = _checks.array("knots", self.knots, 1, "a list of numbers")
        if not len(knots):
            _checks.array("rewards", self.rewards, 1, "empty when there are no knots")
            self._set(knots=(), rewards=())
            return
        if knots[0] != 0 or knots[-1] != 1 or (np.diff(knots) <= 0).any():
            raise ValueError("knots must rise from 0 to 1")
        shape = f"an array of plans × segments × second actions (1 to {MAX_SECOND_ACTIONS}) × 2 × 2"
        allowed = [(len(self.actions), len(knots) - 1, seconds, 2, 2) for seconds in range(1, MAX_SECOND_ACTIONS + 1)]
        rewards = _checks.array("rewards", self.rewards, 5, shape, lambda *lengths: lengths in allowed)
        self._set(knots=knots, rewards=rewards)

    def _table(self, bin_matrices: Floats) -> "AgentTable":
        bins = bin_matrices.shape[1]
        if len(self.plans) not in (1, bins) or (
            self.knots and not np.isin(np.arange(bins + 1) / bins, self.knots).all()
        ):
            raise ValueError(f"the agent's table was not made for a physical state with {bins} bins")
        return self


def rising_beliefs(switch_points: Any, limit: int) -> list[float]:
    points: list[float] = _checks.array("switch_points", switch_points, 1, "a list of beliefs").tolist()
    if len(points) > limit or not all(low < high <= 1 for low, high in itertools.pairwise([0, *points])):
        raise ValueError(
            f"switch_points must be beliefs that rise within (0, 1], {limit} at most, got {_checks.brief(points)}"
        )
    return points


def indices(name: str, values: Any, count: int) -> list[int]:
    if not isinstance(values, list | tuple | np.ndarray) or not len(values):
        raise ValueError(f"{name} must be a list of integers from 0 to {count - 1}, got {_checks.brief(values)}")
    return [_checks.integer(f"each of {name}", value, 0, count - 1) for value in values]


@dataclass(frozen=True)
class LotteryTable(Agent):
    """Takes each action with the chance `chances[i][action]`, once its private belief has reached i `switch_points`.

    It is a population with a member for each action, whose shares depend on the private belief. Problem files store a
    `PlanningAgent` in this form.
    """

    switch_points: Any
    chances: Any
    kind: str = field(default="lottery", init=False, repr=False)

    def __post_init__(self) -> None:
        points = rising_beliefs(self.switch_points, MAX_LOTTERY_SWITCHES)
        shape = f"a matrix with one row more than there are switch_points, and 1 to {MAX_ACTIONS} columns"
        chances = _checks.array("chances", self.chances, 2, shape)
        if len(chances) != len(points) + 1 or not 1 <= chances.shape[1] <= MAX_ACTIONS:
            raise ValueError(f"chances must be {shape}, got shape {chances.shape}")
        _checks.probability_rows("chances", chances)
        self._set(switch_points=points, chances=chances)

    def _members(self, bin_matrices: Floats, signals: int) -> tuple[Member, ...]:
        chances = np.array(self.chances) / np.sum(self.chances, axis=1, keepdims=True)
        intervals, actions = chances.shape
        if np.count_nonzero(chances) == intervals:  # Nothing is left to chance.
            return (Member(AgentTable._one_stage(self.switch_points, chances.argmax(axis=1).tolist(), actions)),)
        return tuple(
            Member(AgentTable._one_stage(self.switch_points, [action] * intervals, actions), weights=tuple(weights))
            for action, weights in enumerate(chances.T.tolist())
            if any(weights)
        )
