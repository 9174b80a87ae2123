"""The cost of a policy that is given by regions of the belief, step by step up to the step limit.

A forward pass carries the distribution of the belief. A backward pass carries the value, and with it errors that are
built from the certificate's slack. Cells are split as in the solver until the bound meets the tolerance.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats
from anticq_gym._support._jit import allocating
from anticq_gym.model._nudge import STOP, way_of
from anticq_gym.solvers._certificate._bounds import inherited, largest_of, look_ahead
from anticq_gym.solvers._certificate._slack import ABOVE, BELOW, Scales, back_up, scales_of
from anticq_gym.solvers._pieces._bellman import Bellman, stopping_cost
from anticq_gym.solvers._pieces._cells import ROUNDING, Cells
from anticq_gym.solvers._pieces._transitions import Chain, expected, one_way_each
from anticq_gym.solvers._policy import Regions
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._search._iteration import push
from anticq_gym.solvers._search._priorities import Priorities, weights_of
from anticq_gym.solvers._search._refinement import LINKS_PER_PIECE, refine, room_for_cells
from anticq_gym.solvers._search._rounds import LEAST_GROWTH, MAX_ROUNDS, retry_goal

LONG_LIMIT = 5000
"""Beyond so many steps, stepping is a last resort."""
PASS_WORK, TOTAL_WORK, LONGEST_PASS = 2e8, 8e8, 2e9
"""In links times steps: what cells are added up to in one pass, what all rounds may take, and what one pass may take on
cells that it cannot do without. They trade the wait against the error."""
MAX_STEPS, AFFORDABLE_STEPS, SHORT_EPISODE = 2_000_000, 1000, 200
"""A pass never takes more steps than the first, and may always take the second. Cells are allowed as if it took at
least the third, which keeps their memory in check."""
PASSES = 3
"""A round goes forward, backward, and at times backward with errors."""
LEFT_OUT, SMALLEST_TOLERANCE = 1e-3, 1e-7
"""Episodes are followed until those left can cost only this share of the tolerance, which by default is at least the
second number times the lower price."""
SPARE_STEPS = 100
"""The bound follows episodes for twice as many steps, and so many more, since it must hold from every belief."""
NO_MASS = 1e-100
"""Following less would only bring subnormal numbers, which are slow."""


class PolicyCost(NamedTuple):
    """A policy's cost and its parts, by any method, named as in `Evaluation`. NaN marks what was not found."""

    cost: float
    delay: float
    false_alarm_rate: float
    truncation_rate: float
    error: float
    delay_error: float = math.nan
    false_alarm_error: float = math.nan
    early_regret: float = math.nan
    error_above: float = math.nan
    """How far the truth may lie above `cost`, where that is known to be less than `error`."""
    nudge_cost: float = 0.0
    nudge_regret: float = 0.0
    cells: Cells | None = None
    """The cells that were refined to bound `cost`, where it was found on cells."""
    problem_regrets: Any = None
    """Here they are not relative."""
    regions: list[Regions] | None = None
    episodes: int = 0


class Flow(NamedTuple):
    """Where episodes go, by cell and end."""

    visits: Floats
    """How often they continue from there."""
    stops: Floats
    """The chance that they end there. Those that are still running after the last step count as ending."""
    running: float
    """The chance of those: of continuing in every step, whatever the policy would do next."""
    steps: int


class Walk:
    """A policy's steps on one set of cells."""

    def __init__(self, bellman: Bellman) -> None:
        assert bellman.actions is not None
        self.bellman, self.goes_on, self.ways = bellman, bellman.actions != STOP, way_of(bellman.actions)
        self.chain = one_way_each(bellman.chain, self.ways)
        self._running = bellman.running[self.ways, np.arange(len(self.ways))]
        self._stopping = stopping_cost(bellman.prices.false_alarm, bellman.beliefs)

    def forward(self, steps: int, negligible: float) -> Flow:
        """Follow episodes for so many steps, or until the chance that they still run is negligible."""
        visits, stops = np.zeros((2, *self._stopping.shape))
        left, steps = _forward(self.chain, self.goes_on, self.bellman.start, steps, negligible, visits, stops)
        return Flow(visits, stops + left, min(float(left.sum()), 1.0), steps)

    def backward(self, steps: int) -> Floats:
        """The cost of following the policy for so many steps, and then stopping."""
        return _backward(self.chain, self.goes_on, self._running, self._stopping, steps)

    def score(self, flow: Flow) -> PolicyCost:
        """What a flow costs, with no bound yet. If it ends before the step limit, its truncation rate is a bound."""
        prices, beliefs = self.bellman.prices, self.bellman.beliefs
        delay, rate = float(np.vdot(flow.visits, beliefs)), float(np.vdot(flow.stops, 1 - beliefs))
        nudge_cost = float(flow.visits.sum(axis=1) @ np.take(prices.ways, self.ways))
        cost = prices.delay * delay + prices.false_alarm * rate + nudge_cost
        return PolicyCost(cost, delay, rate, flow.running, np.inf, nudge_cost=nudge_cost)

    def bounded(self, score: PolicyCost, steps: int, step_limit: int) -> PolicyCost:
        """The score with a bound, from a backward pass of so many steps."""
        bellman, worst = self.bellman, _worst_cost(self.bellman, step_limit)
        # Where the pass ends before the episodes must, what follows can cost anything from 0 to the worst.
        errors = np.outer(self.goes_on, [bellman.prices.false_alarm, worst]) * (steps < step_limit)
        scales = scales_of(bellman, 0.0, worst)
        values, errors = _backward_with_errors(
            bellman.cells, self.chain, self.goes_on, self._running, self._stopping, steps, worst, scales, errors
        )
        below, above = bellman.start.sum(axis=1) @ errors
        offset = bellman.at_start(values) - score.cost
        error = float(max(below - offset, above + offset)) + ROUNDING * score.cost
        return score._replace(error=error, cells=bellman.cells)


