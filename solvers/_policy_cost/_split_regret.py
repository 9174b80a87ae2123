"""Where a policy's regret comes from.

Regret is the mean sum, over an episode, of what each action costs above the optimal value. Stops give the early regret.
Continuing in a wrong way where the optimum continues gives the nudge regret. The rest is late.
"""

from collections.abc import Sequence

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.model._nudge import STOP
from anticq_gym.solvers._pieces._bellman import Bellman
from anticq_gym.solvers._pieces._cells import EPSILON, Cells, split, split_every_bin
from anticq_gym.solvers._pieces._costs import Prices, stopping_cost
from anticq_gym.solvers._policy import Regions, stopping_from
from anticq_gym.solvers._policy_cost._cost_to_step_limit import LONG_LIMIT, MAX_STEPS, PolicyCost, Walk
from anticq_gym.solvers._search._first_cells import first_cells
from anticq_gym.solvers._search._iteration import policy_cost
from anticq_gym.solvers._solution import Solution

CELLS, PUBLIC_GAUSSIAN_CELLS, CELL_STEPS = 3000, 200, 1e8
"""How many cells are added to those of the policy's cost; fewer where each links to all; and the most that their
number times the steps may be. They trade the wait against the accuracy of the split."""
ODDS_MARGIN = 100
"""The even grid reaches this factor below the change rate, and above the odds at which the optimum surely stops."""
ACCURACY = 1e-7
"""The share of the cost, and of the episodes, that the split may leave out."""


def split_regret(
    solution: Solution, regions: Sequence[Regions], step_limit: int, score: PolicyCost
) -> tuple[float, float]:
    """About how much regret comes from stopping early, and how much from wrong nudges. `score` is the policy's."""
    problem, accuracy = solution.problem, ACCURACY * score.cost
    # Reaching the limit is early only by the false alarms that it makes.
    at_limit = problem.false_alarm_cost * min(score.truncation_rate, (1 - problem.change_rate) ** step_limit)
    endless = step_limit > LONG_LIMIT and at_limit <= max(accuracy, score.error)
    steps = min(step_limit, MAX_STEPS)
    if endless:  # No regret of these two kinds is left to come once a false alarm is this unlikely.
        sure = 1 - max(accuracy / max(problem.false_alarm_cost, 2 * accuracy), EPSILON)
        regions = [stopping_from(sure, in_bin) for in_bin in regions]
    added = PUBLIC_GAUSSIAN_CELLS if problem._reveals_signal and problem.signal_shift else CELLS
    cells = _cells_for(solution, score, added if endless else int(min(added, CELL_STEPS / steps)))
    bellman = Bellman(problem, cells, regions, Prices(0.0, 0.0, (0.0,) * len(problem._ways)))
    beliefs, bins = bellman.beliefs, bellman.cells.bin[:, None]
    early = stopping_cost(problem.false_alarm_cost, beliefs) - solution.value(beliefs, bins)
    wrong_way = _wrong_way(solution, bellman) if problem.nudges else np.zeros_like(early)
    if not endless:
        flow = Walk(bellman).forward(steps, ACCURACY)
        return float(np.vdot(flow.stops, early)), float(np.vdot(flow.visits, wrong_way))
    for_stops, for_steps = bellman.at(bellman.prices), bellman.at(bellman.prices)
    for_stops.stopping += early
    for_steps.running += wrong_way
    return policy_cost(for_stops, accuracy), policy_cost(for_steps, accuracy) if problem.nudges else 0.0


def _cells_for(solution: Solution, score: PolicyCost, added: int) -> Cells:
    """Cells on which episodes go where they really do, and on which the optimal value is about linear.

    The cells of the policy's cost have the jumps that its regions make, and the optimum's have the shape of its value.
    But each are wide where their own value is linear, and a belief in a wide cell is smeared over it. So half of the
    added cells are an even grid in the log-odds.
    """
    problem, optimum = solution.problem, solution._cells
    every = 1 + 2 * solution.pieces // added
    cells = split(score.cells or first_cells(problem), optimum.low[::every], optimum.bin[::every])
    surely_stops = max(problem.false_alarm_cost / problem.delay_cost, 1.0)
    odds = np.geomspace(problem.change_rate / ODDS_MARGIN, surely_stops * ODDS_MARGIN, added // (2 * problem.bins))
    return split_every_bin(cells, odds / (1 + odds))


def _wrong_way(solution: Solution, bellman: Bellman) -> Floats:
    """At each end of a cell where the optimum continues, what the policy's way costs above the best."""
    assert bellman.actions is not None
    costs = solution.q(bellman.beliefs, bellman.cells.bin[:, None])
    taken = costs[np.arange(len(costs)), :, bellman.actions]
    return (taken - costs.min(axis=-1)) * (costs.min(axis=-1) < costs[..., STOP])
