"""The cost and regret of any policy: check what it is, pick the method that holds for it, and report."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._policy import IntervalPolicy, Intervals
from anticq_gym.solvers._scoring._audit import acts_alike, audit
from anticq_gym.solvers._scoring._call_policy import Actor, owner_of
from anticq_gym.solvers._scoring._evaluation import Evaluation, Score, relative
from anticq_gym.solvers._scoring._play import spaces_of
from anticq_gym.solvers._scoring._read_env import read_env
from anticq_gym.solvers._scoring._sb3_models import with_own_wrappers
from anticq_gym.solvers._scoring._simulate import MAX_LANES, lanes_for, sample_episodes
from anticq_gym.solvers._scoring._stopping_sets._cost_stopping_set import score_sets
from anticq_gym.solvers._scoring._stopping_sets._read_stopping_set import read_stopping_sets
from anticq_gym.solvers._search._goal import HARMFUL, Goal
from anticq_gym.solvers._solution import AccuracyWarning, Solution
from anticq_gym.solvers._solve import optima
from anticq_gym.tasks._table import fair_step_limit

MAX_EXACT_PROBLEMS = 512


def evaluate(
    policy: Any,
    env: Any,
    *,
    episodes: int = 20_000,
    seed: int = 0,
    deterministic: bool = True,
    tolerance: float | None = None,
    simulate: bool = False,
) -> Evaluation:
    """Score a policy against the optimum. `env` is left untouched.

    The policy first plays real episodes. If it proves to be a deterministic function of the belief, it is scored
    without sampling. Any other is simulated. One that cannot be scored truly raises a `ValueError` with the cause.

    Args:
        policy: A function from a batch of observations to actions, or an object with
            Stable-Baselines3's `predict(observation, state, episode_start, deterministic)`, or the first few of those.
            A policy with memory returns it as `state` and clears it where `episode_start` is set.
        env: An env of this suite, single or vector, with its wrappers; its ID; or a `Problem` or a `Family`.
            A family is scored on the env's own split, and otherwise on its test split.
        episodes: How many episodes to simulate, at least.
        seed: Picks the simulated episodes.
        deterministic: Passed to `predict`.
        tolerance: The error to aim for without sampling; by default ten times the solver's.
        simulate: Simulate even a deterministic policy of the belief.
    """
    episodes, seed = _checks.integer("episodes", episodes, 2, 10**8), _checks.integer("seed", seed, 0, 2**46)
    tolerance = tolerance if tolerance is None else _checks.number("tolerance", tolerance, 0, above=True)
    given, policy = read_env(env), owner_of(policy)
    if isinstance(policy, IntervalPolicy) and given.setup.memory:
        raise ValueError("this policy reads the belief, which a Memory task does not show")
    parts = with_own_wrappers(policy, given)
    setup, actor = parts.setup, Actor(policy, parts.layers, spaces_of(parts)[1], deterministic)
    readable = deterministic and not (simulate or setup.memory or parts.wrappers)
    readable &= len(setup.pool.problems) <= MAX_EXACT_PROBLEMS
    findings, sets = audit(actor, parts, lanes_for(parts, MAX_LANES if readable else episodes), readable), None
    if findings.memoryless:
        intervals = policy.intervals if isinstance(policy, IntervalPolicy) else []
        sets = read_stopping_sets(
            actor, setup, findings.trace, np.array([sum(pair) / 2 for row in intervals for pair in row])
        )
        if sets is not None and not acts_alike(actor, findings.trace):
            findings, sets = audit(actor, parts, MAX_LANES, thorough=False), None
    solutions = optima(setup.pool)
    if sets is None:
        lanes = len(findings.trace[0].starts)
        score = sample_episodes(actor, parts, solutions, episodes, seed, None if findings.random else lanes)
    else:
        score = _mean_score(solutions, sets, setup, tolerance)
    result = _report(score, solutions, setup, sets)
    _warn(result, score.error, setup, tolerance)
    return result


def _goal(solution: Solution, setup: Setup, tolerance: float | None) -> Goal:
    goal = Goal.of(solution.problem, tolerance, looser=10)
    return goal._replace(aim=2e-3) if setup.family and not goal.fixed else goal


def _mean_score(
    solutions: Sequence[Solution], sets: list[list[Intervals]], setup: Setup, tolerance: float | None
) -> Score:
    scores = [
        score_sets(solution, own, setup.step_limit, _goal(solution, setup, tolerance))
        for solution, own in zip(solutions, sets, strict=True)
    ]
    regrets = [score.cost - solution.cost for score, solution in zip(scores, solutions, strict=True)]
    return Score(*np.mean([score[:-1] for score in scores], axis=0).tolist())._replace(problem_regrets=regrets)


def _report(score: Score, solutions: Sequence[Solution], setup: Setup, sets: Any) -> Evaluation:
    optimal, doubt = np.mean([(each.cost, each._error) for each in solutions], axis=0).tolist()
    regret = score.cost - optimal
    early = min(max(score.early_regret, 0.0), max(regret, 0.0))
    spread = [relative(float(own), each.cost) for own, each in zip(score.problem_regrets, solutions, strict=True)]
    error, fields = score.error + doubt, score._asdict()
    if (above := fields.pop("error_above")) >= 0:  # No policy costs less than the optimum, which bounds the other side.
        below = optimal - float(np.mean([each.bounds[0] for each in solutions]))
        error = min(error, max(above, regret) + below)
    fields.update(error=error, early_regret=early, problem_regrets=tuple(spread) if setup.family else None)
    return Evaluation(
        **fields,
        regret=regret,
        relative_regret=relative(regret, optimal),
        late_regret=regret - early,
        exact=sets is not None,
        stopping_sets=None if sets is None or setup.family else sets[0],
    )


def _warn(result: Evaluation, own_error: float, setup: Setup, tolerance: float | None) -> None:
    problems, optimal = setup.pool.problems, result.cost - result.regret
    unchanged = sum((1 - each.change_rate) ** setup.step_limit for each in problems if each.initial_belief != 1) / len(
        problems
    )
    biased = min(unchanged, result.truncation_rate) * max(each.false_alarm_cost for each in problems) > 1e-5 * optimal
    if biased and setup.step_limit < fair_step_limit(setup.task):
        message = (
            f"the step limit of {setup.step_limit:,} biases this result: {result.truncation_rate:.2%} of episodes "
            "reach it and count as stopping there, while the optimum has no limit. "
            f"Make the env with max_episode_steps={fair_step_limit(setup.task)}"
        )
    elif (result.error if result.exact else result.error - own_error) > 2 * max(
        HARMFUL * result.cost, tolerance or 1e-9
    ):
        message = f"the limit on work was reached: the cost of {result.cost:.6g} holds only to ±{result.error:.2g}"
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=3)
