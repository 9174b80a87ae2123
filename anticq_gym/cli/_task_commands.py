"""`list` and `solve`. They are a newcomer's first commands, so this module imports only what they need."""

from argparse import Namespace
from typing import Any

import numpy as np

from anticq_gym.cli._output import print_json, print_regions, print_stopping_sets, print_table
from anticq_gym.envs._finding._find_task import find_task, tier_of
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._mixture._bounds import MixtureSolution
from anticq_gym.solvers._solve import optima, solve
from anticq_gym.tasks._registry import SHORT_NAMES, env_id_of

_LIST_COLUMNS = {
    **dict.fromkeys(["task", "id", "tier", "agent", "anticipates", "signals"], ""),
    **dict.fromkeys(["bins", "nudges", "streams", "change_rate", "delay_cost", "false_alarm_cost"], "g"),
}


def run_list(arguments: Namespace) -> None:
    rows = [_describe(name) for name in SHORT_NAMES]
    if arguments.json:
        print_json(rows)
    else:
        print_table([row | {"anticipates": "yes" if row["anticipates"] else ""} for row in rows], _LIST_COLUMNS)


def _describe(name: str) -> dict[str, Any]:
    setup = find_task(name)[1]
    problem, varies = setup.replace(num_problems=1).pool.problems[0], setup.family and not setup.mixture
    return {
        "task": name,
        "id": env_id_of(name),
        "tier": tier_of(setup),
        "observation": setup.observation,
        "reward": setup.reward,
        "agent": problem._to_dict()["agent"]["kind"],
        "anticipates": (setup.mixture or problem)._anticipates,
        "signals": "Gaussian" if problem.signal_matrix is None else str(len(problem.signal_matrix[0])),
        "bins": problem.bins,
        "nudges": len(problem.nudges),
        "streams": setup.streams,
        "change_rate": None if varies else problem.change_rate,
        "delay_cost": problem.delay_cost,
        "false_alarm_cost": None if varies else problem.false_alarm_cost,
    }


def scored_task(arguments: Namespace) -> tuple[str, Setup]:
    """A family is solved and scored on its test split, unless the user has chosen one."""
    changes = dict(arguments.param)
    name, setup = find_task(arguments.task, changes)
    return name, setup if not setup.family or "split" in changes else setup.replace(split="test")


def _print_mixture(name: str, solution: MixtureSolution, as_json: bool) -> None:
    if as_json:
        figures = {key: getattr(solution, key) for key in ("cost", "bounds", "told", "certified", "converged")}
        return print_json({"task": name, **figures})
    low, high = solution.bounds
    print(f"task              {name}, a mixture of {len(solution.problem.kinds)} kinds")
    print(f"optimal cost      {solution.cost:.4f}, or {solution.told:.4f} for one who is told the kind")
    print(f"bounds            [{low:.4f}, {high:.4f}], {high - low:.1e} wide")
    print("certified         no: the bounds are sampled, and allow for three standard errors")


def run_solve(arguments: Namespace) -> None:
    """A family's figures are means over its problems."""
    name, setup = scored_task(arguments)
    options = {"tolerance": arguments.tolerance, "method": arguments.method, "grid_points": arguments.grid_points}
    if setup.mixture:
        return _print_mixture(name, solve(setup.mixture, **options), arguments.json)
    is_rough = setup.family and arguments.tolerance is None and arguments.method == "exact"
    solutions = optima(setup.pool) if is_rough else [solve(problem, **options) for problem in setup.pool.problems]
    costs, (low, high) = [each.cost for each in solutions], np.mean([each.bounds for each in solutions], axis=0)
    cost, policy = np.mean(costs), solutions[0].policy
    total = setup.streams * cost  # No stream's action changes another's law.
    figures = {"task": name, "cost": cost, "bounds": [low, high]}
    figures |= {key: all(getattr(each, key) for each in solutions) for key in ("certified", "converged")}
    if arguments.json and setup.family:
        return print_json(figures | {"split": setup.split, "costs": costs})
    if arguments.json:
        figures |= {"pieces": solutions[0].pieces, "streams": setup.streams, "total_cost": total}
        return print_json(figures | {"stopping_sets": policy.intervals, "regions": policy.regions})
    print(f"task              {name}{f': one of its {setup.streams} streams' if setup.streams > 1 else ''}")
    print(f"optimal cost      {cost:.10g}{', the mean over its problems' if setup.family else ''}")
    print(f"bounds            [{low:.14g}, {high:.14g}], {high - low:.1e} wide")
    print(f"certified         {'yes' if figures['certified'] else 'no: the bounds are only an estimate'}")
    if setup.family:
        print(f"by problem        from {min(costs):.4f} to {max(costs):.4f}, for {len(costs)} {setup.split} problems")
    elif setup.problem.nudges:
        print_regions(policy.regions, setup.problem)
    else:
        print_stopping_sets(policy.intervals)
    if setup.streams > 1:
        print(f"total cost        {total:.10g}, for all {setup.streams} streams")