def _worst_cost(bellman: Bellman, steps: int) -> float:
    return (bellman.prices.delay + max(bellman.prices.ways)) * steps + bellman.prices.false_alarm


def cost_to_limit(bellman: Bellman, step_limit: int, goal: Goal) -> PolicyCost:
    """The cost of the policy of `bellman`, whose cells are the first round's, if episodes stop at the step limit."""
    horizon, unit = min(step_limit, MAX_STEPS), bellman.prices.unit
    tolerance = max(goal.width(unit, 0), 0 if goal.fixed else SMALLEST_TOLERANCE * unit)
    negligible, caution, spent = LEFT_OUT * tolerance / _worst_cost(bellman, horizon), 1.0, 0.0
    for rounds_left in reversed(range(MAX_ROUNDS)):
        walk, affordable = Walk(bellman), min(horizon, max(int(LONGEST_PASS / bellman.size), AFFORDABLE_STEPS))
        flow = walk.forward(affordable, negligible)
        score, bound_steps = walk.score(flow), min(2 * flow.steps + SPARE_STEPS, affordable)
        tolerance, values = goal.width(score.cost, PASSES * spent), walk.backward(flow.steps)
        weights = weights_of(walk.chain, flow.visits, bellman.start) * walk.goes_on
        scores = weights * look_ahead(bellman, values).slack.max(axis=(0, 2))
        room = room_for_cells(bellman, int(PASS_WORK / max(flow.steps, SHORT_EPISODE) / LINKS_PER_PIECE))
        spent, wanted = spent + flow.steps * bellman.size, caution * tolerance
        if room <= LEAST_GROWTH * len(values) or spent > TOTAL_WORK or not rounds_left:
            break
        if scores.sum() <= wanted:
            if (bounded := walk.bounded(score, bound_steps, step_limit)).error <= tolerance:
                return bounded
            spent, wanted = spent + bound_steps * bellman.size, retry_goal(scores.sum(), tolerance, bounded.error)
            caution = wanted / tolerance
        finer = refine(bellman, values, None, Priorities(walk.ways, walk.chain, weights, scores), wanted, room)
        if len(finer.low) == len(values):
            break
        bellman = bellman.on(finer)
    return walk.bounded(score, bound_steps, step_limit)


@allocating
def _forward(
    chain: Chain, goes_on: Flags, start: Floats, steps: int, negligible: float, visits: Floats, stops: Floats
) -> tuple[Floats, int]:
    """Add up where episodes continue and where they stop. Return those still running, and when."""
    now, then = start.copy(), np.zeros_like(start)
    for step in range(steps):
        running = 0.0
        for cell in range(len(now)):
            for end in range(2):
                mass = now[cell, end]
                now[cell, end] = 0.0
                if not goes_on[cell]:
                    stops[cell, end] += mass
                elif mass > NO_MASS:
                    running += mass
                    visits[cell, end] += mass
                    for link in range(chain.first[cell], chain.first[cell + 1]):
                        push(chain, link, end, mass, then)
        now, then = then, now
        if running <= negligible:
            return now, step + 1
    return now, steps


@allocating
def _backward(chain: Chain, goes_on: Flags, running: Floats, stopping: Floats, steps: int) -> Floats:
    later, values = stopping.copy(), stopping.copy()
    for _ in range(steps):
        later, values = values, later
        for cell in range(len(values)):
            if goes_on[cell]:
                for end in range(2):
                    values[cell, end] = running[cell, end] + expected(chain, later, cell, end)
    return values


@allocating
def _backward_with_errors(
    cells: Cells,
    chain: Chain,
    goes_on: Flags,
    running: Floats,
    stopping: Floats,
    steps: int,
    worst: float,
    widest: Scales,
    errors: Floats,
) -> tuple[Floats, Floats]:
    """`errors` holds for the last step. No error can exceed `worst`, and `widest` holds for values up to that."""
    later, values, later_errors = stopping.copy(), stopping.copy(), errors.copy()
    for _ in range(steps):
        later, values, later_errors, errors = values, later, errors, later_errors
        scales = Scales(widest.change_rate, widest.false_alarm_cost, widest.dearest, largest_of(later))
        largest = largest_of(later_errors)
        for cell in range(len(values)):
            if goes_on[cell]:
                low, high, below, above = back_up(cells, chain, later, scales, cell, cell)
                carried, rounding = inherited(chain, later_errors, largest, cell), ROUNDING * running[cell, 1]
                values[cell, 0], values[cell, 1] = running[cell, 0] + low, running[cell, 1] + high
                errors[cell, BELOW] = min(below + carried[BELOW] + rounding, worst)
                errors[cell, ABOVE] = min(above + carried[ABOVE] + rounding, worst)
    return values, errors
