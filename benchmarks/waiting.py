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
SOLVE = "from anticq_gym.solvers import solve; solve('{}')"
QUANTECON_SOLVE = """
from quantecon.markov import DiscreteDP
DiscreteDP([[5, 10], [-1, -1]], [[[0.5, 0.5], [0, 1]], [[0, 1], [0, 1]]], 0.95).solve()
"""


def cold_and_warm(script: str) -> list[float]:
    """The seconds of a new process with nothing compiled, and the median of three after it."""
    with tempfile.TemporaryDirectory() as cache:
        times = []
        for _ in range(4):
            began = time.perf_counter()
            subprocess.run([sys.executable, "-c", script], check=True, env={**os.environ, "NUMBA_CACHE_DIR": cache})
            times.append(time.perf_counter() - began)
    return [times[0], statistics.median(times[1:])]


def first_use() -> Table:
    table = [["a new process", "nothing compiled", "compiled before", "the peer, likewise"]]
    for what, script, peer_name, peer_script in (
        ("first step", STEP.format("anticq_gym:anticq/{}-v0"), "CartPole-v1", STEP.format("CartPole-v1")),
        ("`solve`", SOLVE, "QuantEcon on two states", QUANTECON_SOLVE),
    ):
        peer = "{}: {:.1f} s, {:.1f} s".format(peer_name, *cold_and_warm(peer_script))
        for task in ("Betting", "Accommodation"):
            table.append([f"{what}, {task}", *(f"{each:.1f} s" for each in cold_and_warm(script.format(task))), peer])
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
