"""The cost of a threshold on a public Gaussian signal, and bounds on the optimum, by quadrature in the log-odds.

One step moves the log-odds by a normal amount, whose standard deviation is the signal's shift. So the mean delay and
the chance of a false alarm are smooth functions of the log-odds, and obey linear integral equations. A few hundred
Gauss–Legendre nodes solve those, however rare the change. The bounds add up three errors.

1. The quadrature's own. Between the nodes, the computed value is a mixture of normal densities, and is analytic within
   π of the real axis. `_error_per_step` bounds what the nodes miss of such a function in one step, at about 1e-28 of
   its size. That is multiplied by the mean number of steps.
2. Rounding. Each node's residual, with an allowance for rounding, counts as often as an episode meets that node.
3. The threshold is not exactly the best. Shiryaev showed that one threshold is optimal at each false-alarm cost, and
   that continuing ties with stopping there. It moves continuously from 0 to 1 as that cost rises. So any threshold is
   optimal at the cost at which it ties, and the lower bound is reduced by how far that is from the problem's.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from anticq_gym._support._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers._certificate._bounds import Bounds
from anticq_gym.solvers._pieces._cells import EPSILON

MAX_NODES = 3000
"""The equations are dense, so a problem that needs more nodes than this is quicker to solve on cells."""
NODES_PER_PANEL = 28
PANEL_IN_DEVIATIONS = 4.0
WIDEST_PANEL = 2.4
"""In log-odds. It keeps the ellipse of `_error_per_step` within π of the real axis, where the values are analytic."""
ELLIPSE = 5.3
"""The sum of that ellipse's semi-axes, over half a panel. Any size gives a bound, and this one the smallest."""
TAIL = 12.0
"""A step of more than this many standard deviations is left out of the equations, and counted as an error."""
ROUNDING_UNITS = 16
"""How many units of rounding each term is allowed."""

_UNIT_NODES, _UNIT_WEIGHTS = np.polynomial.legendre.leggauss(NODES_PER_PANEL)
DELAY, FALSE_ALARMS, _STEPS = range(3)
"""The three means that are solved for. `_STEPS` counts the steps that begin before the change."""


def _error_per_step() -> float:
    """How far the nodes can miss the mean of a value one step on, as a share of a bound on that value's size.

    If a function is analytic and at most M in size inside the ellipse of size r around a panel of half-width h, then
    n Gauss–Legendre nodes miss its integral by at most (64 / 15) M h r^(-2n) / (1 - r^(-2)) (Trefethen 2008). Ours is
    a normal density times a mixture of normal densities. At b standard deviations from the real axis, each of those
    two is at most exp(b² / 2) times as large as on it.
    """
    half_panel = PANEL_IN_DEVIATIONS / 2
    height, length = half_panel * (ELLIPSE - 1 / ELLIPSE) / 2, half_panel * (ELLIPSE + 1 / ELLIPSE) / 2
    on_one_panel = 64 / 15 * math.exp(height**2) * ELLIPSE ** (-2 * NODES_PER_PANEL) / (1 - ELLIPSE**-2)
    # The sum over all panels of h times the highest density under the panel's ellipse.
    densities = 0.5 + (length + half_panel) / math.sqrt(2 * math.pi)
    # The tails are lost twice at most: from the nodes' weights, and below the lowest node.
    return on_one_panel * densities + 2 * NODES_PER_PANEL * math.exp(-(TAIL**2) / 2)


ERROR_PER_STEP = _error_per_step()


def _lowest_log_odds(problem: Problem) -> float:
    """The predicted belief is at least the change rate, so no step within `TAIL` ends below this."""
    shift = tables_of(problem).shift
    return math.log(problem.change_rate) - shift * (shift / 2 + TAIL)


def _panel_width(problem: Problem) -> float:
    return min(PANEL_IN_DEVIATIONS * tables_of(problem).shift, WIDEST_PANEL)


