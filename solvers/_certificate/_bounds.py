"""Steps 2 to 5: a value's slack and its gaps, the residual of a candidate for its errors, and the bounds."""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.model._filter import predict
from anticq_gym.solvers._pieces._bellman import Bellman, best_timer, longest_wait
from anticq_gym.solvers._pieces._cells import EPSILON, ROUNDING, Cells
from anticq_gym.solvers._pieces._transitions import Chain, image, peak_chance, value_after

BELOW, ABOVE = 0, 1


class Scales(NamedTuple):
    """The sizes by which rounding errors are multiplied."""

    change_rate: float
    false_alarm_cost: float
    dearest: float
    """No cost still to come exceeds this."""
    spread: float
    """The distance between the least and the largest of the values and 0."""


def scales_of(bellman: Bellman, least: float, largest: float) -> Scales:
    """The scales for values from `least` to `largest`."""
    rate, (delay, false_alarm, _) = bellman.problem.change_rate, bellman.prices
    timer = delay * longest_wait(rate, delay, false_alarm) if delay else false_alarm
    return Scales(rate, false_alarm, max(timer, largest), max(largest, 0.0) - min(least, 0.0))


@inline
def back_up(
    cells: Cells, chain: Chain, values: Floats, scales: Scales, row: int, cell: int
) -> tuple[float, float, float, float]:
    """Return the mean next value from the low end and from the high end, and the slack below and above their line."""
    mean_low = mean_high = below = above = 0.0
    either_side = doubtful_share(chain, row) * scales.spread
    for link in range(chain.first[row], chain.first[row + 1]):
        at_low, at_high = value_after(chain, values, link, 0), value_after(chain, values, link, 1)
        mean_low += chain.chance[link, 0] * at_low
        mean_high += chain.chance[link, 1] * at_high
        start, end, chance = image(cells, chain, link, 0), image(cells, chain, link, 1), peak_chance(chain, link)
        dip, rise, _ = off_chord(cells, chain, values, link, at_low, at_high)
        below += chance * dip
        above += chance * rise
        either_side += chance * (_blur(at_high - at_low, start, end) + _cost_of_rounded_belief(scales, end))
        if chain.bend[link, 0] + chain.bend[link, 1] > 0.0:
            either_side += _cost_of_bends(cells, chain, values, link, cell, _line(at_low, at_high, start, end))
    start, end = predict(cells.low[cell], scales.change_rate), predict(cells.high[cell], scales.change_rate)
    either_side += _blur(mean_high - mean_low, start, end)
    return mean_low, mean_high, below + either_side, above + either_side


@inline
def off_chord(
    cells: Cells, chain: Chain, values: Floats, link: int, at_low: float, at_high: float
) -> tuple[float, float, int]:
    """How far the value dips below and rises above its chord on a link's image, and at which cell's start most.

    Both are linear inside a cell, so they are furthest apart at the end of one.
    """
    dip = rise = 0.0
    furthest = -1
    if chain.target[link, 0] < chain.target[link, 1]:
        start = image(cells, chain, link, 0)
        width = max(image(cells, chain, link, 1), cells.low[chain.target[link, 1]]) - start
        slope = (at_high - at_low) / width if width > 0.0 else 0.0
        for cell in range(chain.target[link, 0] + 1, chain.target[link, 1] + 1):
            left = values[cell - 1, 1] - at_low - slope * (cells.high[cell - 1] - start)
            right = values[cell, 0] - at_low - slope * (cells.low[cell] - start)
            if max(abs(left), abs(right)) > max(dip, rise):
                furthest = cell
            dip, rise = max(dip, -left, -right), max(rise, left, right)
        if not abs(slope) < math.inf:  # It has overflowed, and `max` would hide the NaN that follows.
            dip = rise = math.inf
    return dip, rise, furthest


@inline
def _line(at_start: float, at_end: float, start: float, end: float) -> tuple[float, float]:
    """The line through two points, as its heights at belief 0 and at belief 1."""
    slope = (at_end - at_start) / (end - start) if end > start else 0.0
    return at_start - slope * start, at_start + slope * (1.0 - start)


