"""Helpers for the tests."""

import os
import subprocess
import sys
import time
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import anticq_gym  # noqa: F401

ROOT = Path(__file__).parents[2]
TASKS = [
    "Classical",
    "ChangeBlindness",
    "Betting",
    "Ratings",
    "Accommodation",
    "TeamAwareness",
    "MarketShock",
]
IDS = [f"anticq/{task}{suffix}" for suffix in ("-v0", "Memory-v1") for task in TASKS]
RUNGS = ["Whisper1", "Whisper2", "Whisper3", "Contrarian1", "Contrarian2", "Contrarian3", "Crowd1", "Crowd2"]
HARD_IDS = [f"anticq/{task}{suffix}" for suffix in ("-v0", "Memory-v1") for task in RUNGS]
ALL_IDS = IDS + HARD_IDS
NUDGE_RUNGS = ["Nudge1", "Nudge2", "Nudge3"]
NUDGE_IDS = [f"anticq/{task}{suffix}" for suffix in ("-v0", "Memory-v1") for task in NUDGE_RUNGS]
STREAM_IDS = [f"anticq/Streams{count}{suffix}" for suffix in ("-v0", "Memory-v1") for count in (2, 4, 8)]


def problem_of(task, **changes):
    return gym.make(f"anticq/{task}-v0", **changes).unwrapped.problem


def timer_cost(problem, steps):
    unchanged = [(1 - problem.change_rate) ** step for step in range(steps + 1)]
    return problem.delay_cost * sum(1 - each for each in unchanged[:-1]) + problem.false_alarm_cost * unchanged[-1]


def plain_loop(act, env, episodes, seed=0):
    """The mean cost of `act(observation, first)` and its standard error, from nothing but `env.step`."""
    problem, costs = env.unwrapped.problem, []
    env.reset(seed=seed)
    for _ in range(episodes):
        (observation, _), first, over = env.reset(), True, False
        while not over:
            observation, _, terminated, truncated, info = env.step(act(observation, first))
            first, over = False, terminated or truncated
        info = info if "delay" in info else env.unwrapped.step(1)[4]  # A wrapper cut it short.
        costs.append(problem.delay_cost * info["delay"] + problem.false_alarm_cost * info["false_alarm"])
    return np.mean(costs), np.std(costs) / episodes**0.5


def play_many(env, decide, each, seed=0):
    """The first `each` episodes of every env of a vector env: their costs, lengths, delays and false alarms.

    Several episodes in each of fewer envs are much quicker to play, since no env waits long for the slowest episode.
    """
    observations, _ = env.reset(seed=seed)
    costs, lengths, delays, false_alarms = np.zeros(
        (4, env.num_envs, each + 1)
    )  # The last column takes all later episodes.
    envs, episodes, ended = np.arange(env.num_envs), np.zeros(env.num_envs, int), np.zeros(env.num_envs, bool)
    while episodes.min() < each:
        observations, rewards, terminated, truncated, info = env.step(decide(observations))
        costs[envs, episodes] -= rewards
        lengths[envs, episodes] += ~ended  # The step after an end only resets.
        if info:
            delays[envs, episodes] += info["delay"].reshape(len(envs), -1).sum(axis=1)
            false_alarms[envs, episodes] += info["false_alarm"].reshape(len(envs), -1).sum(axis=1)
        ended = terminated | truncated
        episodes = np.minimum(episodes + ended, each)
    return [values[:, :each].ravel() for values in (costs, lengths, delays, false_alarms)]


def slow_but(quick, values):
    """Parameters for a test that is marked slow for all of `values` but those in `quick`."""
    return [pytest.param(value, marks=() if value in quick else pytest.mark.slow) for value in values]


def python(*arguments, cwd=None, check=True, **variables):
    """Run a new interpreter."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env={**os.environ, **variables}, capture_output=True, text=True, timeout=600
    )
    assert not check or done.returncode == 0, done.stderr
    return done


def play(env, steps, seed=None):
    """A record of `steps` steps under a fixed pattern of actions, with resets where episodes end."""
    record = [] if seed is None else [env.reset(seed=seed)[0].tolist()]
    for step in range(steps):
        observation, *rest = env.step(int(step % 23 == 22))
        record.append([observation.tolist(), *rest])
        if rest[1] or rest[2]:
            record.append(env.reset()[0].tolist())
    return record


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return value


def outcomes(rows):
    return {(row["task"], row["method"], row["seed"]): row["cost"] for row in rows}


def sampler():
    """A factory for a Betting env whose `sample` plays any IDs. Being local, it travels without importing us."""

    def every_id():
        import gymnasium

        class Every(gymnasium.Wrapper):
            def sample(self, env_ids):
                envs = [gymnasium.make(f"anticq_gym:{env_id}") for env_id in env_ids]
                return [(env.reset(seed=4), [env.step(0)[0].tolist() for _ in range(30)])[1] for env in envs]

        return Every(gymnasium.make("anticq_gym:anticq/Betting-v0"))

    return every_id
