"""The tables of one or many problems, packed for the kernels that follow episodes.

Each kind of problem has a class with just the arrays that it needs, and kernels are compiled for one class at a time.

The arrays have a row for each problem and each way to continue. The rows of way 0 come first, so the row of a problem
under plain waiting is its own index.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Floats, Integers
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import Tables, make_tables, tables_of

SIGNAL_MARGIN = 6.0
"""A public Gaussian signal is clipped this many standard deviations beyond the shift."""

_NUMBERS = np.dtype(
    [
        ("change_rate", "f8"),
        ("hazard", "f8"),  # The rate at which the change really comes. Agents go by `change_rate`.
        ("delay_cost", "f8"),
        ("false_alarm_cost", "f8"),
        ("nudge_cost", "f8"),
        ("initial_belief", "f8"),  # Negative for a uniform draw.
        ("shift", "f8"),
        ("reading_scale", "f8"),  # A reading is divided by this to be observed.
        ("contested", "f8"),  # Below this physical state, the agents of every way take second action 0.
        ("initial_bin", "u4"),
        ("first_plan", "u4"),
        ("knots", "u4"),
        ("problem_count", "u4"),  # How many problems were packed together, and so how many rows a way has.
    ],
    align=True,
)


class OneStage(NamedTuple):
    """Finite signals and no physical state."""

    problems: NDArray[Any]
    lookup: Integers
    """Where the regions of each row and bin begin."""
    edges: Floats
    """For each of those, the regions' first beliefs, padded with infinity so that every search takes as long."""
    responses: NDArray[Any]
    signal_sums_by_region: Floats
    """Cumulative chances, by region, state and signal."""


class OneStageWithState(NamedTuple):
    problems: NDArray[Any]
    lookup: Integers
    edges: Floats
    responses: NDArray[Any]
    signal_sums_by_region: Floats
    moves: Floats
    move_sums: Floats


class TwoStage(NamedTuple):
    problems: NDArray[Any]
    lookup: Integers
    edges: Floats
    responses: NDArray[Any]
    signal_sums_by_region: Floats
    moves: Floats
    move_sums: Floats
    signals: Floats
    """By row and signal: its chance before the change, its chance after, and their ratio."""
    knots: Floats
    rewards: Floats


class PrivateGaussian(NamedTuple):
    problems: NDArray[Any]
    lookup: Integers
    starts: Floats
    choices: Integers
    shares: Floats


class PublicGaussian(NamedTuple):
    problems: NDArray[Any]


Packed = OneStage | OneStageWithState | TwoStage | PrivateGaussian | PublicGaussian


class Layout(NamedTuple):
    """What becomes public in a step. Problems that share an env must agree on it, but for `actions`."""

    kind: Any
    actions: int
    second_actions: int
    """0 without a second stage."""
    bins: int
    ways: int = 1
    """How many ways to continue there are: plain waiting, and the nudges."""

    @property
    def physical(self) -> bool:
        return self.kind in (OneStageWithState, TwoStage)


def layout_of(problem: Problem) -> Layout:
    kind: Any
    if problem._physical:
        kind = TwoStage if problem._second_actions else OneStageWithState
    elif problem.signal_shift:
        kind = PublicGaussian if problem._reveals_signal else PrivateGaussian
    else:
        kind = OneStage
    actions = 1 + max(max(member.table.actions) for way in problem._ways for member in way._members)
    return Layout(kind, actions, problem._ways[0]._second_actions, problem.bins, len(problem._ways))


def join(arrays: Sequence[Any], padding: float = 0) -> Any:
    """Concatenate, and pad where the other axes differ. A zero stands for a signal or a member that never comes up."""
    shapes = {array.shape[1:] for array in arrays}
    if len(shapes) == 1 and arrays[0].dtype.names is None:
        return np.ascontiguousarray(np.concatenate(arrays))
    joined, row = np.full((sum(map(len, arrays)), *map(max, zip(*shapes, strict=True))), padding, arrays[0].dtype), 0
    for array in arrays:
        joined[(slice(row, row := row + len(array)), *map(slice, array.shape[1:]))] = array
    return joined


