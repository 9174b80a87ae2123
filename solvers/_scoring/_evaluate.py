"""The cost and regret of any policy: check what it is, pick the method that holds for it, and report."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.envs._finding._read_env import EnvParts, read_env
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._policy import IntervalPolicy, Regions, stopping_set_of
from anticq_gym.solvers._policy_cost._cost_stopping_set import score_policy
from anticq_gym.solvers._scoring._audit._audit import Audit
from anticq_gym.solvers._scoring._batch import spaces_of
from anticq_gym.solvers._scoring._call_policy import Actor, owner_of
from anticq_gym.solvers._scoring._evaluation import Evaluation, Score, relative
from anticq_gym.solvers._scoring._play import MAX_SEED
from anticq_gym.solvers._scoring._read_regions import read_regions
from anticq_gym.solvers._scoring._ruled_out import warning_of_ruled_out_events
from anticq_gym.solvers._scoring._sampling._confidence import Design, lanes_for
from anticq_gym.solvers._scoring._sampling._simulate import sample_episodes
from anticq_gym.solvers._scoring._sb3_models import with_own_wrappers
from anticq_gym.solvers._search._goal import HARMFUL, Goal
from anticq_gym.solvers._solution import AccuracyWarning, Solution
from anticq_gym.solvers._solve import optima
from anticq_gym.tasks._table import fair_step_limit

MAX_EPISODES = 10**8
MAX_EXACT_PROBLEMS = 512
"""A larger split of a family is simulated, which is quicker than costing each of its problems."""
LANES_BEFORE_EXACT = 512
"""A score without sampling is borne out by the real episodes of at least so many lanes."""
LOOSER_THAN_THE_SOLVER = 10
FAMILY_TOLERANCE = 2e-3
"""The default for each problem of a family, where only the mean need be precise."""
NEGLIGIBLE_BIAS = 1e-5
"""A step limit that can add no more than this share of the optimal cost draws no warning."""
NEGLIGIBLE_ERROR = 1e-9
"""Nor does an error this small, however small the cost."""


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
            Stable-Baselines3's `predict(observation, state, episode_start, deterministic)`, or some of those.
            A policy with memory returns it as `state` and clears it where `episode_start` is set. One that takes no
            `episode_start` is given `state=None` at the start of every episode, which takes longer.
        env: An env of this suite, single or vector, with its wrappers; its ID; or a `Problem` or a `Family`.
            A family is scored on the env's own split, and otherwise on its test split.
        episodes: How many episodes to simulate, at least.
        seed: Picks the simulated episodes.
        deterministic: Passed to `predict`.
        tolerance: The error to aim for without sampling; by default ten times the solver's.
        simulate: Simulate even a deterministic policy of the belief.
    """
    episodes, seed = _checks.integer("episodes", episodes, 2, MAX_EPISODES), _checks.integer("seed", seed, 0, MAX_SEED)
    tolerance = tolerance if tolerance is None else _checks.number("tolerance", tolerance, 0, above=True)
    given, policy = read_env(env), owner_of(policy)
    if isinstance(policy, IntervalPolicy) and given.setup.memory:
        raise ValueError("this policy reads the belief, which a Memory task does not show")
    parts = with_own_wrappers(policy, given)
    setup, actor = parts.setup, Actor(policy, parts.layers, spaces_of(parts)[1], deterministic)

    shows_the_belief = not setup.memory and not parts.wrappers
    few_problems = len(setup.pool.problems) <= MAX_EXACT_PROBLEMS
    may_be_exact = deterministic and not simulate and shows_the_belief and few_problems
    audit = Audit(actor, parts, max(lanes_for(parts, episodes), LANES_BEFORE_EXACT if may_be_exact else 0))
    regions = read_regions(actor, setup, audit.steps) if may_be_exact and audit.is_memoryless() else None
    solutions = optima(setup.pool)
    if regions is not None and audit.confirm_deterministic():
        score = _cost_exactly(solutions, regions, setup, tolerance)
    else:
        with warning_of_ruled_out_events():
            regions, score = None, _simulate(actor, parts, audit, solutions, episodes, seed)

    result = _report(score, solutions, setup, regions)
    _warn(result, score.error, setup, tolerance)
    return result


