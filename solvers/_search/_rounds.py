"""Value iteration on the piecewise-linear value itself.

    V(p) = min( false_alarm_cost (1 - p),  delay_cost p + E[V(p')] )

Each round solves this at the ends of the cells, bounds the residual over every whole cell, and splits
the cells where it matters. It stops when the bounds on the cost are within the tolerance, or at a limit
on work. The bounds hold either way.
"""

from collections.abc import Callable

from anticq_gym.model._problem import Problem
from anticq_gym.solvers._pieces._approximation import Approximation
from anticq_gym.solvers._pieces._bellman import Stage
from anticq_gym.solvers._pieces._cells import RARE, Cells, carry_over, ends
from anticq_gym.solvers._pieces._refinement import refine
from anticq_gym.solvers._search._goal import Goal

MAX_PIECES = 200_000
WORK_PER_PIECE = 5000
MAX_ROUNDS = 80


def approximate(
    problem: Problem,
    cells: Cells,
    make_stage: Callable[[Problem, Cells], Stage],
    target: Goal,
    max_pieces: int,
) -> Approximation:
    values = problem.false_alarm_cost * (1 - ends(cells))
    budget = WORK_PER_PIECE * max_pieces
    work, care, estimate = float(budget), 1.0, 1e-3 * problem.false_alarm_cost
    goal, haste = target.width(estimate, 0), 8 if problem.change_rate <= RARE else 1  # Rare bounds cost more to close.
    for rounds_left in reversed(range(MAX_ROUNDS)):
        stage = make_stage(problem, cells)
        accuracy = max(goal, 1e-3 * estimate)
        work -= 40 * stage.size + stage.converge(stage.running, stage.stopping, values, accuracy, work / 4)
        current, tolerance = Approximation(stage, values), target.width(stage.at_start(values), haste * (budget - work))
        if current.errors.sum(axis=1).max() <= tolerance:
            return current
        weights, scores = current.priorities()
        estimate, room = scores.sum(), stage.room(max_pieces)
        hope = (
            0.7 if current.encloses else 0.27 if stage.rare else 1.0
        )  # About the estimate over the width it leads to.
        goal = care * hope * tolerance
        if work <= 0 or room <= len(values) // 10 or not rounds_left:
            break
        if estimate <= goal:
            work -= current.tighten(tolerance, work / 2)
            if (width := current.start_errors().sum()) <= target.width(stage.at_start(values), haste * (budget - work)):
                return current
            goal = estimate * min(max(0.8 * tolerance / width, 0.05), 0.5)
            care = goal / (hope * tolerance)
        if stage.rare:  # The error falls in step with the number of cells, so more than this are wasted.
            room = min(room, int(len(values) * max(min(1.4 * estimate / goal, 4) - 1, 0.3)) + 100)
        gains = stage.stopping - current.going
        finer = refine(stage.tables, cells, stage.chain, values, gains, weights, scores, goal, room)
        if len(finer.low) == len(values):
            break
        cells, values = finer, carry_over(cells, values, finer)
        del stage.chain, stage.equations  # The next chain is larger, and the two need not be held at once.
    # No more splitting: what is left to gain is in the iteration and in the bounds.
    stage.converge(stage.running, stage.stopping, values, min(tolerance, estimate), budget / 4)
    current = Approximation(stage, values)
    current.priorities()
    current.tighten(tolerance, max(work, budget / 3))
    return current