def _contested(tables: Tables) -> float:
    """The first physical state at which some other second action comes within far more than rounding of action 0."""
    if not tables.rewards[:, :, 1:].size:
        return 0.0
    gains = tables.rewards[:, :, 1:] - tables.rewards[:, :, :1] + 1e-9 * np.abs(tables.rewards).max()
    start, end = gains[..., 0], gains[..., 1]
    crossing = np.where(start >= 0, 0.0, np.where(end >= 0, start / np.where(end > start, start - end, -1), np.inf))
    return float((tables.knots[:-1] + crossing.min(axis=(0, 2, 3)) * np.diff(tables.knots)).min())


def _signal_chances(problem: Problem, tables: Tables) -> Floats:
    """By region, state and signal. In a lottery, the signals that lead to one action share its likelihood equally."""
    responses = tables.responses
    if not any(member.weights for member in problem._members):
        return tables.signal_matrix[None].repeat(len(responses), axis=0)
    events = np.arange(len(responses))[:, None] * tables.actions + responses["action"]
    alike = np.bincount(events.ravel())[events]
    return np.stack([responses["before"] / alike, responses["after"] / alike], axis=1)


def _numbers(problems: Sequence[Problem], tables: Sequence[Tables]) -> NDArray[Any]:
    rows, first_plan = [], 0
    contested = np.reshape([_contested(own) for own in tables], (-1, len(problems))).min(axis=0)
    for row, own in enumerate(tables):
        way, problem = row // len(problems), problems[row % len(problems)]
        belief = -1.0 if isinstance(problem.initial_belief, str) else problem.initial_belief
        scale = (own.shift + SIGNAL_MARGIN) * (-1 if (problem.signal_shift or 0) < 0 else 1) if own.shift else 1.0
        rates = own.change_rate, own.change_rate
        costs = own.delay_cost, own.false_alarm_cost, problem._way_costs[way]
        counts = problem.initial_bin, first_plan, len(own.knots), len(problems)
        rows.append((*rates, *costs, belief, own.shift, scale, contested[row % len(problems)], *counts))
        first_plan += len(own.rewards)
    return np.array(rows, _NUMBERS)


def pack(problems: Sequence[Problem]) -> Packed:
    layout = layout_of(problems[0])
    make = make_tables if len(problems) > 1 else tables_of  # A family would only flush the cache.
    ways = [problem._ways[way] for way in range(layout.ways) for problem in problems]
    tables = [make(way) for way in ways]

    def rows(name: str) -> Any:
        return join([getattr(own, name) for own in tables])

    def stacked(name: str) -> Any:
        return join([getattr(own, name)[None] for own in tables])

    numbers = _numbers(problems, tables)
    if layout.kind is PublicGaussian:
        return PublicGaussian(numbers)
    counts = np.diff(stacked("lookup")).reshape(-1, 1)
    lookup = np.append(0, counts.cumsum())
    if layout.kind is PrivateGaussian:
        return PrivateGaussian(numbers, lookup, rows("starts"), stacked("choices"), stacked("shares"))
    edges = np.full((len(counts), counts.max()), np.inf)
    edges[np.arange(counts.max()) < counts] = rows("starts")
    signal_sums = join(list(map(_signal_chances, ways, tables))).cumsum(axis=-1)
    first_stage = numbers, lookup, edges, rows("responses"), signal_sums
    if layout.kind is OneStage:
        return OneStage(*first_stage)
    moves = stacked("moves")
    if layout.kind is OneStageWithState:
        return OneStageWithState(*first_stage, moves, moves.cumsum(axis=-1))
    before, after = stacked("signal_matrix").transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        signals = np.ascontiguousarray(np.stack([before, after, np.where(after > 0, before / after, np.inf)], axis=-1))
    return TwoStage(*first_stage, moves, moves.cumsum(axis=-1), signals, stacked("knots"), rows("rewards"))


@functools.lru_cache(maxsize=32)
def packed_of(problem: Problem) -> Packed:
    return pack([problem])


def with_hazard(packed: Packed, hazard: float) -> Packed:
    problems = packed.problems.copy()
    problems["hazard"] = hazard
    return packed._replace(problems=problems)
