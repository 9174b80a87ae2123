"""Solve the Bellman equation at the ends of the cells: by sweeps, or by policy iteration if the change is rare."""

import math
from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import inline, kernel, subroutine
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import ROUNDING
from anticq_gym.solvers._pieces._transitions import Chain, one_way_each, value_after
from anticq_gym.solvers._search._equations import Equations, chosen
from anticq_gym.solvers._search._goal import is_rare

HISTORY = 12
"""How many sweeps are mixed. More cancel more slow modes, and cost memory and time in each sweep."""
STALLED, REST = 25, 15
"""After so many sweeps without a new best, mixing is going in circles, and rests for so many plain sweeps."""
DIVERGED = 1e12
"""Once a sweep changes the value this many times more than the best one did, mixing ends for good. It often recovers
from less."""
INDEPENDENT = 1e-20
"""A sweep is mixed in only if this share of its squared length is new. The rest would be rounding, magnified."""
LEAST_EXIT = 1e-12
"""A step is taken to leave its point with at least this chance, so that a point which is never left stays finite."""


class Sweep(NamedTuple):
    """The equation values = max(min(stopping, running + the mean next value), floor), and the order to solve it in."""

    chain: Chain
    order: Integers
    running: Floats
    stopping: Floats
    floor: float


@inline
def chance_of_staying(chain: Chain, link: int, cell: int, end: int) -> float:
    """The chance that a link leads from one end of a cell back to that same end."""
    if chain.target[link, end] != cell:
        return 0.0
    return chain.chance[link, end] * (chain.position[link, end] if end else 1.0 - chain.position[link, end])


@subroutine
def _sweep(sweep: Sweep, values: Floats) -> None:
    chain, running, count = sweep.chain, sweep.running, len(values)
    for cell in sweep.order:
        for end in (1, 0):
            best = sweep.stopping[cell, end]
            for way in range(len(running)):
                total, stays, row = running[way, cell, end], 0.0, way * count + cell
                if total < best:
                    for link in range(chain.first[row], chain.first[row + 1]):
                        total += chain.chance[link, end] * value_after(chain, values, link, end)
                        stays += chance_of_staying(chain, link, cell, end)
                    # The steps that come back to this point are all taken at once.
                    best = min(best, values[cell, end] + (total - values[cell, end]) / max(1.0 - stays, LEAST_EXIT))
            values[cell, end] = max(best, sweep.floor)


@kernel
def _mix(sweep: Sweep, values: Floats, flat: Floats, memory: Floats, tolerance: float, limit: int) -> int:
    """Sweep over `values` in place until none changes by more than `tolerance`, or `limit` times. Return how often.

    Plain sweeps shrink the error by only 1 - change_rate each. Anderson acceleration removes that slow mode: it mixes
    recent sweeps so that their changes cancel. Mixing can diverge, but plain sweeps cannot, so they are the fallback.

    `flat` is a view of `values`. The rows of `changes` and `results` hold differences between recent sweeps.
    """
    changes, results = memory[0], memory[1]
    change, best = changes[-1], results[-1]  # The history never reaches these rows.
    stored, least, setbacks, mixing = -1, math.inf, 0, True
    _copy(flat, best)
    for done in range(1, limit + 1):
        _copy(flat, change)
        _sweep(sweep, values)
        largest = 0.0
        for index in range(len(flat)):
            change[index] = flat[index] - change[index]
            largest = max(largest, abs(change[index]))
        # Unlike the maximum, a sum shows a NaN.
        if not math.sqrt(_dot(change, change) / len(flat)) < DIVERGED * least:
            _copy(best, flat)
            mixing = False
            continue
        if largest <= tolerance:
            return done
        setbacks += 1
        if largest < least:
            least, setbacks = largest, 0
            _copy(flat, best)
        if mixing and setbacks % (STALLED + REST) < STALLED:
            stored = _extrapolate(flat, change, changes, results, stored)
        else:
            stored = -1
    _copy(best, flat)
    return limit


