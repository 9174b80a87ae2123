"""The envs against CartPole-v1."""

import statistics
import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from solver_speed import Table, scaled_problem

import anticq_gym  # noqa: F401

IDS = [env_id for env_id in gym.registry if env_id.startswith("anticq/")]
REPEATS = 7


def stepper(env_id: str, count: int | None, stop_chance: float) -> Callable[[], float]:
    """Return a function that times one batch of steps, resets included, in seconds per env step."""
    random = np.random.default_rng(0)
    if count is None:
        env, singles = gym.make(env_id), (random.random(10_000) < stop_chance).astype(int).tolist()
        env.reset(seed=0)

        def run_single() -> float:
            began = time.perf_counter()
            for action in singles:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()
            return (time.perf_counter() - began) / len(singles)

        return run_single
    envs = gym.make_vec(env_id, count, "vector_entry_point")
    batches = list((random.random((min(max(10**6 // count, 50), 1500), count)) < stop_chance).astype(np.int64))
    envs.reset(seed=0)

    def run_vector() -> float:
        began = time.perf_counter()
        for actions in batches:
            envs.step(actions)
        return (time.perf_counter() - began) / len(batches) / count

    return run_vector


def steps() -> Table:
    """Each figure is the median ratio to a timing of the peer just before it."""
    counts = [None, 64, 4096]
    peers = [stepper("CartPole-v1", count, 0.5) for count in counts]
    table = [["steps a second", "`gym.make`", "64 envs", "4,096 envs"]]
    table.append(
        ["CartPole-v1", *(f"{1e-6 / statistics.median(peer() for _ in range(REPEATS)):.2f} million" for peer in peers)]
    )
    for env_id in IDS:
        row = [env_id.removeprefix("anticq/").removesuffix("-v0")]
        for count, peer in zip(counts, peers, strict=True):
            ours = [stepper(env_id, count, stop_chance) for stop_chance in (0.5, 0.03)]
            times = np.array([[run() for run in (peer, *ours)] for _ in range(REPEATS + 1)])[1:]
            row.append("{:.1f}× ({:.1f}×)".format(*np.median(times[:, :1] / times[:, 1:], axis=0)))
        table.append(row)
    return table


def growth() -> Table:
    table = [["env", "time a step", "peak memory"]]
    for count, signals, bins in ((4096, 4, 3), (40_960, 4, 3), (4096, 40, 3), (4096, 4, 30)):
        keywords = {"problem": scaled_problem(signals, bins)}
        actions = (np.random.default_rng(0).random((200, count)) < 0.5).astype(np.int64)
        gym.make_vec(IDS[0], 1, **keywords)
        tracemalloc.start()
        envs = gym.make_vec(IDS[0], count, **keywords)
        envs.reset(seed=0)
        envs.step(actions[0])
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        began = time.perf_counter()
        for batch in actions:
            envs.step(batch)
        spent = (time.perf_counter() - began) / len(actions)
        table.append(
            [f"{count:,} envs, {signals} signals, {bins} bins", f"{spent * 1e6:,.0f} µs", f"{peak / 1e6:.1f} MB"]
        )
    return table


def start_up() -> Table:
    def seconds(env_id: str) -> float:
        began = time.perf_counter()
        script = f"import gymnasium; env = gymnasium.make('{env_id}'); env.reset(); env.step(0)"
        subprocess.run([sys.executable, "-c", script], check=True)
        return time.perf_counter() - began

    def median(env_id: str) -> float:
        return statistics.median(seconds(env_id) for _ in range(3))

    slowest = max(median(f"anticq_gym:{env_id}") for env_id in IDS)
    return [
        ["new process to first step", "time"],
        ["CartPole-v1", f"{median('CartPole-v1'):.2f} s"],
        ["our slowest ID", f"{slowest:.2f} s"],
    ]
