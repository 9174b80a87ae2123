"""What a user waits for: the first use, against an earlier release, and everyday calls."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import gymnasium as gym
from solver_speed import Table

from anticq_gym import RewardMatrixAgent
from anticq_gym.solvers import evaluate, solve
from anticq_gym.solvers._solve import optimum
from anticq_gym.tasks._table import BASIC, as_problem

ROOT, RELEASE = Path(__file__).parents[1], "e8ea62a"
STEP = "import gymnasium; env = gymnasium.make('anticq_gym:anticq/{}-v0'); env.reset(); env.step(0)"
SOLVE = "from anticq_gym.solvers import solve; solve('{}')"


def seconds(script: str, tree: Path, cache: str) -> float:
    began = time.perf_counter()
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tree, env={**os.environ, "NUMBA_CACHE_DIR": cache})
    return time.perf_counter() - began


def first_use() -> Table:
    table = [["a new process", f"nothing compiled, at {RELEASE}", "nothing compiled", "ratio", "compiled before"]]
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        for what, script in (("first step", STEP), ("`solve`", SOLVE)):
            for task in ("Betting", "Ratings", "Accommodation"):
                with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as two:
                    turns = (Path(old), one), (ROOT, two), (ROOT, two)
                    then, cold, warm = (seconds(script.format(task), *turn) for turn in turns)
                table.append(
                    [f"{what}, {task}", f"{then:.1f} s", f"{cold:.1f} s", f"{cold / then:.2f}", f"{warm:.1f} s"]
                )
    return table


def everyday() -> Table:
    def median(call: object, repeats: int) -> float:
        return statistics.median(timeit.repeat(call, number=1, repeat=repeats))

    def score(task: str) -> float:
        optimum.cache_clear()
        return median(lambda: evaluate(lambda seen: seen[:, 0] > 0.8, task), 1)

    ratings, rewards = as_problem("Ratings"), iter(range(50, 10**6))
    for task in BASIC:
        score(task)
    gym.make_vec("anticq/Ratings-v0", 64).reset()
    peer = median(lambda: solve(ratings), 21)
    times = {
        "`solve` of Ratings, the peer": peer,
        "a problem with a new `RewardMatrixAgent`": median(
            lambda: ratings.replace(agent=RewardMatrixAgent([[-next(rewards), 0, 7], [7, 0, -93]])), 201
        ),
        "`evaluate` of a threshold, on the slowest basic task": max(map(score, BASIC)),
        "the first `make_vec` of Crowd2": median(lambda: gym.make_vec("anticq/Crowd2-v0", 64).reset(), 1),
        "the first `evaluate` of a threshold on Crowd2": score("Crowd2"),
    }
    rows = [[name, f"{1e3 * spent:,.2f} ms", f"{spent / peer:,.2f}"] for name, spent in times.items()]
    return [["call", "time", "ratio"], *rows]