@inline
def _cost_of_bends(
    cells: Cells, chain: Chain, values: Floats, link: int, cell: int, chord: tuple[float, float]
) -> float:
    """A link adds chord(0) × its joint chance with no change, and chord(1) × its joint chance with the change.

    So those two heights weigh the two bends. In each hidden state the chances of all links add up to a linear function,
    so their bends cancel, and any one line may be taken off all chords first. The value on the cell itself is close.
    """
    own = _line(values[cell, 0], values[cell, 1], cells.low[cell], cells.high[cell])
    return chain.bend[link, 0] * abs(chord[0] - own[0]) + chain.bend[link, 1] * abs(chord[1] - own[1])


@inline
def doubtful_share(chain: Chain, row: int) -> float:
    """The share of a mean that may be anything: what the links do not describe, and the rounding of their sum."""
    return chain.loose[row] + ROUNDING + EPSILON * (chain.first[row + 1] - chain.first[row])


@inline
def _blur(climb: float, start: float, end: float) -> float:
    """How far a line that climbs so much from `start` to `end` moves, if its ends and its argument are rounded."""
    shift = 2 * ROUNDING * end
    return abs(climb) if end - start <= shift else abs(climb) * shift / (end - start)


@inline
def _cost_of_rounded_belief(scales: Scales, belief: float) -> float:
    """A rounded belief is not quite the chance of the change. The difference is multiplied by the false alarms due.

    Without a change, they cost at most one false alarm. And that cost times 1 - belief is a part of the whole cost.
    """
    return ROUNDING * belief * min(scales.false_alarm_cost, scales.dearest / (1.0 - belief + EPSILON))


class Lookahead(NamedTuple):
    """One step of the Bellman equation on a value. The first axis runs over the ways to continue, and then stopping."""

    costs: Floats
    """By action, cell and end: the action's cost, with the value to follow. It is infinite if not allowed."""
    slack: Floats
    """By action, cell and side."""
    gaps: Floats
    """By action, cell and side. A negative gap below means that the action surely costs more than the value."""


def look_ahead(bellman: Bellman, values: Floats) -> Lookahead:
    lookahead = Lookahead(*np.empty((3, len(bellman.running) + 1, *values.shape)))
    scales = scales_of(bellman, float(values.min()), float(values.max()))
    _fill(bellman.cells, bellman.chain, bellman.running, bellman.stopping, values, scales, lookahead)
    return lookahead


@kernel
def _fill(
    cells: Cells, chain: Chain, running: Floats, stopping: Floats, values: Floats, scales: Scales, lookahead: Lookahead
) -> None:
    costs, slack, gaps = lookahead
    ways, count = len(running), len(values)
    for action in range(ways + 1):
        paid = running[action] if action < ways else stopping
        for cell in range(count):
            low = high = below = above = 0.0
            if action < ways and paid[cell, 0] < math.inf:
                low, high, below, above = back_up(cells, chain, values, scales, action * count + cell, cell)
                below, above = below + ROUNDING * paid[cell, 1], above + ROUNDING * paid[cell, 1]
            costs[action, cell, 0], costs[action, cell, 1] = paid[cell, 0] + low, paid[cell, 1] + high
            slack[action, cell, BELOW], slack[action, cell, ABOVE] = below, above
            least, most = _excess(costs[action], values, cell)
            gaps[action, cell, BELOW], gaps[action, cell, ABOVE] = below - least, above + most


@inline
def _excess(costs: Floats, values: Floats, cell: int) -> tuple[float, float]:
    """The least and the most by which one line lies above another on a cell. Both are at its ends."""
    at_low, at_high = costs[cell, 0] - values[cell, 0], costs[cell, 1] - values[cell, 1]
    return min(at_low, at_high), max(at_low, at_high)


class Residual(NamedTuple):
    """On one side, no cell's error falls short by more than `fixed` + `by_belief` × the belief."""

    fixed: float
    by_belief: float


