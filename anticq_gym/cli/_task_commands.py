"""`list` and `solve`. They are a newcomer's first commands, so this module imports only what they need."""

from argparse import Namespace
from typing import Any

import numpy as np

from anticq_gym.cli._output import print_json, print_regions, print_stopping_sets, print_table
from anticq_gym.envs._finding._find_task import find_task, tier_of
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._solve import optima, solve
from anticq_gym.tasks._registry import SHORT_NAMES, env_id_of

_LIST_COLUMNS = {
    **dict.fromkeys(["task", "id", "tier", "agent", "anticipates", "signals"], ""),
    **dict.fromkeys(["bins", "nudges", "streams", "change_rate", "delay_cost", "false_alarm_cost"], "g"),
}
_LIST_NOTES = """
A Memory task shows only the last event, and its rewards do not show the belief either.
A family, such as Crowd1, has another change rate and false-alarm cost in each problem.
Where agents anticipate, how they feel about what lies ahead weighs on what they do today."""


def run_list(arguments: Namespace) -> None:
    rows = [_describe(name) for name in SHORT_NAMES]
    if arguments.json:
        print_json(rows)
    else:
        print_table([row | {"anticipates": "yes" if row["anticipates"] else ""} for row in rows], _LIST_COLUMNS)
        print(_LIST_NOTES)


def _describe(name: str) -> dict[str, Any]:
    setup = find_task(name)[1]
    problem = setup.replace(num_problems=1).pool.problems[0]
    return {
        "task": name,
        "id": env_id_of(name),
        "tier": tier_of(setup),
        "observation": setup.observation,
        "reward": setup.reward,
        "agent": problem._to_dict()["agent"]["kind"],
        "anticipates": problem._anticipates,
        "signals": "Gaussian" if problem.signal_matrix is None else str(len(problem.signal_matrix[0])),
        "bins": problem.bins,
        "nudges": len(problem.nudges),
        "streams": setup.streams,
        "change_rate": None if setup.family else problem.change_rate,
        "delay_cost": problem.delay_cost,
        "false_alarm_cost": None if setup.family else problem.false_alarm_cost,
    }


def scored_task(arguments: Namespace) -> tuple[str, Setup]:
    """A family is solved and scored on its test split, unless the user has chosen one."""
    changes = dict(arguments.param)
    name, setup = find_task(arguments.task, changes)
    return name, setup if not setup.family or "split" in changes else setup.replace(split="test")


def run_solve(arguments: Namespace) -> None:
    name, setup = scored_task(arguments)
    if setup.family:
        return _solve_family(name, setup, arguments)
    solution = solve(
        setup.problem,
        tolerance=arguments.tolerance,
        method=arguments.method,
        grid_points=arguments.grid_points,
    )
    sets, regions = solution.policy.intervals, solution.policy.regions
    total = setup.streams * solution.cost  # No stream's action changes another's law.
    if arguments.json:
        figures = {key: getattr(solution, key) for key in ("cost", "bounds", "certified", "converged", "pieces")}
        figures |= {"streams": setup.streams, "total_cost": total}
        return print_json({"task": name, **figures, "stopping_sets": sets, "regions": regions})
    print(f"task              {name}{f': one of its {setup.streams} streams' if setup.streams > 1 else ''}")
    _print_optimum(solution.cost, solution.bounds, solution.certified)
    if setup.problem.nudges:
        print_regions(regions, setup.problem)
    else:
        print_stopping_sets(sets)
    if setup.streams > 1:
        print(f"total cost        {total:.10g}, for all {setup.streams} streams")


def _solve_family(name: str, setup: Setup, arguments: Namespace) -> None:
    options = {"tolerance": arguments.tolerance, "method": arguments.method, "grid_points": arguments.grid_points}
    usual = arguments.tolerance is None and arguments.method == "exact"
    solutions = optima(setup.pool) if usual else [solve(problem, **options) for problem in setup.pool.problems]
    costs, bounds = [each.cost for each in solutions], np.mean([each.bounds for each in solutions], axis=0).tolist()
    checks = {key: all(getattr(each, key) for each in solutions) for key in ("certified", "converged")}
    if arguments.json:
        return print_json(
            {"task": name, "split": setup.split, "cost": np.mean(costs), "bounds": bounds, **checks, "costs": costs}
        )
    print(f"task              {name}: the mean over its {len(costs):,} {setup.split} problems")
    _print_optimum(float(np.mean(costs)), bounds, checks["certified"])
    print(f"by problem        from {min(costs):.4f} to {max(costs):.4f}")


def _print_optimum(cost: float, bounds: Any, certified: bool) -> None:
    print(f"optimal cost      {cost:.10g}")
    print(f"bounds            [{bounds[0]:.14g}, {bounds[1]:.14g}], {bounds[1] - bounds[0]:.1e} wide")
    print(f"certified         {'yes' if certified else 'no: the bounds are only an estimate'}")
