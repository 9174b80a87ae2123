"""A public Gaussian signal, by quadrature in the log-odds. docs/solver.md says why the error bound holds.

A step moves the log-odds by a normal amount, so every value is a smooth mixture of normal densities, and a few hundred
Gauss–Legendre nodes give it to rounding, however rare the change.
"""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._pieces._bounds import EPSILON
from anticq_gym.solvers._pieces._cells import ends, make_cells
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._solution import Solution

MAX_NODES = 2500
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(14)
_TAIL = 10.0
"""Standard deviations. What lies further out is far below rounding."""


def _logit(beliefs: Floats | float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(beliefs) - np.log1p(-np.asarray(beliefs))


def _expit(log_odds: Floats | float) -> Floats:
    return np.exp(-np.logaddexp(0, -np.asarray(log_odds)))


def _floor(problem: Problem) -> float:
    shift = tables_of(problem).shift
    return math.log(problem.change_rate) - shift * (shift / 2 + _TAIL)


def _panel(problem: Problem) -> float:
    return min(2 * tables_of(problem).shift, 1.6)


def applies(problem: Problem, highest: float | None = None) -> bool:
    """Whether the nodes up to the belief `highest` are few enough; by default, up to where stopping is surely best."""
    if not tables_of(problem).public_gaussian or problem.change_rate == 1 or isinstance(problem.initial_belief, str):
        return False
    top = math.log(max(problem.false_alarm_cost / problem.delay_cost, 1)) if highest is None else _logit(highest)
    return bool(len(_NODES) * ((top - _floor(problem)) / _panel(problem) + 3) <= MAX_NODES)


class Means(NamedTuple):
    delay: Floats
    false_alarms: Floats


class Rule:
    """The rule that goes on while the log-odds lie in one of `spans`."""

    def __init__(self, problem: Problem, spans: Intervals) -> None:
        self._rate, self._shift, self._spans = problem.change_rate, tables_of(problem).shift, spans
        covered = [(max(low, _floor(problem)), high) for low, high in spans if high > max(low, _floor(problem))]
        edges = [np.linspace(low, high, math.ceil((high - low) / _panel(problem)) + 1) for low, high in covered]
        lows, halves = (
            np.concatenate([[], *parts])[:, None]
            for parts in ([e[:-1] for e in edges], [np.diff(e) / 2 for e in edges])
        )
        self.nodes, self._weights = (lows + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
        (before, stops), (after, _), one = self._step(self.nodes, 0), self._step(self.nodes, 1), np.eye(len(self.nodes))
        # From each node: the delay if the change has come; and if not, the delay and the chance of a false alarm.
        self._changed = np.linalg.solve(one - after, np.ones(len(one)))
        costs = np.column_stack([self._rate * after @ self._changed, (1 - self._rate) * stops])
        system = one - (1 - self._rate) * before
        self._unchanged = np.linalg.solve(system, costs)
        late = float(np.abs(1 + after @ self._changed - self._changed).max(initial=0))
        longest = float(self._changed.max(initial=1))
        # A node is known to a few units of rounding, which the densities magnify by 1 / shift.
        self._rounding = 16 * EPSILON * (1 + np.abs(self.nodes).max(initial=0) / self._shift)
        # Each node's residual counts as often as it is met, which the same equations tell.
        sizes = np.abs(self._unchanged)
        residual = np.abs(costs - system @ self._unchanged) + self._rounding * sizes + 1e-22 * sizes.max(initial=0)
        self._errors = 2 * np.abs(np.linalg.solve(system, residual))
        self._late_error = 2 * (late + self._rounding * longest) * longest

    def _step(self, log_odds: Floats, state: int) -> tuple[Floats, Floats]:
        """The weights on the nodes, and the chance of landing where the rule stops."""
        from scipy.special import ndtr

        means = np.logaddexp(log_odds, math.log(self._rate)) - math.log1p(-self._rate) + (state - 0.5) * self._shift**2
        means = np.minimum(means, 1e6)
        scores = np.clip((self.nodes - means[:, None]) / self._shift, -12, 12)
        weights = (
            (np.abs(scores) < 12) * np.exp(-0.5 * scores**2) * self._weights / (self._shift * math.sqrt(2 * math.pi))
        )
        edges = [-math.inf, *(edge for span in self._spans for edge in span), math.inf]
        tails = [ndtr((means - edge) / self._shift) for edge in edges]
        return weights, np.sum(np.subtract(tails[::2], tails[1::2]), axis=0)

    def going_on(self, log_odds: Floats) -> Means:
        """If it takes one more step from each of these, and follows the rule after that."""
        (before, stops), later = self._step(log_odds, 0), self._step(log_odds, 1)[0] @ self._changed
        delay, alarms = (1 - self._rate) * (before @ self._unchanged).T
        doubt = _expit(-log_odds)
        return Means(
            _expit(log_odds) * (1 + later) + doubt * (delay + self._rate * later),
            doubt * (alarms + (1 - self._rate) * stops),
        )

    def longest_delay(self) -> float:
        """The most that is still to come, from any belief."""
        return float(self._changed.max(initial=0)) + 1

    def at_start(self, problem: Problem) -> tuple[float, float, float, float]:
        """The delay and the false-alarm rate, and a bound on the error of each."""
        start = _logit(np.array([float(problem.initial_belief)]))
        if not any(low <= start[0] < high for low, high in self._spans):
            return 0.0, 1 - float(problem.initial_belief), 0.0, EPSILON
        delay, alarms = self.going_on(start)
        errors = self._step(start, 0)[0][0] @ self._errors + self._rounding * np.append(delay, alarms)
        return float(delay[0]), float(alarms[0]), float(errors[0]) + self._late_error, float(errors[1])


def rule_of(problem: Problem, stops: Intervals) -> Rule:
    edges = _logit(np.array([0.0, *(edge for interval in stops for edge in interval)][:-1])).tolist()
    return Rule(problem, [(low, high) for low, high in zip(edges[::2], edges[1::2], strict=True) if low < high])


def solve_by_quadrature(problem: Problem) -> Solution:
    """Shiryaev showed that one threshold is optimal. At that one, and no other, going on ties with stopping."""
    from scipy.optimize import brentq

    def cost(rule: Rule, log_odds: Floats) -> Floats:
        delay, alarms = rule.going_on(log_odds)
        return problem.delay_cost * delay + problem.false_alarm_cost * alarms

    def gain(threshold: float) -> float:
        stopping = problem.false_alarm_cost * _expit(-threshold)
        return float(1 - cost(Rule(problem, [(-math.inf, threshold)]), np.array([threshold]))[0] / stopping)

    # One more step pays by itself below the first of these, and costs more than stopping above the second.
    high = math.log(problem.false_alarm_cost / problem.delay_cost)
    threshold = brentq(gain, high + math.log(problem.change_rate) - 1e-3, high + 1e-3, xtol=1e-10)
    rule = Rule(problem, [(-math.inf, threshold)])
    delay, alarms, delay_error, alarm_error = rule.at_start(problem)
    total = problem.delay_cost * delay + problem.false_alarm_cost * alarms
    error = problem.delay_cost * delay_error + problem.false_alarm_cost * alarm_error + 1e-12 * total
    edge, lowest = float(_expit(threshold)), min(math.log(problem.change_rate), threshold) - 3
    beliefs = np.concatenate(
        [[0, edge, 1], _expit(np.linspace(lowest, threshold, 700)[:-1]), np.linspace(0, edge, 300)[:-1]]
    )
    cells = make_cells(beliefs, np.zeros(len(beliefs), np.int64))
    stopping = problem.false_alarm_cost * (1 - ends(cells))
    going = cost(rule, _logit(ends(cells).ravel())).reshape(-1, 2)
    going = np.where((cells.low >= edge)[:, None], np.maximum(going, stopping), going)
    bounds = max(total - error, 0.0), total + error
    return Solution(problem, total, bounds, True, True, cells, np.minimum(going, stopping), going)