@subroutine
def _extrapolate(flat: Floats, change: Floats, changes: Floats, results: Floats, stored: int) -> int:
    """Move `flat` to the mix of recent results whose change is least. Return the new `stored`.

    That many rows are orthonormal differences, and the next holds the last sweep. -1 stands for no history.
    """
    if stored >= 0:
        _subtract(changes[stored], 1.0, change)
        _subtract(results[stored], 1.0, flat)
        stored += _orthonormalise(changes, results, stored)
    kept = max(stored, 0)
    _copy(change, changes[kept])
    _copy(flat, results[kept])
    for row in range(kept):
        _subtract(flat, _dot(changes[row], change), results[row])
    return kept if kept < HISTORY else -1


@subroutine
def _orthonormalise(changes: Floats, results: Floats, row: int) -> int:
    """Make a row of `changes` orthonormal to those above it, with `results` in step. Return 0 if it adds nothing."""
    original = _dot(changes[row], changes[row])
    for other in range(row):
        weight = _dot(changes[other], changes[row])
        _subtract(changes[row], weight, changes[other])
        _subtract(results[row], weight, results[other])
    left = _dot(changes[row], changes[row])
    if not left > INDEPENDENT * original:
        return 0
    scale = 1.0 / math.sqrt(left)
    for index in range(changes.shape[1]):
        changes[row, index] *= scale
        results[row, index] *= scale
    return 1


@inline
def _dot(one: Floats, two: Floats) -> float:
    """With `np.dot` and slices in place of these loops, small solves take a third longer, and BLAS picks the bits."""
    total = 0.0
    for index in range(len(one)):
        total += one[index] * two[index]
    return total


@inline
def _subtract(vector: Floats, weight: float, other: Floats) -> None:
    for index in range(len(vector)):
        vector[index] -= weight * other[index]


@inline
def _copy(source: Floats, into: Floats) -> None:
    for index in range(len(source)):
        into[index] = source[index]


ITERATION_SHARE = 0.02
"""The share of the wanted accuracy that the iteration may use up. Less takes more sweeps, and more takes more cells."""
FEWEST_SWEEPS = 20
"""Whatever the budget. Fewer would leave a useless value."""
MOST_SWEEPS = 200
"""After so many, policy iteration takes over. It costs about as much as these did."""
MOST_POLICIES = 30
"""Policy iteration seldom needs a tenth of these. The limit ends it if rounding makes two policies take turns."""
POLICY_BUDGET = 2.5e7
"""The work allowed for a policy's cost on fixed cells. It trades a tenth of a second against the last digits."""
LONGEST_DELAY = 20
"""In mean waits for the change. Where prices say nothing of the delay, accuracy is shared out over so many steps."""
VISIT_PASSES = 15
"""Passes that count visits without equations. More aim the refinement a little better."""
NO_MASS = 1e-30
"""A chance too small to follow."""


