"""A problem as the arrays that the solver reads, and from which the envs' are packed."""

import bisect
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline
from anticq_gym.model._agents._table import Member
from anticq_gym.model._filter import interval_of, likelihood_ratio, log_odds, posterior, predict, pull_back
from anticq_gym.model._problem import Problem
from anticq_gym.model._switches import clear_of_ties

RESPONSE = np.dtype([("plan", "i4"), ("action", "i4"), ("before", "f8"), ("after", "f8")])
"""What an agent does on one signal, and the chance of that public action in each hidden state."""
_CUT_DIGITS = 14
"""Sums of shares that agree to so many digits differ only by rounding."""
_NONE, _NO_REWARDS, _NO_CHOICES = np.zeros(0), np.zeros((0, 0, 0, 2, 2)), np.zeros((0, 0), np.int64)


class Tables(NamedTuple):
    """With finite signals, the public belief falls into regions in which each signal has one response.

    In a population, each pair of a member and its signal counts as a signal, and so does each outcome of a lapse.
    In a lottery the chance of such a pair depends on the region, and only `responses` has the true likelihoods.
    """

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
    Gaussian signals: the log-odds of the members' switch points."""
    lookup: Integers
    """Finite signals: where each bin's regions begin."""
    responses: NDArray[Any]
    """By region and signal."""
    choices: Integers
    """Gaussian signals: the action, by interval between switch points and by member."""
    shares: Floats
    knots: Floats
    rewards: Floats
    """As in `AgentTable`, member after member; empty without a second stage."""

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


class _Signal(NamedTuple):
    member: Member
    first_plan: int
    """Where its member's plans begin among those of all members."""
    index: int  # type: ignore[assignment]
    before: float
    after: float


def _reached(change_rate: float, ratio: float, switch_points: tuple[float, ...]) -> list[float]:
    """The first public belief at which a signal carries the agent to each switch point."""
    least = posterior(predict(0.0, change_rate), ratio)
    points = map(clear_of_ties, switch_points)
    return [0.0 if least >= point else pull_back(point, change_rate, ratio, 0.0, 1.0) for point in points]


def signals_of(problem: Problem) -> list[_Signal]:
    """Every pair of a member and a signal that it can see, for a problem with finite signals."""
    matrix: Any = problem._finite_signals
    signals, first_plan, columns = [], 0, matrix.T.tolist()
    for member in problem._members:
        seen = [[1.0, 1.0]] if member.reads == "nothing" else columns
        signals += [_Signal(member, first_plan, index, *pair) for index, pair in enumerate(seen) if member.share]
        first_plan += len(member.table.actions)
    return signals


def regions_of_bin(
    signals: list[_Signal], bin: int, reached_from: Callable[..., list[float]], lowest: float = 0.0
) -> tuple[list[float], list[Any]]:
    """Where the regions of one bin start, and in each the `RESPONSE` to every signal.

    `reached_from(ratio, switch_points)` says from where on a signal carries an agent to each switch point, on a scale
    of the public belief that starts at `lowest`. Plain Python is the quickest on tables this small.
    """
    courses, known = [], {}
    for member, _, index, before, after in signals:
        row = bin % len(member.table.plans)
        cause = likelihood_ratio(before, after), member.table.switch_points[row]
        if cause not in known:  # The members of a lottery have the same switch points.
            known[cause] = reached_from(*cause)
        courses.append((known[cause], (index,) if member.reads == "signal" else member.table.plans[row]))
    starts, responses = sorted({lowest, *(point for reached, _ in courses for point in reached)}), []
    for start in starts:
        chosen, totals = [], {}  # type: ignore[var-annotated]
        for (member, first_plan, _, before, after), (reached, plans) in zip(signals, courses, strict=True):
            interval = bisect.bisect_right(reached, start)
            plan, share = plans[interval], member.share_on(interval)
            total = totals.setdefault(action := member.table.actions[plan], [0.0, 0.0])
            total[0] += share * before
            total[1] += share * after
            chosen.append((first_plan + plan, action))
        responses.append([(plan, action, *totals[action]) for plan, action in chosen])
    return starts, responses


def _finite(problem: Problem) -> dict[str, Any]:
    signals, reached_from = signals_of(problem), functools.partial(_reached, problem.change_rate)
    rows = max(len(member.table.plans) for member in problem._members)  # One for each bin, or one for all of them.
    distinct = [regions_of_bin(signals, row, reached_from) for row in range(rows)]
    starts, lookup, responses = [], [0], []
    for own_starts, own_responses in distinct * (problem.bins // rows):
        starts += own_starts
        responses += own_responses
        lookup.append(len(starts))
    before = [each.member.share * each.before for each in signals]
    after = [each.member.share * each.after for each in signals]
    return {
        "shift": 0.0,
        "signal_matrix": np.array([before, after]),
        "starts": np.array(starts),
        "lookup": np.array(lookup, np.int64),
        "responses": np.array(responses, RESPONSE),
        "choices": _NO_CHOICES,
        "shares": _NONE,
    }


def _gaussian(problem: Problem) -> dict[str, Any]:
    members = problem._members
    points = sorted({point for member in members for point in member.table.switch_points[0]})
    choices, shares = np.empty((len(points) + 1, len(members)), np.int64), np.empty((len(points) + 1, len(members)))
    for column, member in enumerate(members):
        intervals = np.searchsorted(member.table.switch_points[0], [0.0, *points], "right").tolist()
        choices[:, column] = [member.table.actions[member.table.plans[0][interval]] for interval in intervals]
        shares[:, column] = [member.share_on(interval) for interval in intervals]
    choices, shares = _with_fixed_shares(choices, shares) if (shares != shares[0]).any() else (choices, shares[0])
    return {
        "shift": abs(problem.signal_shift or 0.0),
        "signal_matrix": np.zeros((2, 0)),
        "starts": np.array([log_odds(point) for point in points], float),
        "lookup": np.array([0, len(points)], np.int64),
        "responses": np.zeros((0, 0), RESPONSE),
        "choices": choices,
        "shares": shares,
    }


def _with_fixed_shares(choices: Integers, shares: Floats) -> tuple[Integers, Floats]:
    """Turn members whose shares differ by interval into more members whose shares do not.

    On each interval the members divide [0, 1] by their shares. A new member is a stretch that no cut divides.
    """
    cuts = np.round(shares.cumsum(axis=1) / shares.sum(axis=1, keepdims=True), _CUT_DIGITS)
    ends = np.unique(cuts[cuts > 0])
    acting = np.array([np.searchsorted(row, ends) for row in cuts])
    return np.take_along_axis(choices, acting, axis=1), np.diff(ends, prepend=0)


def make_tables(problem: Problem) -> Tables:
    """For plain waiting. Each nudge has tables of its own: those of its entry in `problem._ways`."""
    tables = [member.table for member in problem._members]
    knots = tables[0].knots
    return Tables(
        change_rate=problem.change_rate,
        delay_cost=problem.delay_cost,
        false_alarm_cost=problem.false_alarm_cost,
        reveals_signal=problem._reveals_signal,
        physical=problem._physical,
        actions=1 + max(max(table.actions) for table in tables),
        moves=problem._moves,
        knots=np.array(knots, float) if knots else _NONE,
        rewards=np.concatenate([np.array(table.rewards, float) for table in tables]) if knots else _NO_REWARDS,
        **(_gaussian(problem) if problem.signal_shift and not problem._physical else _finite(problem)),
    )


tables_of = functools.lru_cache(maxsize=32)(make_tables)
