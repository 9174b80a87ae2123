"""The envs against CartPole-v1."""

import statistics
import time
import timeit
import tracemalloc
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from solver_speed import Table, scaled_problem

REPEATS = 5

ONE_OF_EACH_KIND = ["Betting", "Accommodation", "TeamAwareness", "MarketShock", "Deadline", "Contrarian3", "Crowd2"]
ONE_OF_EACH_KIND += ["Nudge3", "Streams8"]
"""Every other task runs the same code as one of these, on tables that are about as large or smaller."""


def stepper(env_id: str, count: int | None, stop_chance: float, **keywords: int) -> Callable[[], float]:
    """Return a function that times one batch of steps, resets included, in seconds per env step."""
    random, env = np.random.default_rng(0), gym.make(env_id, **keywords)

    def random_actions(*shape: int) -> np.ndarray:
        ways_to_continue = random.choice([0, *range(2, env.action_space.n)], shape)
        return np.where(random.random(shape) < stop_chance, 1, ways_to_continue)

    if count is None:
        singles = random_actions(4000).tolist()
        env.reset(seed=0)

        def run_single() -> float:
            began = time.perf_counter()
            for action in singles:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()
            return (time.perf_counter() - began) / len(singles)

        return run_single
    envs = gym.make_vec(env_id, count, "vector_entry_point", **keywords)
    batches = list(random_actions(min(max(4 * 10**5 // count, 50), 600), count))
    envs.reset(seed=0)

    def run_vector() -> float:
        began = time.perf_counter()
        for actions in batches:
            envs.step(actions)
        return (time.perf_counter() - began) / len(batches) / count

    return run_vector


def steps(names: list[str] = ONE_OF_EACH_KIND) -> Table:
    """Each figure is the median ratio to a timing of the peer just before it, for the slower of a task's two IDs."""
    counts = [None, 64, 4096]
    peers = [stepper("CartPole-v1", count, 0.5) for count in counts]
    table = [["steps a second", "`gym.make`", "64 envs", "4,096 envs"]]
    table.append(
        ["CartPole-v1", *(f"{1e-6 / statistics.median(peer() for _ in range(REPEATS)):.2f} million" for peer in peers)]
    )
    for name in names:
        row = [name]
        for count, peer in zip(counts, peers, strict=True):
            twins = f"anticq/{name}-v0", f"anticq/{name}Memory-v1"
            ours = [stepper(twin, count, stop_chance) for twin in twins for stop_chance in (0.5, 0.03)]
            times = np.array([[run() for run in (peer, *ours)] for _ in range(REPEATS + 1)])[1:]
            ratios = np.median(times[:, :1] / times[:, 1:], axis=0).reshape(2, 2)
            row.append("{:.1f}× ({:.1f}×)".format(*ratios.min(axis=0)))
        table.append(row)
    return table


def slowest() -> Table:
    return steps(["Streams8"])


def frames() -> Table:
    """The median time of an `rgb_array` frame, over the first 40 steps of an episode."""
    table = [["env", "a frame"]]
    for env_id in ("CartPole-v1", "anticq/Betting-v0"):
        env, times = gym.make(env_id, render_mode="rgb_array"), []
        env.reset(seed=0)
        for _ in range(40):
            if env.step(0)[2]:
                env.reset()
            times.append(timeit.timeit(env.render, number=1))
        table.append([env_id, f"{1e3 * statistics.median(times):.1f} ms"])
    return table


def streams() -> Table:
    """Each figure is the median ratio of a step's time to that with 2 streams, just before it.

    A step grows no faster than its observation where no ratio is above that of the observations' sizes. With
    thousands of envs the streams outgrow the processor's cache, which adds a jump of its own.
    """
    table = [["streams", "observation", "size", "`gym.make`", "64 envs", "4,096 envs"]]
    for name, env_id in (("belief", "anticq/Streams2-v0"), ("Memory", "anticq/Streams2Memory-v1")):
        peers = {count: stepper(env_id, count, 0.03) for count in (None, 64, 4096)}
        least = gym.make(env_id).observation_space.shape[0]
        for streams in (4, 8, 16, 32, 64):
            row = [str(streams), name, f"{gym.make(env_id, streams=streams).observation_space.shape[0] / least:.1f}×"]
            for count, peer in peers.items():
                ours = stepper(env_id, count, 0.03, streams=streams)
                times = np.array([(peer(), ours()) for _ in range(REPEATS + 1)])[1:]
                row.append(f"{np.median(times[:, 1] / times[:, 0]):.1f}×")
            table.append(row)
    return table


def growth() -> Table:
    table = [["env", "time a step", "peak memory"]]
    for count, signals, bins in ((4096, 4, 3), (40_960, 4, 3), (4096, 40, 3), (4096, 4, 30)):
        keywords = {"problem": scaled_problem(signals, bins)}
        actions = (np.random.default_rng(0).random((200, count)) < 0.5).astype(np.int64)
        gym.make_vec("anticq/Classical-v0", 1, **keywords)
        tracemalloc.start()
        envs = gym.make_vec("anticq/Classical-v0", count, **keywords)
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
