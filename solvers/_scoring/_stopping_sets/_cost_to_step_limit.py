"""The cost of a given stopping set step by step up to the step limit.

A forward pass carries the distribution of the belief. A backward pass carries the value, and with it
the error bounds of `_bounds`. Cells are split as in the solver until the bound meets the tolerance.
"""

from collections.abc import Sequence

import numpy as np

from anticq_gym._support._checks import Flags, Floats
from anticq_gym._support._jit import allocating
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._pieces._bellman import LINKS_PER_PIECE, Stage
from anticq_gym.solvers._pieces._bounds import ABOVE, BELOW, back_up, inherited, largest_of
from anticq_gym.solvers._pieces._cells import Cells, continuing, cut_at, first_cells
from anticq_gym.solvers._pieces._iteration import push
from anticq_gym.solvers._pieces._refinement import refine, weights_of
from anticq_gym.solvers._pieces._steps._transitions import Chain, expected
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._scoring._evaluation import Score
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._search._rounds import MAX_ROUNDS

MAX_WORK = 2e8
"""Links times steps in one pass."""
MAX_STEPS = 2_000_000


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
                elif mass > 1e-100:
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
    steepest: float,
    errors: Floats,
) -> tuple[Floats, Floats]:
    """`errors` holds for the last step; no error can exceed `worst`."""
    later, values, later_errors = stopping.copy(), stopping.copy(), errors.copy()
    for _ in range(steps):
        later, values, later_errors, errors = values, later, errors, later_errors
        top, largest = largest_of(later), largest_of(later_errors)
        for cell in range(len(values)):
            if goes_on[cell]:
                low, high, below, above = back_up(cells, chain, later, top, steepest, cell)
                carried = inherited(chain, later_errors, largest, cell)
                values[cell, 0], values[cell, 1] = running[cell, 0] + low, running[cell, 1] + high
                errors[cell, BELOW] = min(below + carried[BELOW], worst)
                errors[cell, ABOVE] = min(above + carried[ABOVE], worst)
    return values, errors


def _flow(stage: Stage, goes_on: Flags, step_limit: int, negligible: float) -> tuple[Score, Floats, int]:
    """Return the performance, with no bound yet; the visits to each end of a cell; and the steps that matter."""
    visits, stops, beliefs = np.zeros_like(stage.start), np.zeros_like(stage.start), stage.beliefs
    left, steps = _forward(stage.chain, goes_on, stage.start, step_limit, negligible, visits, stops)
    delay, alarms = float((visits * beliefs).sum()), float(((stops + left) * (1 - beliefs)).sum())
    cost = stage.problem.delay_cost * delay + stage.problem.false_alarm_cost * alarms
    truncated = float(left.sum()) if steps == step_limit else 0.0
    return Score(cost, delay, alarms, truncated, np.inf), visits, steps


def stopping_places(stage: Stage, sets: Sequence[Intervals], step_limit: int) -> Floats:
    """The chance that an episode ends at each end of a cell."""
    visits, stops = np.zeros_like(stage.start), np.zeros_like(stage.start)
    return _forward(stage.chain, continuing(stage.cells, sets), stage.start, step_limit, 1e-7, visits, stops)[0] + stops


def evaluate_to_limit(problem: Problem, sets: Sequence[Intervals], step_limit: int, target: Goal) -> Score:
    tolerance = max(target.width(problem.delay_cost, 0), 0 if target.fixed else 1e-7 * problem.delay_cost)
    horizon = min(step_limit, MAX_STEPS)
    worst = problem.delay_cost * step_limit + problem.false_alarm_cost
    negligible = 1e-3 * tolerance / (problem.delay_cost * horizon + problem.false_alarm_cost)
    cells, care, spent = cut_at(first_cells(problem, 1000), sets), 1.0, 0.0
    for round in range(MAX_ROUNDS):
        stage, goes_on = Stage(problem, cells), continuing(cells, sets)
        affordable = min(horizon, max(int(10 * MAX_WORK / stage.size), 1000))
        performance, visits, steps = _flow(stage, goes_on, affordable, negligible)
        tolerance = target.width(performance.cost, 3 * spent)
        goal = care * tolerance
        values = _backward(stage.chain, goes_on, stage.running, stage.stopping, steps)
        _, slack = stage.back_up(values)
        weights = weights_of(stage.chain, visits, stage.start) * goes_on
        scores = weights * slack.max(axis=1)
        room, spent = (
            stage.room(int(MAX_WORK / max(steps, 200) / LINKS_PER_PIECE)),
            spent + steps * stage.size,
        )
        last = room <= len(values) // 10 or spent > 4 * MAX_WORK or round == MAX_ROUNDS - 1
        if not last and scores.sum() <= goal:
            bounded = _with_bound(stage, goes_on, performance, min(2 * steps + 100, affordable), step_limit, worst)
            if bounded.error <= tolerance:
                return bounded
            goal, spent = (
                scores.sum() * min(max(0.7 * tolerance / bounded.error, 0.05), 0.5),
                spent + 2 * steps * stage.size,
            )
            care = goal / tolerance
        finer = (
            cells
            if last
            else refine(stage.tables, cells, stage.chain, values, np.ones_like(values), weights, scores, goal, room)
        )
        if len(finer.low) == len(values):
            break
        cells = finer
    return _with_bound(stage, goes_on, performance, min(2 * steps + 100, affordable), step_limit, worst)


def _with_bound(stage: Stage, goes_on: Flags, performance: Score, steps: int, step_limit: int, worst: float) -> Score:
    # Where the passes end before the episodes must, what follows can cost anything from 0 to `worst`.
    errors = np.outer(goes_on, [stage.problem.false_alarm_cost, worst]) * (steps < step_limit)
    values, errors = _backward_with_errors(
        stage.cells,
        stage.chain,
        goes_on,
        stage.running,
        stage.stopping,
        steps,
        worst,
        stage.problem.false_alarm_cost,
        errors,
    )
    below, above = stage.start.sum(axis=1) @ errors
    offset = stage.at_start(values) - performance.cost
    return performance._replace(error=float(max(below - offset, above + offset)))