class Iteration:
    """The solver of one set of cells.

    Attributes:
        by_equations: Whether it uses policy iteration. It does if the change is rare, or once sweeps have proved slow.
    """

    def __init__(self, bellman: Bellman, by_equations: bool = False) -> None:
        self.bellman, self.by_equations, self._swept = bellman, by_equations or is_rare(bellman.problem), 0
        self._equations: Equations | None = None

    @property
    def equations(self) -> Equations:
        self._equations = self._equations or Equations(self.bellman)
        return self._equations

    @property
    def work(self) -> int:
        return self._swept + (self._equations.work if self._equations else 0)

    def solve(self, values: Floats, accuracy: float, budget: float) -> None:
        """Solve for `values` in place, so that the cost from the start is good to about `accuracy`."""
        bellman, highest = self.bellman, float(values.max())
        if not self.by_equations:
            steps = 1 + 1 / bellman.problem.change_rate + self._delay_at_most(highest)
            tolerance = max(ITERATION_SHARE * accuracy / steps, ROUNDING * highest)
            limit = int(min(max(budget / (2 * bellman.size), FEWEST_SWEEPS), MOST_SWEEPS))
            self.by_equations = self._sweep_until(bellman.running, 0.0, values, tolerance, limit) == MOST_SWEEPS
        if self.by_equations:
            allowed = self.allowed_residuals(values, accuracy)
            self.iterate_policies(bellman.running, values, allowed, allowed)
            np.clip(values, 0.0, bellman.stopping, out=values)  # Nearly singular equations can give anything.

    def _sweep_until(self, running: Floats, floor: float, values: Floats, tolerance: float, limit: int) -> int:
        # Beliefs drift upwards in a herd, so going from the top down settles a whole herd in one sweep.
        # Going up first does the same for a long run of reassuring actions.
        bellman, order = self.bellman, np.concatenate([self.bellman.falling[::-1], self.bellman.falling])
        sweep = Sweep(bellman.chain, order, running, bellman.stopping, floor)
        memory = np.empty((2, min(HISTORY, limit) + 2, values.size))
        sweeps = _mix(sweep, values, values.reshape(-1), memory, tolerance, limit)
        self._swept += 2 * bellman.size * sweeps
        return sweeps

    def _delay_at_most(self, cost: float) -> float:
        price, longest = self.bellman.prices.delay, LONGEST_DELAY / self.bellman.problem.change_rate
        return min(cost / price, longest) if price else longest

    def allowed_residuals(self, values: Floats, accuracy: float) -> Floats:
        """Residuals that together cost a small share of `accuracy`, or that are lost in rounding.

        An episode's beliefs add up to its delay. So the many steps at low beliefs must each be far more accurate.
        """
        bellman, size = self.bellman, float(np.abs(values).max())
        per_belief = ITERATION_SHARE * accuracy / (1 + self._delay_at_most(size))
        return per_belief * (bellman.beliefs + bellman.problem.change_rate) + ROUNDING * size + NO_MASS

    def iterate_policies(self, running: Floats, values: Floats, allowed: Floats, tie: Floats) -> None:
        """Improve the policy and solve for its value in turn, until no action is better by more than `tie`."""
        paid, last = np.concatenate([running, self.bellman.stopping[None]]), None
        for _ in range(MOST_POLICIES):
            swept = values.copy()  # A sweep carries a change of policy along a whole herd.
            self._sweep_until(running, -math.inf, swept, 0.0, 1)
            costs = paid + self.equations.ahead(swept)
            choices = costs.argmin(axis=0)
            if last is not None:
                choices = np.where(chosen(costs, last) <= costs.min(axis=0) + tie, last, choices)
                if np.array_equal(choices, last):
                    return
            values[:] = self.equations.value_of(last := choices, paid, values, allowed)

    def visits(self, costs: Floats) -> Floats:
        """About how often an episode continues from each end of a cell. `costs` is a lookahead's, after `solve`."""
        bellman, goes_on = self.bellman, costs[:-1].min(axis=0) < costs[-1]
        if self.by_equations:
            return self.equations.visits() * goes_on
        chain, visits = one_way_each(bellman.chain, costs[:-1, :, 0].argmin(axis=0)), np.zeros(goes_on.shape)
        _count_visits(chain, bellman.falling, goes_on, bellman.start.copy(), visits)
        return visits


def policy_cost(bellman: Bellman, accuracy: float) -> float:
    """The cost of a policy that surely ends, on the cells as they are. It has no bound."""
    values = np.where(np.isinf(bellman.stopping), 0.0, bellman.stopping)
    Iteration(bellman).solve(values, accuracy, POLICY_BUDGET)
    return bellman.at_start(values)


@kernel
def _count_visits(chain: Chain, falling: Integers, goes_on: Flags, waiting: Floats, visits: Floats) -> None:
    """Push the mass in `waiting` along the links, from low beliefs to high ones, and add up where it continues."""
    for _ in range(VISIT_PASSES):
        for cell in falling[::-1]:
            for end in range(2):
                mass = waiting[cell, end]
                if mass > NO_MASS and goes_on[cell, end]:
                    stays = 0.0
                    for link in range(chain.first[cell], chain.first[cell + 1]):
                        stays += chance_of_staying(chain, link, cell, end)
                    mass /= max(1.0 - stays, LEAST_EXIT)
                    for link in range(chain.first[cell], chain.first[cell + 1]):
                        moved, position = mass * chain.chance[link, end], chain.position[link, end]
                        waiting[chain.target[link, end], 0] += moved * (1.0 - position)
                        waiting[chain.target[link, end], 1] += moved * position
                    visits[cell, end] += mass
                waiting[cell, end] = 0.0
