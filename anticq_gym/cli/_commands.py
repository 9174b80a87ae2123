"""What each command does. Imports wait until they are needed, so that `solve` needs no extra."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._lookup import find_object, find_task, tier_of
from anticq_gym._support import _checks
from anticq_gym._support._extras import require
from anticq_gym.baselines._names import playing
from anticq_gym.cli._output import print_json, print_stopping_sets, print_table
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers import Evaluation, evaluate, optimal_policy, solve
from anticq_gym.solvers._solve import optima
from anticq_gym.tasks._tiers import SHORT_NAMES, env_id_of

_RESULT_COLUMNS = {
    "task": "",
    "method": "",
    "seeds": "d",
    "cost": ".4f",
    "error": ".0e",
    "regret": "z.4f",
    "relative_regret": "z.2%",
    "score": "z.3f",
    "delay": ".3f",
    "false_alarm_rate": ".1%",
}


def run_list(arguments: Namespace) -> None:
    rows = []
    for name in SHORT_NAMES:
        setup = find_task(name)[1]
        problem = setup.replace(num_problems=1).pool.problems[0]
        numbers = {key: getattr(problem, key) for key in ("bins", "change_rate", "delay_cost", "false_alarm_cost")}
        rows.append(
            {
                "task": name,
                "id": env_id_of(name),
                "tier": tier_of(setup),
                "observation": setup.observation,
                "agent": problem._to_dict()["agent"]["kind"],
                "signals": "Gaussian" if problem.signal_matrix is None else str(len(problem.signal_matrix[0])),
                **numbers,
                **dict.fromkeys(["change_rate", "false_alarm_cost"] if setup.family else []),
            }
        )
    if arguments.json:
        return print_json(rows)
    columns = {"task": "", "id": "", "tier": "", "agent": "", "signals": "", "bins": "d"}
    print_table(rows, {**columns, "change_rate": "g", "delay_cost": "g", "false_alarm_cost": "g"})
    print("\nA family, such as Crowd1, has another change rate and false-alarm cost in each problem.")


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
    sets = solution.policy.intervals
    if arguments.json:
        fields = ("cost", "bounds", "certified", "converged", "pieces")
        return print_json({"task": name, **{key: getattr(solution, key) for key in fields}, "stopping_sets": sets})
    print(f"task              {name}")
    _print_optimum(solution.cost, solution.bounds, solution.certified)
    print_stopping_sets(sets)


def _scored(setup: Setup, arguments: Namespace) -> Setup:
    return setup if "split" in dict(arguments.param) else setup.replace(split=setup.split and "test")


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


def _policy(reference: str, setup: Setup, normalizer: str | None) -> Any:
    if (
        reference.lower().endswith((".zip", ".policy"))
        or Path(f"{reference}.zip").is_file()
        or Path(reference).is_file()
    ):
        require("train")
        from anticq_gym.training import load_policy

        return load_policy(
            f"{reference}.zip" if Path(f"{reference}.zip").is_file() else reference, normalizer=normalizer
        )
    if normalizer is not None:
        raise ValueError("--normalizer goes with a saved model")
    if ":" in reference:
        return find_object(reference)
    makers = playing(setup.memory) | {"optimal": lambda task: optimal_policy(DetectionEnv(**setup.keywords()))}
    return makers[_checks.choice("policy for this task", reference, makers)](setup.task)


def run_evaluate(arguments: Namespace) -> None:
    name, setup = find_task(arguments.task, dict(arguments.param))
    policy, env = (
        _policy(arguments.policy, setup, arguments.normalizer),
        DetectionEnv(**_scored(setup, arguments).keywords()),
    )
    try:
        result = evaluate(
            policy,
            env,
            episodes=arguments.episodes,
            seed=arguments.seed,
            deterministic=not arguments.stochastic,
        )
    except Exception as error:
        if isinstance(error, ValueError) or ":" not in arguments.policy:
            raise
        raise ValueError(f"the policy {arguments.policy} raised {error!r}") from error
    if arguments.json:
        return print_json({"task": name, "policy": arguments.policy, **dataclasses.asdict(result)})
    print(f"task              {name}")
    _print_evaluation(result, setup)


def _print_evaluation(result: Evaluation, setup: Setup) -> None:
    print(
        f"cost              {result.cost:.6f} ± {result.error:.1e} ({'a bound' if result.exact else '95% confidence'})"
    )
    print(f"regret            {result.regret:z.6f} ({result.relative_regret:z.3%} of the optimum)")
    if result.regret > result.error:
        print(f"  of which        {result.early_regret:.4f} from stopping early, {result.late_regret:z.4f} late")
    if result.problem_regrets:
        least, middle, most, worst = np.nanpercentile(result.problem_regrets, [0, 50, 90, 100])
        print(f"  by problem      best {least:z.2%}, median {middle:z.2%}, 90% within {most:z.2%}, worst {worst:z.2%}")
    print(f"mean delay        {result.delay:.4f} ± {result.delay_error:.1e}")
    print(f"false-alarm rate  {100 * result.false_alarm_rate:.4g}% ± {100 * result.false_alarm_error:.1g}%")
    if result.truncation_rate > 1e-6:
        print(f"truncated         {result.truncation_rate:.2%} of episodes, at step {setup.step_limit:,}")
    print_stopping_sets(result.stopping_sets or [])


def run_train(arguments: Namespace) -> int:
    from anticq_gym.training import compare

    name, setup = find_task(arguments.task, dict(arguments.param))
    learner = arguments.learner or ("stacked_ppo" if setup.memory else "ppo")
    comparison = compare(
        {name: DetectionEnv(**setup.keywords())},
        [learner],
        out=arguments.out or "runs/train",
        seeds=[arguments.seed],
        steps=arguments.steps,
        settings={learner: dict(arguments.set)} if arguments.set else {},
    )
    rows = [row for row in comparison.rows if (row["task"], row["seed"]) == (name, arguments.seed)]
    _print_comparison(comparison, rows, arguments.json)
    for row in rows:
        if row["method"] == learner and row["model"] and not arguments.json:
            print(f"model:   {comparison.folder / row['model']}")
    return 1 if comparison.failures else 0


def run_compare(arguments: Namespace) -> int:
    from anticq_gym.training import compare
    from anticq_gym.training._compare import MAX_SEEDS

    def seeds(flag: str, count: int) -> range:
        return range(arguments.first_seed, arguments.first_seed + _checks.integer(flag, count, 1, MAX_SEEDS))

    settings: dict[str, dict[str, Any]] = {}
    for name, value in arguments.set:
        learner, _, key = name.rpartition(".")
        if not learner:
            raise ValueError(f"--set takes LEARNER.KEY=VALUE, as in ppo.{key}={value}")
        settings.setdefault(learner, {})[key] = value
    comparison = compare(
        arguments.tasks,
        arguments.learners,
        out=arguments.out or "runs/compare",
        seeds=seeds("--seeds", arguments.seeds),
        memory_seeds=None if arguments.memory_seeds is None else seeds("--memory-seeds", arguments.memory_seeds),
        steps=arguments.steps,
        settings=settings,
        workers=arguments.workers,
        scheduler=arguments.scheduler,
    )
    _print_comparison(comparison, comparison.rows, arguments.json)
    return 1 if comparison.failures else 0


def _print_comparison(comparison: Any, rows: list[dict[str, Any]], as_json: bool) -> None:
    from anticq_gym.training._report._rows import medians

    if as_json:
        return print_json({**dataclasses.asdict(comparison), "rows": rows, "folder": str(comparison.folder)})
    print_table(medians(rows), _RESULT_COLUMNS)
    print("\nLearners' figures are medians over seeds. The classical detector sees the private signals.")
    if any(row["over_budget"] for row in rows):
        print("A run that is over budget took over 5% more steps than it was given, and is not ranked.")
    if comparison.failures:
        print(f"{len(comparison.failures)} failed and are left out; the report has their errors.")
    print(f"results: {comparison.folder / 'results.csv'}\nreport:  {comparison.folder / 'report.html'}")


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
        print(
            f"{'agrees ' if claim['agrees'] else 'DIFFERS'}  paper: {claim['claim']}\n         here:  {claim['result']}"
        )
    print("\n" + "\n".join(map(str, files)))
