"""The width of the bounds, and the time, when one step in a million brings the change."""

import time

from solver_speed import Table

from anticq_gym.solvers import evaluate, solve
from anticq_gym.tasks._table import BASIC, as_problem

WEAK = {"signal_matrix": [[0.45, 0.55], [0.55, 0.45]]}
CASES = [
    *((task, task, {}) for task in BASIC),
    *((f"{task}, accuracy .55", task, WEAK) for task in ("Classical", "Ratings", "Accommodation", "TeamAwareness")),
    *((f"{task}, shift .25", task, {"signal_shift": 0.25}) for task in ("Classical", "MarketShock")),
]


def rare_changes() -> Table:
    table = [
        ["ρ = 1e-6, f = 1e6", "optimal cost", "width of the bounds", "`solve`", "`error` of `evaluate`", "`evaluate`"]
    ]
    for task in ("Ratings", "Accommodation", "MarketShock"):  # Compile first.
        problem = as_problem(task).replace(change_rate=2e-3)
        evaluate(solve(problem).policy, problem)
    for name, task, changes in CASES:
        problem = as_problem(task).replace(change_rate=1e-6, delay_cost=1, false_alarm_cost=1e6, **changes)
        began, solution, solved = time.perf_counter(), solve(problem), time.perf_counter()
        result, scored = evaluate(solution.policy, problem), time.perf_counter()
        width, error = (each / solution.cost for each in (solution.bounds[1] - solution.bounds[0], result.error))
        times = f"{solved - began:.2f} s", f"{scored - solved:.2f} s"
        table.append([name, f"{solution.cost:,.2f}", f"{width:.1e}", times[0], f"{error:.1e}", times[1]])
    return table
