"""Scores as a run folder stores them: a learner's, and those of the optimum and the baselines."""

import contextlib
import dataclasses
import functools
import math
import random
import sys
import warnings
from typing import Any

import numpy as np

from anticq_gym import baselines
from anticq_gym.baselines import baselines_for
from anticq_gym.baselines._anticipation_blind import evaluate_blind
from anticq_gym.baselines._thresholds import seen_directly
from anticq_gym.envs import DetectionEnv
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.model._family import Pool
from anticq_gym.solvers import Solution, evaluate, optimal_policy
from anticq_gym.solvers._policy_cost import cost_and_parts
from anticq_gym.solvers._scoring._actor import owner_of, prepare
from anticq_gym.solvers._scoring._evaluate import rough_cost
from anticq_gym.solvers._scoring._play import play
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._solve import optima, solve_mixture
from anticq_gym.training._policies._store import LANES
from anticq_gym.training._runs._records import Record

PARTS_TOLERANCE = 2e-3
"""For the optimum's delay and false-alarm rate, which are only shown. Its cost is as exact as the solver makes it."""
_SUMS_OVER_STREAMS = ("cost", "error", "nudge_cost", "regret", "early_regret", "late_regret", "nudge_regret")
_CLOSED_FORM = {"error": 0.0, "nudge_cost": 0.0, "truncation_rate": 0.0}


def final_score(policy: Any, setup: Setup, seed: int = 0) -> Record:
    """A family is scored on its test split."""
    with Meter.only(None):  # These steps are not the learner's.
        return _finite(dataclasses.asdict(evaluate(policy, _env(setup), seed=seed)))


def curve_point(policy: Any, setup: Setup, seed: int) -> float:
    """A rough cost. It leaves the learner's random streams as they were."""
    pythons, numpys, torch = random.getstate(), np.random.get_state(), sys.modules.get("torch")
    with Meter.only(None), torch.random.fork_rng(devices=[]) if torch else contextlib.nullcontext():
        cost = rough_cost(policy, _env(setup), seed)
    random.setstate(pythons)
    np.random.set_state(numpys)
    return cost


def size_of(policy: Any, setup: Setup) -> Record:
    """The `weights` in a policy's `parameters()`, and one env's `state_size`. What it does not tell is left out."""
    sizes = {}
    with contextlib.suppress(Exception):
        network = getattr(owner := owner_of(policy), "policy", owner)  # Stable-Baselines3's models hold theirs.
        sizes["weights"] = _count(list(network.parameters()))
    with contextlib.suppress(Exception), Meter.only(None):
        actor, parts = prepare(policy, EnvParts(setup.for_scoring()))
        next(play(actor, parts, LANES, 0))
        if not (parts.wrappers or parts.layers):  # Those may hold a state of their own.
            sizes["state_size"] = 0 if actor.state is None else _count(actor.state) // LANES
    return sizes


def _count(arrays: Any) -> int:
    if isinstance(arrays, dict | list | tuple):
        return sum(map(_count, arrays.values() if isinstance(arrays, dict) else arrays))
    return math.prod(arrays.shape)


def _env(setup: Setup) -> DetectionEnv:
    return DetectionEnv(**setup.for_scoring().keywords())


def _finite(result: Record) -> Record:
    for name in ("cost", "error", "delay", "false_alarm_rate"):
        if not math.isfinite(result[name]):
            raise FloatingPointError(f"scoring gave {result[name]} as the {name}, which is no result; please report it")
    return result


def reference_results(setup: Setup) -> Record:
    """A family's figures are means over the test problems.

    The optimum and the baselines play each stream alone, so they are costed on one.
    """
    one, pool = setup.one_stream, setup.for_scoring().pool
    solutions, classical = optima(pool), optima(Pool([seen_directly(each) for each in pool.problems], pool.contexts))
    optimal = _bounded(one) if one.mixture else _solved(solutions, one)
    results = {"optimal": optimal, "classical": _solved(classical, one), **_baselines(one)}
    return {"results": {name: _over_all_streams(_finite(result), setup) for name, result in results.items()}}


def _over_all_streams(result: Record, setup: Setup) -> Record:
    return {name: setup.streams * value if name in _SUMS_OVER_STREAMS else value for name, value in result.items()}


def _baselines(setup: Setup) -> dict[str, Record]:
    results, problems = {}, setup.for_scoring().pool.problems
    for name, make in baselines_for(setup).items():
        if name == "timer":  # Its cost has a closed form.
            timers = [baselines.timer(each) for each in ([setup.mixture] if setup.mixture else problems)]
            figures = [{key: getattr(timer, key) for key in ("cost", "delay", "false_alarm_rate")} for timer in timers]
            results[name] = _mean(figures) | _CLOSED_FORM
        else:
            results[name] = final_score(make(setup.family or setup.task), setup)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the policy's model rules out")  # Its model is meant to be wrong.
        if blind := evaluate_blind(setup):
            results["anticipation-blind"] = dataclasses.asdict(blind)
    return results


def _mean(results: list[Record]) -> Record:
    return {name: float(np.mean([result[name] for result in results])) for name in results[0]}


def _bounded(setup: Setup) -> Record:
    """The optimum of a mixture, with the delay and the false alarms of its detector."""
    assert setup.mixture
    solution, played = solve_mixture(setup.mixture), final_score(optimal_policy(setup.mixture), setup)
    parts = {name: played[name] for name in ("delay", "false_alarm_rate", "nudge_cost", "truncation_rate")}
    return {"cost": solution.cost, "error": solution._error, **parts, "regions": None, "told": solution.told}


def _solved(solutions: list[Solution], setup: Setup) -> Record:
    @functools.cache  # A mixture repeats its kinds.
    def parts(solution: Solution) -> Record:
        goal = Goal.of(solution.problem, None)._replace(aim=PARTS_TOLERANCE)
        found = cost_and_parts(solution.problem, solution.policy.regions, setup.step_limit, goal)
        return {
            "cost": solution.cost,
            "error": solution._error,
            "delay": found.delay,
            "false_alarm_rate": found.false_alarm_rate,
            "nudge_cost": found.nudge_cost,
            "truncation_rate": 0.0,  # The optimum is that of the task without a limit.
        }

    return {
        **_mean(list(map(parts, solutions))),
        "regions": None if setup.family else solutions[0].policy.regions,
    }
