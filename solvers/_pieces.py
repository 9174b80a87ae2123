"""Value iteration on the piecewise-linear value itself.

    V(p) = min( false_alarm_cost (1 - p),  delay_cost p + E[V(p')] )

Each round solves this at the ends of the cells, bounds the residual over every whole cell, and splits
the cells where it matters. It stops when the bounds on the cost are within the tolerance, or at a limit
on work. The bounds hold either way.
"""

from dataclasses import dataclass

import numpy as np

from anticq_gym.model._checks import Floats
from anticq_gym.model._problem import Problem
from anticq_gym.model._tables import Tables, tables_of
from anticq_gym.solvers._bounds import ABOVE, BELOW, EPSILON, back_up_all, residuals, tighten, uniform_errors
from anticq_gym.solvers._chain import Chain, build_chain
from anticq_gym.solvers._iterate import converge, count_visits
from anticq_gym.solvers._partition import Cells, carry_over, ends, first_cells, start_weights
from anticq_gym.solvers._refine import refine, weights_of
from anticq_gym.solvers._solution import Solution

MAX_PIECES = 200_000
LINKS_PER_PIECE = 12
WORK_PER_PIECE = 5000
"""Work is counted in links visited, not in seconds, so that a result does not depend on the machine."""
MAX_ROUNDS = 80


@dataclass
class Stage:
    """A partition with its chain and its one-step costs."""

    problem: Problem
    cells: Cells

    def __post_init__(self) -> None:
        self.tables: Tables = tables_of(self.problem)
        self.chain: Chain = build_chain(self.tables, self.cells, self.cells)
        beliefs = ends(self.cells)
        self.running = self.problem.delay_cost * beliefs
        self.stopping = self.problem.false_alarm_cost * (1 - beliefs)
        self.order = np.argsort(-self.cells.low, kind="stable")
        self.start = start_weights(self.problem, self.cells)
        self.size = int(self.chain.first[-1]) + 4 * len(beliefs)
        """The work of one sweep."""

    def room(self, max_pieces: int) -> int:
        """How many cells may be added."""
        count, tables = len(self.order), self.tables
        growth = LINKS_PER_PIECE * max_pieces / self.size
        if tables.shift and tables.reveals_signal:  # Every cell links to every other.
            growth **= 0.5
        _, segments, seconds, *_ = tables.rewards.shape
        contests = segments * seconds**2 * tables.signal_matrix.shape[1]
        return int(min(max_pieces, count * growth, 200 * max_pieces / (contests + 1))) - count

    def converge(self, floor: Floats, ceiling: Floats, values: Floats, accuracy: float, work: float) -> int:
        """Solve for `values` in place, so that the cost is good to about `accuracy`. Return the work done."""
        problem = self.problem
        steps = 1 + 1 / problem.change_rate + values.max() / problem.delay_cost
        tolerance = max(0.02 * accuracy / steps, 4 * EPSILON * problem.false_alarm_cost)
        sweeps = int(np.clip(work / self.size, 20, 5000))
        sweeps = converge(self.chain, self.order, self.running, floor, ceiling, values, tolerance, sweeps)
        np.clip(values, floor, ceiling, out=values)
        return sweeps * self.size


def solve_pieces(problem: Problem, tolerance: float, max_pieces: int) -> Solution:
    cells = first_cells(problem, max_pieces // (10 * problem.bins))
    values = problem.false_alarm_cost * (1 - ends(cells))
    work, goal, estimate = float(WORK_PER_PIECE * max_pieces), tolerance, 1e-3 * problem.false_alarm_cost
    for round in range(MAX_ROUNDS):
        stage = Stage(problem, cells)
        chain, running, stopping = stage.chain, stage.running, stage.stopping
        floor = np.minimum(running, stopping)
        work -= 40 * stage.size + stage.converge(floor, stopping, values, max(goal, 1e-3 * estimate), work / 4)
        going, slack, residual = np.empty_like(values), np.empty_like(values), np.empty_like(values)
        back_up_all(cells, chain, running, values, values.max(), going, slack)
        residuals(values, running, stopping, going, slack, residual)
        errors = uniform_errors(problem, values, residual)
        if errors.sum(axis=1).max() <= tolerance:
            break
        gains, visits = stopping - going, np.zeros_like(values)
        goes_on = (gains > 0).astype(float)
        count_visits(chain, stage.order, goes_on, stage.start.copy(), 15, visits)
        weights = weights_of(chain, visits * goes_on, stage.start) * (gains + slack[:, :1] > 0).any(axis=1)
        scores = weights * residual.sum(axis=1)
        estimate, room = scores.sum(), stage.room(max_pieces)
        finer = cells
        if work > 0 and room > len(values) // 10 and round < MAX_ROUNDS - 1:
            if estimate <= goal:
                work -= _tighten(stage, values, going, slack, errors, tolerance, work / 2)
                width = _width(stage, errors)
                if width <= tolerance:
                    break
                goal = estimate * min(max(0.8 * tolerance / width, 0.05), 0.5)
            finer = refine(stage.tables, cells, chain, values, gains, weights, scores, goal, room)
        if len(finer.low) == len(values):
            _tighten(stage, values, going, slack, errors, tolerance, max(work, WORK_PER_PIECE * max_pieces / 3))
            break
        cells, values = finer, carry_over(cells, values, finer)
        del stage, chain  # The next chain is larger, and the two need not be held at once.
    return _solution(stage, values, going, errors, tolerance)


def _width(stage: Stage, errors: Floats) -> float:
    return float(stage.start.sum(axis=1) @ errors.sum(axis=1))


def _tighten(
    stage: Stage, values: Floats, going: Floats, slack: Floats, errors: Floats, tolerance: float, work: float
) -> int:
    """Shrink `errors` until they meet the tolerance or stop shrinking. Return the work done."""
    done, sweeps, width = 0, 10, _width(stage, errors)
    while width > tolerance and done < work:
        tighten(stage.chain, stage.order, values, stage.running, stage.stopping, going, slack, sweeps, errors)
        done += 2 * sweeps * stage.size
        last, width = width, _width(stage, errors)
        if sweeps > 20 and width >= last * (1 - min(0.02 * sweeps * stage.problem.change_rate, 0.01)):
            break
        sweeps = int(min(sweeps * 1.2, 1000))
    return done


def _solution(stage: Stage, values: Floats, going: Floats, errors: Floats, tolerance: float) -> Solution:
    weights = stage.start.sum(axis=1)
    cost, most = float((stage.start * values).sum()), float((stage.start * stage.stopping).sum())
    rounding = 4 * EPSILON * cost
    lower = max(cost - float(weights @ errors[:, BELOW]) - rounding, 0.0)
    upper = min(cost + float(weights @ errors[:, ABOVE]), most) + rounding
    converged = upper - lower <= tolerance + 2 * rounding
    return Solution(stage.problem, cost, (lower, upper), True, converged, stage.cells, values, going)
