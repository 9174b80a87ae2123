"""The cost of any policy, from the Q-gaps along simulated episodes.

The cost of an episode has the same mean as V(start) plus the sum of Q(belief, action) - V(belief) over
its steps, whatever the policy remembers. Only mistakes add to that sum, so it varies far less.
"""

import copy
import math
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym.envs import DetectionVectorEnv
from anticq_gym.envs._dynamics import Lanes
from anticq_gym.envs._setup import Setup
from anticq_gym.model._checks import Flags, Floats, Integers
from anticq_gym.solvers._scoring._call_policy import Actor
from anticq_gym.solvers._scoring._cost_to_step_limit import Performance
from anticq_gym.solvers._solution import Solution

MAX_LANES = 1000
MAX_WRAPPED_LANES = 50
MAX_STEPS = 2_000_000


def scoring_seeds(seed: int, lanes: int) -> list[int]:
    """Seeds beyond any that a learner is given, with none shared between two values of `seed`."""
    return [2**63 + seed * 2**16 + lane for lane in range(lanes)]


class _Native:
    def __init__(self, setup: Setup, lanes: int) -> None:
        self.env: Any = DetectionVectorEnv(num_envs=lanes, autoreset_mode="Disabled", **setup.keywords())

    def lanes(self) -> Lanes:
        return self.env._lanes.copy()


class _Wrapped:
    """Copies of a user's wrapped env, so that the policy sees what the wrappers make."""

    def __init__(self, env: gym.Env[Any, Any], lanes: int) -> None:
        self.env: Any = gym.vector.SyncVectorEnv([lambda: copy.deepcopy(env)] * lanes, autoreset_mode="Disabled")

    def lanes(self) -> Lanes:
        return np.concatenate([env.unwrapped._lanes for env in self.env.envs])


def _gaps(solution: Solution, beliefs: Floats, bins: Integers, stop: Flags) -> Floats:
    values = solution.value(beliefs, bins)
    stopping = solution.problem.false_alarm_cost * (1 - beliefs)
    gaps = np.where(stop, stopping - values, 0.0)
    # Where it is best to continue, doing so has no gap. Elsewhere it needs a look one step ahead.
    if (late := ~stop & (values >= stopping)).any():
        gaps[late] = np.maximum(solution.q(beliefs[late], bins[late])[:, 0] - values[late], 0.0)
    return gaps


def sample_episodes(
    actor: Actor,
    setup: Setup,
    wrapped: gym.Env[Any, Any] | None,
    solution: Solution,
    episodes: int,
    seed: int,
) -> Performance:
    """Every lane plays the same number of whole episodes, so short ones are not favoured."""
    count = min(episodes, MAX_LANES if wrapped is None else MAX_WRAPPED_LANES)
    quota = math.ceil(episodes / count)
    player = _Native(setup, count) if wrapped is None else _Wrapped(wrapped, count)
    observations, _ = player.env.reset(seed=scoring_seeds(seed, count))
    regrets = np.zeros((count, quota))
    played, starts = np.zeros(count, int), np.ones(count, bool)
    delay = alarms = truncations = 0.0
    actor.forget()
    while (live := np.flatnonzero(played < quota)).size:
        before = player.lanes()[live]
        observations, _, terminated, truncated, _ = player.env.step(actor(observations, starts))
        after = player.lanes()[live]
        stop, cut = terminated[live], truncated[live] & ~terminated[live]
        _check_step(before, after, stop)
        regrets[live, played[live]] += _gaps(solution, before["belief"], before["bin"], stop)
        delay += before["belief"][~stop].sum()
        alarms += (1 - after["belief"][stop | cut]).sum()
        if cut.any():  # Truncation counts as a stop.
            regrets[live[cut], played[live[cut]]] += _gaps(solution, after["belief"][cut], after["bin"][cut], cut[cut])
            truncations += cut.sum()
        starts = terminated | truncated
        played += starts
        if starts.any():
            observations, _ = player.env.reset(options={"reset_mask": starts.copy()})
    total = regrets.size
    # A mistake too rare to have been drawn escapes the variance, hence the rule of three beside it.
    error = 1.96 * regrets.std(ddof=1) / math.sqrt(total) + 3 * solution.cost / total
    return Performance(
        solution.cost + float(regrets.mean()),
        float(delay / total),
        float(alarms / total),
        float(truncations / total),
        float(error),
    )


def _check_step(before: Lanes, after: Lanes, stop: Flags) -> None:
    if (after["steps"] != before["steps"] + ~stop).any():
        raise ValueError("cannot score through a wrapper that skips steps or ends episodes on its own")
    if after["steps"].max() > MAX_STEPS:
        raise ValueError(f"the policy has not stopped after {MAX_STEPS:,} steps; give the env a step limit")
