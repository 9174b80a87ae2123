"""The cost and regret of any policy."""

import dataclasses
import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._tasks import fair_step_limit
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._setup import NO_LIMIT, Setup
from anticq_gym.model import _checks
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._policy import IntervalPolicy, Intervals
from anticq_gym.solvers._scoring._call_policy import Actor
from anticq_gym.solvers._scoring._cost_stopping_set import evaluate_sets
from anticq_gym.solvers._scoring._read_stopping_set import stopping_sets
from anticq_gym.solvers._scoring._simulate import sample_episodes
from anticq_gym.solvers._solution import AccuracyWarning
from anticq_gym.solvers._solve import default_tolerance, optimum

_TRANSPARENT_WRAPPERS = {
    "Monitor",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "PatchedTimeLimit",  # RL Zoo puts this in the place of Gymnasium's.
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "TimeLimit",
}


@dataclass(frozen=True)
class Evaluation:
    """How a policy does. An episode that is truncated counts as stopping there.

    Attributes:
        cost: The expected cost of an episode.
        regret: The cost less the optimal cost.
        relative_regret: The regret over the optimal cost.
        delay: The mean number of steps continued after the change.
        false_alarm_rate: The chance of stopping before the change.
        truncation_rate: The chance of reaching the step limit, or a bound on it where it is tiny.
        error: For `cost` and `regret`: a bound if `exact`, and else half a 95% confidence interval.
        exact: Whether the result was computed without sampling.
        stopping_sets: If so, the intervals of the belief on which the policy stops, for each bin.
    """

    cost: float
    regret: float
    relative_regret: float
    delay: float
    false_alarm_rate: float
    truncation_rate: float
    error: float
    exact: bool
    stopping_sets: list[Intervals] | None = field(repr=False)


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

    A deterministic policy of the belief is scored without sampling. Any other is simulated.

    Args:
        policy: A function from a batch of observations to actions, or an object with
            Stable-Baselines3's `predict(observation, state, episode_start, deterministic)`.
            A policy with memory returns it as `state` and clears it where `episode_start` is set.
        env: An env of this suite, single or vector; its ID; or a `Problem`.
        episodes: How many episodes to simulate, at least.
        seed: Picks the simulated episodes.
        deterministic: Passed to `predict`.
        tolerance: The error to aim for without sampling; by default ten times the solver's.
        simulate: Simulate even a deterministic policy of the belief.
    """
    episodes, seed = _checks.integer("episodes", episodes, 2, 10**8), _checks.integer("seed", seed, 0, 2**46)
    setup, wrapped = _unwrap(env)
    problem = setup.problem
    if tolerance is None:
        tolerance = 10 * default_tolerance(problem)
    tolerance = _checks.number("tolerance", tolerance, 0, above=True)
    known = getattr(policy, "__self__", policy)
    if isinstance(known, IntervalPolicy) and setup.memory:
        raise ValueError("this policy reads the belief, which a Memory task does not show")
    actor = Actor(policy, setup.observation_space() if wrapped is None else wrapped.observation_space, deterministic)
    solution, sets = optimum(problem), None
    if deterministic and not (simulate or setup.memory or wrapped):
        intervals = known.intervals if isinstance(known, IntervalPolicy) else []
        sets = stopping_sets(actor, problem, np.array([sum(pair) / 2 for row in intervals for pair in row]))
    if sets is None:
        performance = sample_episodes(actor, setup, wrapped, solution, episodes, seed)
    else:
        performance = evaluate_sets(problem, sets, setup.step_limit, tolerance)
    _warn_of_step_limit(setup, performance.truncation_rate, solution.cost)
    regret = performance.cost - solution.cost
    return Evaluation(
        **performance._replace(error=performance.error + solution._error)._asdict(),
        regret=regret,
        relative_regret=relative(regret, solution.cost),
        exact=sets is not None,
        stopping_sets=sets,
    )


def relative(regret: float, optimal: float) -> float:
    if optimal > 0:
        return regret / optimal
    return math.inf if regret > 0 else 0.0


def _warn_of_step_limit(setup: Setup, truncation_rate: float, optimal: float) -> None:
    problem = setup.problem
    unchanged = min((1 - problem.change_rate) ** setup.step_limit, truncation_rate)
    if unchanged * problem.false_alarm_cost > 1e-5 * optimal and problem.initial_belief != 1:
        warnings.warn(
            f"the step limit of {setup.step_limit:,} biases this result: {truncation_rate:.2%} of episodes "
            "reach it and count as stopping there, while the optimum has no limit. "
            f"Make the env with max_episode_steps={fair_step_limit(problem)}",
            AccuracyWarning,
            stacklevel=3,
        )


def _unwrap(env: Any) -> tuple[Setup, gym.Env[Any, Any] | None]:
    """Return the env's setup, and the env itself if its wrappers may change what a policy sees or does."""
    if isinstance(env, Problem):
        return Setup(env, step_limit=fair_step_limit(env)), None
    if isinstance(env, str):
        env = gym.make(env)
    inner, opaque, limits = getattr(env, "_vector_env", env), False, []
    while isinstance(inner, gym.Wrapper | gym.vector.VectorWrapper):
        opaque |= type(inner).__name__ not in _TRANSPARENT_WRAPPERS
        limits.append(vars(inner).get("_max_episode_steps", NO_LIMIT))
        inner = inner.env
    if not isinstance(inner, DetectionEnv if opaque else DetectionEnv | DetectionVectorEnv):
        raise ValueError(
            "env must be an anticq env from gym.make, an unwrapped one from gym.make_vec, its ID or a Problem; "
            f"got {env!r}"
        )
    setup = dataclasses.replace(inner._setup, step_limit=min([inner._setup.step_limit, *limits]))
    return setup, env if opaque else None