def applies(problem: Problem, highest: float | None = None) -> bool:
    """Whether the signal is public and Gaussian, and the nodes up to the belief `highest` are few enough.

    By default that is the belief from which stopping is surely best.
    """
    public_gaussian = problem.signal_shift and problem._reveals_signal and not problem._physical
    if not public_gaussian or problem.change_rate == 1 or isinstance(problem.initial_belief, str):
        return False
    if highest is None:
        top = math.log(max(problem.false_alarm_cost / problem.delay_cost, 1))
    else:
        top = scipy.special.logit(highest)
    panels = (top - _lowest_log_odds(problem)) / _panel_width(problem) + 1
    return bool(NODES_PER_PANEL * panels <= MAX_NODES)


def _nodes_and_weights(problem: Problem, highest: float) -> tuple[Floats, Floats]:
    """Cut the log-odds below `highest` into equal panels, and put the Gauss–Legendre rule on each."""
    lowest = _lowest_log_odds(problem)
    highest = max(highest, lowest)
    edges = np.linspace(lowest, highest, math.ceil((highest - lowest) / _panel_width(problem)) + 1)
    half_widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half_widths * (1 + _UNIT_NODES)).ravel(), (half_widths * _UNIT_WEIGHTS).ravel()


class Results(NamedTuple):
    """What a rule comes to from the problem's start, with a bound on the error of each figure."""

    delay: float
    false_alarm_rate: float
    delay_error: float
    false_alarm_error: float

    def at_prices(self, delay: float, false_alarm: float) -> tuple[float, float]:
        """The cost, and a bound on its error."""
        cost = delay * self.delay + false_alarm * self.false_alarm_rate
        return cost, delay * self.delay_error + false_alarm * self.false_alarm_error


