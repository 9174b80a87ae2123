"""`evaluate`."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._users_code import find_object
from anticq_gym.baselines import baselines_for
from anticq_gym.baselines._anticipation_blind import anticipation_blind, evaluate_blind
from anticq_gym.cli._output import print_json, print_regions, print_stopping_sets
from anticq_gym.cli._task_commands import scored_task
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._setup import Setup
from anticq_gym.model._nudge import FIRST_NUDGE
from anticq_gym.solvers import Evaluation, evaluate, optimal_policy
from anticq_gym.solvers._scoring._evaluation import share_at_limit


def _find_policy(name: str, setup: Setup, normalizer: str | None) -> Any:
    """`name` is a saved policy's file, `module:name`, "optimal" or a baseline."""
    if Path(f"{name}.zip").is_file():  # Stable-Baselines3 lets its users leave the suffix out.
        name += ".zip"
    is_path = Path(name).is_file() or (":" not in name and len(Path(name).parts) > 1)
    if is_path or name.lower().endswith((".zip", ".policy")):
        from anticq_gym.training import load_policy  # Imported late, because it needs the train extra.

        return load_policy(name, normalizer=normalizer)
    if normalizer is not None:
        raise ValueError("--normalizer goes with a saved model")
    if ":" in name:
        return find_object(name)
    baselines = baselines_for(setup)
    if setup.memory and setup.task._anticipates and not setup.mixture:
        baselines["anticipation-blind"] = anticipation_blind  # It follows a belief of its own, so it needs the events.
    if _checks.choice("policy for this task", name, [*baselines, "optimal"]) == "optimal":
        return optimal_policy(DetectionEnv(**setup.keywords()))
    return baselines[name](setup.family or setup.task)


def run_evaluate(arguments: Namespace) -> None:
    name, setup = scored_task(arguments)
    policy = _find_policy(arguments.policy, setup, arguments.normalizer)
    sample = {"episodes": arguments.episodes, "seed": arguments.seed}
    try:
        result = evaluate(policy, DetectionEnv(**setup.keywords()), deterministic=not arguments.stochastic, **sample)
    except Exception as error:
        is_users_code = ":" in arguments.policy or Path(arguments.policy).is_file()
        if isinstance(error, ValueError) or not is_users_code:
            raise
        raise ValueError(f"the policy {arguments.policy} raised {error!r}") from error
    blind = evaluate_blind(setup, **sample) if setup.task._anticipates else None
    if arguments.json:
        figures = {**dataclasses.asdict(result), "anticipation_blind": blind and dataclasses.asdict(blind)}
        return print_json({"task": name, "policy": arguments.policy, **figures})
    print(f"task              {name}")
    if setup.streams > 1:
        print(f"streams           {setup.streams}: costs are the total, and the delay and false alarms one stream's")
    _print_evaluation(result, setup)
    if blind:
        print(
            f"for comparison    the anticipation-blind detector costs {blind.cost:.4f} ± {blind.error:.1e} "
            f"({blind.relative_regret:z.1%} above the optimum){_at_limit(blind, setup)}"
        )


def _print_evaluation(result: Evaluation, setup: Setup) -> None:
    has_nudges, kind_of_error = setup.action_count > FIRST_NUDGE, "a bound" if result.exact else "95% confidence"
    print(f"cost              {result.cost:.6f} ± {result.error:.1e} ({kind_of_error}){_at_limit(result, setup)}")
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
    if has_nudges and result.regions:
        print_regions(result.regions, setup.problem)
    else:
        print_stopping_sets(result.stopping_sets or [])


def _at_limit(result: Evaluation, setup: Setup) -> str:
    """What stands beside a cost that depends on the step limit."""
    share = share_at_limit(result.truncation_rate)
    return share and f"; {share} of episodes ran to the limit of {setup.step_limit:,} steps"