def _cost_exactly(
    solutions: Sequence[Solution], regions: list[list[Regions]], setup: Setup, tolerance: float | None
) -> Score:
    """The mean over the problems."""
    scores = []
    for solution, own in zip(solutions, regions, strict=True):
        goal = Goal.of(solution.problem, tolerance, looser=LOOSER_THAN_THE_SOLVER)
        if setup.family and tolerance is None:
            goal = goal._replace(aim=FAMILY_TOLERANCE)
        scores.append(score_policy(solution, own, setup.step_limit, goal))
    numbers = [name for name in Score._fields if name not in ("problem_regrets", "cells")]
    means = {name: float(np.mean([getattr(score, name) for score in scores])) for name in numbers}
    regrets = [score.cost - solution.cost for score, solution in zip(scores, solutions, strict=True)]
    return Score(**means, problem_regrets=regrets)


def _simulate(
    actor: Actor, parts: EnvParts, audit: Audit, solutions: Sequence[Solution], episodes: int, seed: int
) -> Score:
    """A policy that seemed deterministic must still seem so afterwards. If not, it is played again as one of chance."""
    score = sample_episodes(actor, parts, solutions, Design.of(parts, episodes, audit), seed)
    if audit.by_chance or audit.confirm_deterministic():
        return score
    return sample_episodes(actor, parts, solutions, Design.of(parts, episodes, audit), seed)


def _report(
    score: Score, solutions: Sequence[Solution], setup: Setup, regions: list[list[Regions]] | None
) -> Evaluation:
    optimal = float(np.mean([each.cost for each in solutions]))
    regret = score.cost - optimal
    error = score.error + float(np.mean([each._error for each in solutions]))
    if not math.isnan(score.error_above):  # No policy costs less than the optimum, which bounds the other side.
        lowest_optimal = float(np.mean([each.bounds[0] for each in solutions]))
        error = min(error, max(score.error_above, regret) + optimal - lowest_optimal)
    early = float(np.clip(score.early_regret, 0, max(regret, 0)))
    wrong_way = float(np.clip(score.nudge_regret, 0, max(regret - early, 0)))
    numbers = {
        "cost": score.cost,
        "regret": regret,
        "error": error,
        "delay": score.delay,
        "delay_error": score.delay_error,
        "false_alarm_rate": score.false_alarm_rate,
        "false_alarm_error": score.false_alarm_error,
        "truncation_rate": score.truncation_rate,
        "nudge_cost": score.nudge_cost,
        "early_regret": early,
        "nudge_regret": wrong_way,
        "late_regret": regret - early - wrong_way,
    }
    if lost := [name for name, value in numbers.items() if not math.isfinite(value)]:
        way_out = "Try simulate=True, or" if regions else "Try"
        raise ValueError(f"scoring failed to find a finite {', '.join(lost)}. {way_out} costs and rates nearer to 1")
    problem_regrets = None
    if setup.family and score.problem_regrets is not None:
        pairs = zip(score.problem_regrets, solutions, strict=True)
        problem_regrets = tuple(relative(float(own), solution.cost) for own, solution in pairs)
    by_bin = None if regions is None or setup.family else regions[0]
    return Evaluation(
        **numbers,
        relative_regret=relative(regret, optimal),
        problem_regrets=problem_regrets,
        exact=regions is not None,
        regions=by_bin,
        stopping_sets=None if by_bin is None else [stopping_set_of(in_bin) for in_bin in by_bin],
    )


def _warn(result: Evaluation, own_error: float, setup: Setup, tolerance: float | None) -> None:
    """Of a step limit that matters, or else of an error that is large and that more episodes would not reduce."""
    lasting_error = result.error if result.exact else result.error - own_error
    if _is_biased_by_step_limit(result, setup):
        message = (
            f"the step limit of {setup.step_limit:,} biases this result: {result.truncation_rate:.2%} of episodes "
            "reach it and count as stopping there, while the optimum has no limit. "
            f"Make the env with max_episode_steps={fair_step_limit(setup.task)}"
        )
    elif lasting_error > 2 * max(HARMFUL * result.cost, tolerance or NEGLIGIBLE_ERROR):
        message = f"the limit on work was reached: the cost of {result.cost:.6g} holds only to ±{result.error:.2g}"
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def _is_biased_by_step_limit(result: Evaluation, setup: Setup) -> bool:
    """Whether the limit is a short one, and can force enough false alarms to show in the cost."""
    problems, limit = setup.pool.problems, setup.step_limit
    unchanged = np.mean([(1 - each.change_rate) ** limit * (each.initial_belief != 1) for each in problems])
    forced = min(float(unchanged), result.truncation_rate) * max(each.false_alarm_cost for each in problems)
    return limit < fair_step_limit(setup.task) and forced > NEGLIGIBLE_BIAS * (result.cost - result.regret)