class Threshold:
    """The rule that stops from these log-odds up.

    Attributes:
        longest_delay: A bound on the mean delay that is still to come, from any belief.
    """

    def __init__(self, problem: Problem, log_odds: float) -> None:
        self._problem, self.log_odds = problem, log_odds
        self._rate, self._shift = problem.change_rate, tables_of(problem).shift
        self._nodes, self._weights = _nodes_and_weights(problem, log_odds)
        # A node is known to a few units of rounding, which the densities magnify by 1 / shift.
        self._rounding = ROUNDING_UNITS * EPSILON * (1 + np.abs(self._nodes).max(initial=0) / self._shift)

        # From each node, if the change has come: the mean delay, of which each step is one.
        after = self._step(self._nodes, changed=True)
        self._changed, errors = _solve(after, np.ones(len(after)), self._rounding)
        longest = float((self._changed + errors).max(initial=0)) + 1
        self._changed_error = float(errors.max(initial=0)) + _quadrature_error(longest, steps=2 * longest)
        self.longest_delay = longest + self._changed_error

        # From each node, if it has not come: all three means.
        before = (1 - self._rate) * self._step(self._nodes, changed=False)
        costs = self._first_step_costs(self._nodes, after @ self._changed)
        self._unchanged, self._unchanged_errors = _solve(before, costs, self._rounding)

    def at_start(self) -> Results:
        belief = float(self._problem.initial_belief)
        if (start := scipy.special.logit(belief)) >= self.log_odds:
            return Results(0.0, 1 - belief, 0.0, EPSILON)
        (means,), (errors,) = self.continuing(np.array([start]))
        return Results(*means[[DELAY, FALSE_ALARMS]].tolist(), *errors[[DELAY, FALSE_ALARMS]].tolist())

    def continuing(self, log_odds: Floats) -> tuple[Floats, Floats]:
        """The three means if one more step is taken and the rule is followed after it, and bounds on their errors."""
        before = (1 - self._rate) * self._step(log_odds, changed=False)
        later_delay = self._step(log_odds, changed=True) @ self._changed
        means = self._first_step_costs(log_odds, later_delay) + before @ self._unchanged
        largest = (self._unchanged + self._unchanged_errors).max(axis=0, initial=0)
        errors = before @ self._unchanged_errors + _quadrature_error(largest, steps=1 / self._rate)
        belief, no_change = scipy.special.expit(log_odds), scipy.special.expit(-log_odds)
        means, errors = no_change[:, None] * means, no_change[:, None] * errors
        means[:, DELAY] += belief * (1 + later_delay)
        # The error of the delay after the change is met once, and only if the change comes before the alarm.
        errors[:, DELAY] += self._changed_error * (belief + self._rate * (means + errors)[:, _STEPS])
        return means, errors + self._rounding * means

    def _first_step_costs(self, log_odds: Floats, later_delay: Floats) -> Floats:
        """What a step from before the change adds to each mean. If it brings the change, `later_delay` follows."""
        stops = scipy.special.ndtr((self._next_means(log_odds, changed=False) - self.log_odds) / self._shift)
        return np.column_stack([self._rate * later_delay, (1 - self._rate) * stops, np.ones(len(log_odds))])

    def _next_means(self, log_odds: Floats, changed: bool) -> Floats:
        """The mean of the next log-odds. From a belief of 1 it is finite, but far above every node."""
        predicted = np.logaddexp(np.minimum(log_odds, 1e6), math.log(self._rate)) - math.log1p(-self._rate)
        return predicted + (0.5 if changed else -0.5) * self._shift**2

    def _step(self, log_odds: Floats, changed: bool) -> Floats:
        """For each of the log-odds, the weights on the nodes that give the mean of a value one step on."""
        squares = ((self._nodes - self._next_means(log_odds, changed)[:, None]) / self._shift) ** 2
        densities = np.exp(-0.5 * squares, out=np.zeros_like(squares), where=squares < TAIL**2)
        return densities * (self._weights / (self._shift * math.sqrt(2 * math.pi)))

    def price_of_a_tie(self) -> tuple[float, float]:
        """The false-alarm cost at which continuing from the threshold ties with stopping, and its relative error.

        Continuing adds delay. It also saves a false alarm whenever the change comes before the next stop, and each
        step that begins before the change brings it with the chance `change_rate`.
        """
        (means,), (errors,) = self.continuing(np.array([self.log_odds]))
        price = self._problem.delay_cost * means[DELAY] / (self._rate * means[_STEPS])
        return float(price), float(errors[DELAY] / means[DELAY] + errors[_STEPS] / means[_STEPS])

    def cost_and_bounds(self) -> tuple[float, Bounds]:
        """This rule's cost, and bounds on the optimal cost. They hold for any threshold, and are narrow at the best."""
        problem = self._problem
        cost, error = self.at_start().at_prices(problem.delay_cost, problem.false_alarm_cost)
        # The threshold is exactly optimal at the price at which it ties. Scaling the price by a factor changes no
        # rule's cost by more than that factor, so the true optimum cannot be lower by more.
        price, price_error = self.price_of_a_tie()
        mismatch = abs(price / problem.false_alarm_cost - 1) + price_error
        return cost, Bounds(max(cost - error, 0.0) * max(1 - mismatch, 0.0), cost + error)


def _solve(step: Floats, costs: Floats, rounding: float) -> tuple[Floats, Floats]:
    """Solve values = costs + step @ values, and bound what rounding has done to them."""
    if not len(step):
        return costs, costs
    factors = scipy.linalg.lu_factor(np.eye(len(step)) - step)
    values = scipy.linalg.lu_solve(factors, costs)
    residuals = np.abs(costs + step @ values - values) + rounding * np.abs(values)
    # A node's residual counts as often as the node is met, which the same equations tell. Doubling that covers the
    # rounding of this second solve.
    return values, 2 * np.abs(scipy.linalg.lu_solve(factors, residuals))


def _quadrature_error(largest: Any, steps: float) -> Any:
    """What the nodes can miss over an episode of this many steps, if no node's value exceeds `largest`.

    Between the nodes, a value is what one step adds, which is at most 1, and a weighted sum of the nodes' values,
    whose weights add up to less than 2.
    """
    return ERROR_PER_STEP * (1 + 2 * largest) * steps
