"""What a user waits for: a new process, and everyday calls."""

import os
import statistics
import subprocess
import sys
import tempfile
import timeit

import gymnasium as gym
from solver_speed import Table

from anticq_gym.logs import simulate_log
from anticq_gym.solvers import evaluate
from anticq_gym.solvers._solve import optimum

IMPORTS = "import gymnasium, numba, scipy"
STEP = "import gymnasium; env = gymnasium.make('{}'); env.reset(); env.step(0)"
THRESHOLD = """
import gymnasium as gym
from anticq_gym.solvers import evaluate, solve
env = gym.make("anticq/Betting-v0")
solve(env.unwrapped.problem), evaluate(lambda observations: observations[:, 0] > 0.9, env)
"""
DETECTOR = "from anticq_gym.solvers import Detector; Detector('Ratings', {}).update(1)"
COMMAND = ["-m", "anticq_gym"]
REPEATS = 3


def process_seconds(arguments: list[str], cache: str) -> float:
    """The CPU seconds of a new process."""
    before, variables = os.times(), {**os.environ, "NUMBA_CACHE_DIR": cache}
    subprocess.run([sys.executable, *arguments], check=True, env=variables, stdout=subprocess.DEVNULL)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def cold_and_warm(works: dict[str, list[str]]) -> Table:
    """Python runs twice with each list of arguments, on a new cache. The imports are timed anew, since speeds drift."""
    table = [["a new process", "nothing compiled", "over the imports", "its second run", "over the imports"]]
    for work, arguments in works.items():
        with tempfile.TemporaryDirectory() as cache:
            imports = statistics.median(process_seconds(["-c", IMPORTS], cache) for _ in range(REPEATS))
            first, second = process_seconds(arguments, cache), process_seconds(arguments, cache)
        table.append([work, f"{first:.1f} s", f"{first / imports:.1f}", f"{second:.1f} s", f"{second / imports:.1f}"])
    return table


def first_solve() -> Table:
    tasks = "Betting", "Ratings", "Deadline", "Dread"
    return cold_and_warm({f"`anticq solve {task}`": [*COMMAND, "solve", task] for task in tasks})


def first_use() -> Table:
    with tempfile.TemporaryDirectory() as folder:
        log, model = os.path.join(folder, "log.csv"), os.path.join(folder, "model.toml")
        simulate_log("Ratings", 100, 50).to_csv(log)
        works = {
            "a step of CartPole": ["-c", STEP.format("CartPole-v1")],
            "a step of Betting": ["-c", STEP.format("anticq_gym:anticq/Betting-v0")],
            "a step of Accommodation": ["-c", STEP.format("anticq_gym:anticq/Accommodation-v0")],
            "`evaluate` of a threshold on Betting": ["-c", THRESHOLD],
            "a `Detector` for Ratings": ["-c", DETECTOR.format("")],
            "the same, for a false-alarm rate": ["-c", DETECTOR.format("false_alarm_rate=0.05")],
            "`anticq fit`, 5,000 rows of Ratings": [*COMMAND, "fit", log, "--out", model],
            "`anticq detect` with that model": [*COMMAND, "detect", model, log],
        }
        return cold_and_warm(works)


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
