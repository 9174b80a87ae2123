"""Solve the Bellman equation at the ends of the cells: by sweeps, or by policy iteration if the change is rare."""

import math

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import inline, kernel
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import ROUNDING
from anticq_gym.solvers._pieces._steps._transitions import Chain, one_way_each
from anticq_gym.solvers._search._equations import Equations
from anticq_gym.solvers._search._goal import is_rare
from anticq_gym.solvers._search._sweeps import LEAST_EXIT, chance_of_staying, sweep_until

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

    def solve(self, running: Floats, stopping: Floats, values: Floats, accuracy: float, budget: float) -> None:
        """Solve for `values` in place, at these costs, so that the cost from the start is good to about `accuracy`."""
        if not self.by_equations:
            bellman, highest = self.bellman, float(values.max())
            steps = 1 + 1 / bellman.problem.change_rate + self._delay_at_most(highest)
            tolerance = max(ITERATION_SHARE * accuracy / steps, ROUNDING * highest)
            limit = int(min(max(budget / (2 * bellman.size), FEWEST_SWEEPS), MOST_SWEEPS))
            sweeps = sweep_until(bellman, running, stopping, 0.0, values, tolerance, limit)
            self._swept, self.by_equations = self._swept + 2 * bellman.size * sweeps, sweeps == MOST_SWEEPS
        if self.by_equations:
            allowed = self.allowed_residuals(values, accuracy)
            self.iterate_policies(running, stopping, values, allowed, allowed)
            np.clip(values, 0.0, stopping, out=values)  # Nearly singular equations can give anything.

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

    def iterate_policies(self, running: Floats, stopping: Floats, values: Floats, allowed: Floats, tie: Floats) -> None:
        """Improve the policy and solve for its value in turn, until no action is better by more than `tie`."""
        paid, last = np.concatenate([running, stopping[None]]), None
        for _ in range(MOST_POLICIES):
            swept = values.copy()  # A sweep carries a change of policy along a whole herd.
            self._swept += (
                2 * self.bellman.size * sweep_until(self.bellman, running, stopping, -math.inf, swept, 0.0, 1)
            )
            costs = paid + self.equations.ahead(swept)
            choices = costs.argmin(axis=0)
            if last is not None:
                choices = np.where(chosen(costs, last) <= costs.min(axis=0) + tie, last, choices)
                if np.array_equal(choices, last):
                    return
            values[:] = self.value_of(last := choices, paid, values, allowed)

    def value_of(self, choices: Integers, paid: Floats, guess: Floats, allowed: Floats) -> Floats:
        """The value of taking these actions, by cell and end. `paid` is the cost of a step by action, cell and end."""
        self.equations.follow(choices)
        return self.equations.solve(chosen(paid, choices), guess, allowed)

    def visits(self, best: Integers) -> Floats:
        """About how often an episode continues from each end of a cell, after `solve` has found the `best` actions."""
        bellman, ways = self.bellman, len(self.bellman.running)
        if self.by_equations:
            return self.equations.visits() * (best < ways)
        chain = one_way_each(bellman.chain, best[:, 0] % ways)
        visits = np.zeros(best.shape)
        _count_visits(chain, bellman.falling, best < ways, bellman.start.copy(), visits)
        return visits


def policy_cost(bellman: Bellman, accuracy: float) -> float:
    """The cost of a policy that surely ends, on the cells as they are. It has no bound."""
    values = np.where(np.isinf(bellman.stopping), 0.0, bellman.stopping)
    Iteration(bellman).solve(bellman.running, bellman.stopping, values, accuracy, POLICY_BUDGET)
    return bellman.at_start(values)


def chosen(by_action: Floats, choices: Integers) -> Floats:
    """The entry of the chosen action, at each end of a cell."""
    return np.take_along_axis(by_action, choices[None], axis=0)[0]


@inline
def push(chain: Chain, link: int, end: int, mass: float, into: Floats) -> None:
    """Move `mass` along a link, sharing it between the two ends of the cell that it reaches."""
    mass *= chain.chance[link, end]
    target, position = chain.target[link, end], chain.position[link, end]
    into[target, 0] += mass * (1.0 - position)
    into[target, 1] += mass * position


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
                        push(chain, link, end, mass, waiting)
                    visits[cell, end] += mass
                waiting[cell, end] = 0.0
