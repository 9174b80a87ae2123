"""The JAX envs against gymnax's CartPole, in the same jitted scan."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import gymnax
import jax
import numpy as np
from env_speed import ONE_OF_EACH_KIND

from anticq_gym.jax import make

ENV_COUNTS = [64, 4096]
ENV_STEPS = 500_000
REPEATS = 7
STREAM_COUNTS = [2, 4, 8, 16, 32, 64]
CASES: dict[str, tuple[str, dict[str, Any]]] = {
    **{f"{name}Memory-v1": (f"{name}Memory-v1", {}) for name in ONE_OF_EACH_KIND},
    **{name: (name, {}) for name in ["TeamAwareness", "MarketShock", "Streams8"]},
    "a public Gaussian signal": ("ClassicalMemory-v1", {"signal_shift": 1}),
}
"""Each kind of Memory ID, and the slowest belief IDs, as a task and its keywords."""


def scanner(env: Any, params: Any, count: int) -> Callable[[], float]:
    """Return a function that times one rollout under random actions, in seconds per env step.

    Keys and actions are drawn in advance. Observations, rewards and both flags are collected, as a learner would.
    """
    steps = ENV_STEPS // count
    keys = jax.random.split(jax.random.key(0), (steps, count))
    actions = jax.numpy.asarray(np.random.default_rng(0).integers(env.num_actions, size=(steps, count)))

    def step(states: Any, inputs: Any) -> Any:
        observations, states, *rest, _ = jax.vmap(env.step, (0, 0, 0, None))(inputs[0], states, inputs[1], params)
        return states, (observations, *rest)

    rollout = jax.jit(lambda states, keys, actions: jax.lax.scan(step, states, (keys, actions)))
    _, states = jax.vmap(env.reset, (0, None))(keys[0], params)

    def run() -> float:
        began = time.perf_counter()
        jax.block_until_ready(rollout(states, keys, actions))
        return (time.perf_counter() - began) / (steps * count)

    run()
    return run


def against_cartpole(cases: dict[str, Any] = CASES, counts: list[int] = ENV_COUNTS) -> list[list[str]]:
    """Each figure is the median ratio to a timing of the peer just before it."""
    peers = [scanner(*gymnax.make("CartPole-v1"), count) for count in counts]
    table = [["steps a second, in JAX", *(f"{count:,} envs" for count in counts)]]
    rates = [1e-6 / statistics.median(peer() for _ in range(REPEATS)) for peer in peers]
    table.append(["gymnax's CartPole-v1", *(f"{rate:.1f} million" for rate in rates)])
    for name, (task, keywords) in cases.items():
        env, params = make(task, **keywords)
        ours = [scanner(env, params, count) for count in counts]
        ratios = [
            statistics.median(peer() / own() for _ in range(REPEATS)) for peer, own in zip(peers, ours, strict=True)
        ]
        table.append([name, *(f"{ratio:.1f}×" for ratio in ratios)])
    return table


def slowest() -> list[list[str]]:
    names = ["TeamAwarenessMemory-v1", "MarketShockMemory-v1", "Streams8Memory-v1"]
    return against_cartpole({name: CASES[name] for name in names}, ENV_COUNTS[-1:])


def by_streams() -> list[list[str]]:
    """How a step's time grows with its observation. Both are ratios to those of two streams."""
    envs = [make("Streams2Memory-v1", streams=count) for count in STREAM_COUNTS]
    sizes = [env.observation_space(params).shape[0] for env, params in envs]
    scanners = [scanner(env, params, ENV_COUNTS[0]) for env, params in envs]
    table = [["streams, in JAX", "observation", f"time of a step, {ENV_COUNTS[0]} envs"]]
    for count, size, own in zip(STREAM_COUNTS, sizes, scanners, strict=True):
        ratio = statistics.median(own() / scanners[0]() for _ in range(REPEATS))
        table.append([str(count), f"{size / sizes[0]:.1f}×", f"{ratio:.1f}×"])
    return table
