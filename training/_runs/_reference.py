"""What a task's learners are compared with: the optimum and the baselines."""

import dataclasses

import numpy as np

from anticq_gym import baselines
from anticq_gym.baselines._names import playing
from anticq_gym.baselines._thresholds import seen_directly
from anticq_gym.envs._setup import Setup
from anticq_gym.model._family import Pool
from anticq_gym.solvers import Solution, tradeoff_curve
from anticq_gym.solvers._pieces._cells import ends
from anticq_gym.solvers._scoring._stopping_sets._cost_stopping_set import cost_and_parts
from anticq_gym.solvers._search._goal import Goal
from anticq_gym.solvers._solve import optima
from anticq_gym.training._runs._outcome import Record
from anticq_gym.training._runs._score import require_finite, score


def reference_results(setup: Setup) -> Record:
    """A family has no one value function or trade-off curve, and its figures are means over the test problems."""
    pool = setup.for_scoring().pool
    solutions, classical = optima(pool), optima(Pool([seen_directly(each) for each in pool.problems], pool.contexts))
    results = {"optimal": _solved(solutions, setup), "classical": _solved(classical, setup)}
    for name, make in playing(setup.memory).items():
        if name == "timer":
            results[name] = _mean(
                [{**dataclasses.asdict(baselines.timer(each)), "error": 0.0} for each in pool.problems]
            )
        else:
            results[name] = score(make(setup.task), setup)
    for result in results.values():
        require_finite(result)
    if setup.family:
        return {"results": results, "value": [], "tradeoff": [[], []]}
    return {
        "results": results,
        "value": [_value_curve(solutions[0], bin) for bin in range(setup.problem.bins)],
        "tradeoff": [column.tolist() for column in tradeoff_curve(setup.problem, points=13)],
    }


def _mean(results: list[Record]) -> Record:
    return {name: float(np.mean([result[name] for result in results])) for name in results[0]}


def _solved(solutions: list[Solution], setup: Setup) -> Record:
    def parts(solution: Solution) -> Record:
        goal = Goal.of(solution.problem, None)._replace(aim=2e-3)
        found = cost_and_parts(solution, solution.policy.intervals, setup.step_limit, goal)
        return {
            "cost": solution.cost,
            "error": solution._error,
            "delay": found.delay,
            "false_alarm_rate": found.false_alarm_rate,
        }

    return {
        **_mean(list(map(parts, solutions))),
        "stopping_sets": None if setup.family else solutions[0].policy.intervals,
    }


def _value_curve(solution: Solution, bin: int) -> list[list[float]]:
    beliefs = ends(solution._cells)[solution._cells.bin == bin].ravel()
    beliefs = np.union1d(np.linspace(0, 1, 401), beliefs if len(beliefs) <= 2000 else [])
    return [beliefs.tolist(), solution.value(beliefs, bin).tolist()]
