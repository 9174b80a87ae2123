"""A problem as the arrays that the kernels read."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym.model._checks import Floats, Integers
from anticq_gym.model._filter import interval_of, likelihood_ratio, log_odds, posterior, predict, pull_back
from anticq_gym.model._jit import allocating, inline
from anticq_gym.model._problem import Problem

RESPONSE = np.dtype([("plan", "i4"), ("action", "i4"), ("before", "f8"), ("after", "f8")])
"""What an agent does on one signal, and the chance of that public action in each hidden state."""


class Tables(NamedTuple):
    """With finite signals, the public belief falls into regions in which each signal has one response."""

    change_rate: float
    delay_cost: float
    false_alarm_cost: float
    shift: float
    """The size of the Gaussian shift; 0 for finite signals."""
    reveals_signal: bool
    physical: bool
    actions: int
    """How many public first actions there are."""
    signal_matrix: Floats
    moves: Floats
    starts: Floats
    """Finite signals: the first public belief of each region, bin after bin.
    Gaussian signals: the log-odds of the agent's switch points."""
    lookup: Integers
    """Finite signals: where each bin's regions begin. Gaussian signals: each interval's action."""
    responses: NDArray[Any]
    """By region and signal."""
    knots: Floats
    rewards: Floats
    """As in `AgentTable`; empty without a second stage."""

    @property
    def public_gaussian(self) -> bool:
        """Whether the detector sees an uncut Gaussian signal. Kernels cannot read a property."""
        return self.shift > 0 and self.reveals_signal


@inline
def region_of(tables: Tables, bin: int, belief: float) -> int:
    return interval_of(tables.starts, tables.lookup[bin], tables.lookup[bin + 1], belief)


@inline
def private_belief(signal_matrix: Floats, predicted: float, signal: int) -> float:
    return posterior(predicted, likelihood_ratio(signal_matrix[0, signal], signal_matrix[1, signal]))


@allocating
def _reached(change_rate: float, signal_matrix: Floats, switch_points: Floats) -> Floats:
    """The first public belief at which each signal carries the agent to each switch point; 2 for never."""
    signals = signal_matrix.shape[1]
    reached = np.full((signals, len(switch_points)), 2.0)
    for signal in range(signals):
        ratio = likelihood_ratio(signal_matrix[0, signal], signal_matrix[1, signal])
        for index, point in enumerate(switch_points):
            if posterior(predict(0.0, change_rate), ratio) >= point:
                reached[signal, index] = 0.0
            elif posterior(predict(1.0, change_rate), ratio) >= point:
                reached[signal, index] = pull_back(point, change_rate, ratio, 0.0, 1.0)
    return reached


def _finite_responses(problem: Problem, matrix: Floats, row: int) -> tuple[Floats, NDArray[Any]]:
    """The regions of one bin, and the responses in them."""
    table = problem._agent_table
    if problem._reveals_signal:
        starts, plans = np.zeros(1), np.arange(matrix.shape[1])[None]
    else:
        reached = _reached(problem.change_rate, matrix, np.array(table.switch_points[row], float))
        starts = np.union1d([0.0], reached[reached <= 1])
        intervals = np.stack([np.searchsorted(points, starts, "right") for points in reached], axis=1)
        plans = np.array(table.plans[row])[intervals]
    responses = np.zeros(plans.shape, RESPONSE)
    responses["plan"], responses["action"] = plans, np.array(table.actions)[plans]
    for signal in range(matrix.shape[1]):
        alike = responses["action"] == responses["action"][:, signal, None]
        responses["before"] += alike * matrix[0, signal]
        responses["after"] += alike * matrix[1, signal]
    return starts, responses


@functools.lru_cache(maxsize=32)
def tables_of(problem: Problem) -> Tables:
    table, matrix = problem._agent_table, problem._finite_signals
    if matrix is None:
        starts = np.array([log_odds(point) for point in table.switch_points[0]], float)
        lookup = np.array(table.actions, np.int64)[list(table.plans[0])]
        responses = np.zeros((0, 0), RESPONSE)
    else:
        by_bin = [_finite_responses(problem, matrix, row) for row in range(len(table.plans))]
        by_bin *= problem.bins // len(by_bin)
        starts = np.concatenate([starts for starts, _ in by_bin])
        lookup = np.cumsum([0] + [len(starts) for starts, _ in by_bin], dtype=np.int64)
        responses = np.concatenate([responses for _, responses in by_bin])
    return Tables(
        change_rate=problem.change_rate,
        delay_cost=problem.delay_cost,
        false_alarm_cost=problem.false_alarm_cost,
        shift=abs(problem.signal_shift or 0.0) if matrix is None else 0.0,
        reveals_signal=problem._reveals_signal,
        physical=problem._physical,
        actions=max(table.actions) + 1,
        signal_matrix=np.zeros((2, 0)) if matrix is None else matrix,
        moves=problem._moves,
        starts=starts,
        lookup=lookup,
        responses=responses,
        knots=np.array(table.knots, float),
        rewards=np.array(table.rewards, float) if table.knots else np.zeros((0, 0, 0, 2, 2)),
    )