def residuals_of(bellman: Bellman, gaps: Floats, errors: Floats) -> list[list[Residual]]:
    """For each side, two bounds on how far `errors` fall short of what one step makes them.

    One is the same at every belief. The other grows with the belief, and is far better when the change is rare, since
    an episode then spends most of its steps at beliefs near the change rate.
    """
    needed, rate = np.empty_like(errors), bellman.problem.change_rate
    pass_errors(bellman.chain, bellman.falling, gaps, errors, needed)
    residuals = []
    for side in (BELOW, ABOVE):
        shortfalls = np.maximum(needed[:, side] * (1 + ROUNDING) - errors[:, side], 0.0)
        most = float(shortfalls.max()) * (1 + ROUNDING)
        share = float((shortfalls / (bellman.cells.low + rate)).max()) * (1 + ROUNDING)
        residuals.append([Residual(most, 0.0), Residual(rate * share, share)])
    return residuals


@kernel
def pass_errors(chain: Chain, order: Integers, gaps: Floats, errors: Floats, needed: Floats) -> None:
    """Fill `needed` with the error that each cell has if the cells one step on have `errors`, which are not negative.

    The truth is the cost of the best action. So it can lie as far below the value as any action does, and no further
    above it than the one action that stays lowest.
    """
    ways, count, largest = len(gaps) - 1, len(errors), largest_of(errors)
    for cell in order:
        below, above = gaps[ways, cell, BELOW], gaps[ways, cell, ABOVE]  # Stopping inherits no error.
        for way in range(ways):
            from_below, from_above = inherited(chain, errors, largest, way * count + cell)
            below = max(below, gaps[way, cell, BELOW] + from_below)
            above = min(above, gaps[way, cell, ABOVE] + from_above)
        needed[cell, BELOW], needed[cell, ABOVE] = max(below, 0.0), max(above, 0.0)


@inline
def inherited(chain: Chain, errors: Floats, largest: float, row: int) -> tuple[float, float]:
    """The most that the mean error one step on can be, below and above, from anywhere in a cell.

    Each link is charged the worst cell in its image. Its chance is linear across the cell, but for its bends, so the
    sum is largest at one of the cell's ends. `largest` is at least every error.
    """
    low_below = low_above = high_below = high_above = 0.0
    for link in range(chain.first[row], chain.first[row + 1]):
        below, above = errors[chain.target[link, 0], BELOW], errors[chain.target[link, 0], ABOVE]
        for target in range(chain.target[link, 0] + 1, chain.target[link, 1] + 1):
            below, above = max(below, errors[target, BELOW]), max(above, errors[target, ABOVE])
        bend = chain.bend[link, 0] + chain.bend[link, 1]
        at_low, at_high = chain.chance[link, 0] + bend, chain.chance[link, 1] + bend
        low_below, low_above = low_below + at_low * below, low_above + at_low * above
        high_below, high_above = high_below + at_high * below, high_above + at_high * above
    doubtful = doubtful_share(chain, row) * largest
    return max(low_below, high_below) + doubtful, max(low_above, high_above) + doubtful


@inline
def largest_of(pairs: Floats) -> float:
    """The largest entry, or 0 if that is more."""
    largest = 0.0
    for cell in range(len(pairs)):
        largest = max(largest, pairs[cell, 0], pairs[cell, 1])
    return largest


LARGEST = 1e150
"""The product of two numbers up to this size does not overflow."""


class Bounds(NamedTuple):
    """Bounds on the true cost. The defaults say nothing, and always hold."""

    lower: float = 0.0
    """From the start of an episode, as is `upper`."""
    upper: float = math.inf
    ceiling: float = math.inf
    """The most that the cost can be from any belief."""

    @property
    def width(self) -> float:
        return self.upper - self.lower

    def meet(self, other: "Bounds") -> "Bounds":
        """What both say together."""
        both = Bounds(max(self.lower, other.lower), min(self.upper, other.upper), min(self.ceiling, other.ceiling))
        both.check()
        return both

    def check(self) -> None:
        """Bounds that cross prove that the certificate is at fault, so nothing that it says can be passed on."""
        if not self.lower <= self.upper:
            raise RuntimeError(
                f"the solver's lower bound {self.lower!r} lies above its upper bound {self.upper!r}. "
                "That is a fault in anticq-gym; please report it with this problem"
            )


