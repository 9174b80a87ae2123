"""What a user waits for: a new process, and everyday calls."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit

import gymnasium as gym
from solver_speed import Table

from anticq_gym.solvers import evaluate
from anticq_gym.solvers._solve import optimum

STEP = "import gymnasium; env = gymnasium.make('{}'); env.reset(); env.step(0)"
SMALL_TASKS, HARD_TASKS = ["Betting", "Accommodation", "Ratings", "Classical"], ["Deadline", "Contrarian1"]
UNTIL_COMPILING = """
import os
from numba.core import event
from anticq_gym._support import _uncompiled
from anticq_gym.cli import main

class Leave(event.Listener):
    def on_start(self, event): os._exit(0)
    def on_end(self, event): pass

event.register("numba:compile", Leave())
_uncompiled._seconds_left *= {uncompiled}
main()
raise SystemExit("nothing was compiled")
"""


def process_seconds(arguments: list[str], cache: str) -> float:
    began, variables = time.perf_counter(), {**os.environ, "NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], check=True, env=variables, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def cold(*arguments: str, repeats: int = 1) -> float:
    """The median seconds of a new process with nothing compiled."""
    with tempfile.TemporaryDirectory() as folder:
        return statistics.median(process_seconds([*arguments], f"{folder}/{each}") for each in range(repeats))


def cold_and_warm(script: str) -> list[float]:
    """The seconds of a new process with nothing compiled, and the median of three after it."""
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (process_seconds(["-c", script], cache) for _ in range(4))
    return [first, statistics.median(later)]


def first_use() -> Table:
    table = [["a new process's first step", "nothing compiled", "compiled before"]]
    for env_id in ("CartPole-v1", "anticq_gym:anticq/Betting-v0", "anticq_gym:anticq/Accommodation-v0"):
        table.append([env_id.rpartition("/")[2], *(f"{each:.1f} s" for each in cold_and_warm(STEP.format(env_id)))])
    return table


def seconds_lost(task: str) -> float:
    """The two timings are taken back to back, since a machine's speed drifts."""
    later, at_once = (cold("-c", UNTIL_COMPILING.format(uncompiled=each), "solve", task) for each in (True, False))
    return later - at_once


def first_solve() -> Table:
    """Small tasks run uncompiled. Hard ones begin so, and lose at most the time by which that puts off compiling.

    That is timed by itself, since it is less than the noise in the time of compiling.
    """
    imports = cold("-c", "import gymnasium, numba, scipy", repeats=5)
    table = [
        ["`anticq solve`, with nothing compiled", "time", "over the imports", "lost by beginning uncompiled"],
        ["importing Gymnasium, numba and SciPy", f"{imports:.2f} s", "1", ""],
    ]
    for task in SMALL_TASKS + HARD_TASKS:
        seconds, lost = cold("-m", "anticq_gym", "solve", task, repeats=5 if task in SMALL_TASKS else 1), ""
        if task in HARD_TASKS:
            lost = f"{statistics.median(seconds_lost(task) for _ in range(7)):.2f} s"
        table.append([task, f"{seconds:.2f} s", f"{seconds / imports:.1f}", lost])
    return table


def everyday() -> Table:
    """The peer of `evaluate` is the plain loop that a user would write, on 2,000 episodes."""

    def policy(observations):
        return observations[..., 0] > 0.8

    def plain_loop(env_id: str) -> None:
        env = gym.make(env_id)
        for seed in range(2000):
            (observation, _), over = env.reset(seed=seed), False
            while not over:
                observation, _, terminated, truncated, _ = env.step(int(policy(observation)))
                over = terminated or truncated

    def seconds(function, *arguments) -> float:
        optimum.cache_clear()
        return timeit.timeit(lambda: function(*arguments), number=1)

    table = [["scoring a threshold", "`evaluate`", "its relative error", "a loop over 2,000 episodes", "ratio"]]
    for task in ("Betting", "TeamAwareness", "Contrarian2", "Nudge2", "Crowd2"):
        env_id = f"anticq/{task}-v0"
        result = evaluate(policy, env_id)
        gym.make(env_id).reset()
        ours, theirs = seconds(evaluate, policy, env_id), seconds(plain_loop, env_id)
        error = result.error / result.cost
        table.append([task, f"{ours:.2f} s", f"{error:.0e}", f"{theirs:.2f} s", f"{ours / theirs:.2f}"])
    return table
