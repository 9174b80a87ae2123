"""`list`, `solve`, `evaluate` and `paper`. What needs an extra is imported only when it is used."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._extras import require
from anticq_gym._support._users_modules import find_object
from anticq_gym.baselines._names import playing
from anticq_gym.cli._output import print_json, print_regions, print_stopping_sets, print_table
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.envs._finding._tier_of import tier_of
from anticq_gym.envs._setup import Setup
from anticq_gym.model._nudge import FIRST_NUDGE
from anticq_gym.solvers import Evaluation, evaluate, optimal_policy, solve
from anticq_gym.solvers._solve import optima
from anticq_gym.tasks._tiers import SHORT_NAMES, env_id_of

_LIST_COLUMNS = {
    **dict.fromkeys(["task", "id", "tier", "agent", "signals"], ""),
    **dict.fromkeys(["bins", "nudges", "change_rate", "delay_cost", "false_alarm_cost"], "g"),
}
_LIST_NOTES = """
A Memory task shows only the last event. On its -v1 ID the rewards do not show the belief either; on its -v0 ID they do.
A family, such as Crowd1, has another change rate and false-alarm cost in each problem."""
NOTABLE_TRUNCATION = 1e-6


def run_list(arguments: Namespace) -> None:
    rows = [_describe(name) for name in SHORT_NAMES]
    if arguments.json:
        print_json(rows)
    else:
        print_table(rows, _LIST_COLUMNS)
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
        "signals": "Gaussian" if problem.signal_matrix is None else str(len(problem.signal_matrix[0])),
        "bins": problem.bins,
        "nudges": len(problem.nudges),
        "change_rate": None if setup.family else problem.change_rate,
        "delay_cost": problem.delay_cost,
        "false_alarm_cost": None if setup.family else problem.false_alarm_cost,
    }


def run_solve(arguments: Namespace) -> None:
    name, setup = find_task(arguments.task, dict(arguments.param))
    if setup.family:
        return _solve_family(name, _scored(setup, arguments), arguments)
    solution = solve(
        setup.problem,
        tolerance=arguments.tolerance,
        method=arguments.method,
        grid_points=arguments.grid_points,
    )
    sets, regions = solution.policy.intervals, solution.policy.regions
    if arguments.json:
        figures = {key: getattr(solution, key) for key in ("cost", "bounds", "certified", "converged", "pieces")}
        return print_json({"task": name, **figures, "stopping_sets": sets, "regions": regions})
    print(f"task              {name}")
    _print_optimum(solution.cost, solution.bounds, solution.certified)
    if setup.problem.nudges:
        print_regions(regions[0], setup.problem)
    else:
        print_stopping_sets(sets)


def _scored(setup: Setup, arguments: Namespace) -> Setup:
    """A family is solved and scored on its test split, unless the user has chosen one."""
    return setup if not setup.family or "split" in dict(arguments.param) else setup.replace(split="test")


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


def _find_policy(name: str, setup: Setup, normalizer: str | None) -> Any:
    """`name` is a saved policy's file, `module:name`, "optimal" or a baseline."""
    if Path(f"{name}.zip").is_file():  # Stable-Baselines3 lets its users leave the suffix out.
        name += ".zip"
    is_path = Path(name).is_file() or (":" not in name and len(Path(name).parts) > 1)
    if is_path or name.lower().endswith((".zip", ".policy")):
        require("train")
        from anticq_gym.training import load_policy

        return load_policy(name, normalizer=normalizer)
    if normalizer is not None:
        raise ValueError("--normalizer goes with a saved model")
    if ":" in name:
        return find_object(name)
    baselines = playing(setup.memory, setup.action_count > FIRST_NUDGE)
    if _checks.choice("policy for this task", name, [*baselines, "optimal"]) == "optimal":
        return optimal_policy(DetectionEnv(**setup.keywords()))
    return baselines[name](setup.task)


def run_evaluate(arguments: Namespace) -> None:
    name, setup = find_task(arguments.task, dict(arguments.param))
    policy = _find_policy(arguments.policy, setup, arguments.normalizer)
    env = DetectionEnv(**_scored(setup, arguments).keywords())
    try:
        result = evaluate(
            policy,
            env,
            episodes=arguments.episodes,
            seed=arguments.seed,
            deterministic=not arguments.stochastic,
        )
    except Exception as error:
        is_users_code = ":" in arguments.policy or Path(arguments.policy).is_file()
        if isinstance(error, ValueError) or not is_users_code:
            raise
        raise ValueError(f"the policy {arguments.policy} raised {error!r}") from error
    if arguments.json:
        return print_json({"task": name, "policy": arguments.policy, **dataclasses.asdict(result)})
    print(f"task              {name}")
    _print_evaluation(result, setup)


def _print_evaluation(result: Evaluation, setup: Setup) -> None:
    has_nudges, kind_of_error = setup.action_count > FIRST_NUDGE, "a bound" if result.exact else "95% confidence"
    print(f"cost              {result.cost:.6f} ± {result.error:.1e} ({kind_of_error})")
    print(f"regret            {result.regret:z.6f} ({result.relative_regret:z.3%} of the optimum)")
    if result.regret > result.error:
        parts = f"{result.early_regret:.4f} from stopping early, {result.late_regret:z.4f} late"
        if has_nudges:
            parts += f", {result.nudge_regret:z.4f} from wrong or missed nudges"
        print(f"  of which        {parts}")
    if result.problem_regrets:
        least, middle, most, worst = np.nanpercentile(result.problem_regrets, [0, 50, 90, 100])
        print(f"  by problem      best {least:z.2%}, median {middle:z.2%}, 90% within {most:z.2%}, worst {worst:z.2%}")
    print(f"mean delay        {result.delay:.4f} ± {result.delay_error:.1e}")
    print(f"false-alarm rate  {100 * result.false_alarm_rate:.4g}% ± {100 * result.false_alarm_error:.1g}%")
    if has_nudges:
        print(f"paid for nudges   {result.nudge_cost:.4f}")
    if result.truncation_rate > NOTABLE_TRUNCATION:
        print(f"truncated         {result.truncation_rate:.2%} of episodes, at step {setup.step_limit:,}")
    if has_nudges and result.regions:
        print_regions(result.regions[0], setup.problem)
    else:
        print_stopping_sets(result.stopping_sets or [])


def run_paper(arguments: Namespace) -> None:
    require("plot")
    from anticq_gym.cli._paper_claims import check_claims, write_claims
    from anticq_gym.cli._paper_figures import write_figures

    out = Path(arguments.out)
    out.mkdir(parents=True, exist_ok=True)
    claims = check_claims()
    files = [*write_figures(out), write_claims(claims, out)]
    if arguments.json:
        return print_json({"claims": claims, "files": [str(path) for path in files]})
    for claim in claims:
        print(f"{'agrees ' if claim['agrees'] else 'DIFFERS'}  paper: {claim['claim']}")
        print(f"         here:  {claim['result']}")
    print("\n" + "\n".join(map(str, files)))