class Certificate:
    """Bounds the solution of a Bellman equation, given any `values` at the two ends of each of its cells."""

    def __init__(self, bellman: Bellman, values: Floats) -> None:
        if values.shape != bellman.stopping.shape:
            raise ValueError(f"values must have the shape {bellman.stopping.shape}, got {values.shape}")
        self._bellman, self._values = bellman, values.copy()
        self.lookahead, self.at_start = look_ahead(bellman, values), bellman.at_start(values)

    def bounds(self, errors: Floats | None = None) -> Bounds:
        """The bounds that follow from a candidate for the errors, by cell and side. A poor one only widens them."""
        bellman, values = self._bellman, self._values
        errors = np.zeros(values.shape) if errors is None else np.maximum(errors, 0.0)
        if errors.shape != values.shape:
            raise ValueError(f"errors must have the shape {values.shape}, got {errors.shape}")
        size, worst = float(np.abs(values).max()), float(errors.max())
        # A comparison with NaN is false, so this turns NaN away too.
        if not (size <= LARGEST and worst <= LARGEST and self.lookahead.slack.max() <= LARGEST):
            return _known_bounds(bellman)
        below, above = residuals_of(bellman, self.lookahead.gaps, errors)
        at_start = ((bellman.start[:, 0] + bellman.start[:, 1]) @ errors).tolist()
        # The means at the start are sums with a term for each end of a cell that an episode can start at.
        rounding = ROUNDING * int(np.count_nonzero(bellman.start)) * (size + max(at_start))
        lowest, highest = self.at_start - at_start[BELOW] - rounding, self.at_start + at_start[ABOVE] + rounding
        found = Bounds(
            max(_lower(lowest, *self._over_an_episode(residual)) for residual in below),
            min(_upper(highest, *self._over_an_episode(residual)) for residual in above),
            min(_upper(size + worst, *self._over_an_episode(residual)) for residual in above),
        )
        return found.meet(_known_bounds(bellman))

    def _over_an_episode(self, residual: Residual) -> tuple[float, float]:
        """Return a and b such that, for a policy of cost J, the residuals of an episode add up to at most a + b J.

        On average it stops once, waits at most 1 / change_rate steps for the change, and takes at most J / delay_cost
        steps after it. The beliefs at which it continues add up to that delay: each is the chance of a step of it.
        """
        at_belief_1, bellman = residual.fixed + residual.by_belief, self._bellman
        return at_belief_1 + residual.fixed / bellman.problem.change_rate, at_belief_1 / bellman.prices.delay


def _lower(candidate: float, fixed: float, share: float) -> float:
    """The true cost J obeys J >= candidate - fixed - share × J."""
    return (candidate - fixed) / (1 + share) * (1 - ROUNDING)


def _upper(candidate: float, fixed: float, share: float) -> float:
    """Some policy has a cost J with J <= candidate + fixed + share × J."""
    return (candidate + fixed) / (1 - share) * (1 + ROUNDING) if share < 1 else math.inf


def _known_bounds(bellman: Bellman) -> Bounds:
    """No cost is negative, and the optimum costs no more than the best timer or, from any belief, a false alarm."""
    if bellman.regions is not None:
        return Bounds()
    steps, delay, false_alarms = best_timer(bellman.problem)
    prices = bellman.prices
    cost = prices.delay * delay + prices.false_alarm * false_alarms
    # The delay is a difference of numbers the size of `steps`, and an exponential magnifies its argument's rounding.
    rounding = ROUNDING * (prices.delay * steps + cost * (1 + bellman.problem.change_rate * steps))
    return Bounds(0.0, cost + rounding, prices.false_alarm)
