"""Training speed of the recurrent learners, beside our recurrent PPO and beside memories from the library memax."""

import contextlib
import functools
import runpy
import tempfile
import time
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from memax.equinox.semigroups.delta import DeltaNet
from memax.equinox.set_actions.gru import GRU

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.training._runs._env_factory import EnvFactory, Usage
from anticq_gym.training._runs._learner import loaded, make_learner
from anticq_gym.training._worker import Worker, packed

TASK, PEER, SEED = "Whisper1Memory", "gru_ppo", 1000
BUDGET, SECONDS = 20_000_000, 4
"""Each learner begins a full run, so that it uses as many envs as there, and is stopped after these CPU seconds."""

MemaxMemory = runpy.run_path(str(Path(__file__).parents[1] / "examples/memax_memory.py"))["MemaxMemory"]


class MemaxDelta(MemaxMemory):
    def model(self, key: Any) -> Any:
        """With as many numbers in its matrix as the four heads of our two layers have."""
        return DeltaNet(self.width, 16, key)


class MemaxGRU(MemaxMemory):
    def model(self, key: Any) -> Any:
        return GRU(self.width, key)


class TimeIsUpError(Exception):
    pass


def timing(
    name: str, streams: int = 1, seed: int = SEED, seconds: float = SECONDS, **changes: Any
) -> tuple[float, float]:
    """The CPU seconds until the learner's first update, and its steps a second after it."""
    _, setup = find_task(TASK if streams == 1 else gym.make("anticq/Streams8Memory-v1", streams=streams))
    learner = make_learner(name, name, setup, {})
    keywords = {key: value for key, value in learner.settings.items() if key != "steps"} | changes
    reports = []

    def report(steps_so_far: int, policy: Any) -> None:
        reports.append((steps_so_far, time.process_time()))
        if reports[-1][1] - reports[0][1] > seconds:
            raise TimeIsUpError

    with loaded(learner.source) as train, Usage.watch() as usage, contextlib.suppress(TimeIsUpError):
        make_env, began = EnvFactory(setup, seed, usage), time.process_time()
        train(make_env, seed, BUDGET, report=report, **keywords)
    (first_steps, first_time), (last_steps, last_time) = reports[0], reports[-1]
    return first_time - began, (last_steps - first_steps) / (last_time - first_time)


def learners() -> list[list[str]]:
    torch.set_num_threads(1)
    timings = {f"`{name}`": timing(name) for name in (PEER, "lru_ppo", "attention_ppo", "recurrent_ppo")}
    timings |= {f"`{name}`": timing(name) for name in ("gru_q", "lstm_q", "mingru_q", "delta_q", "attention_q")}
    for name, memory in (("GRU", MemaxGRU), ("DeltaNet", MemaxDelta)):
        timings[f"Q(λ) with memax's {name}"] = timing("gru_q", memory=memory)
    table = [["learner", "start-up", "steps a second", f"against `{PEER}`"]]
    for name, (start_up, speed) in timings.items():
        table.append([name, f"{start_up:.0f} s", f"{round(speed, -3):,.0f}", f"{speed / timings[f'`{PEER}`'][1]:.1f}×"])
    return table


def further_seed() -> list[list[str]]:
    """Two starts of `gru_q`, each in a new worker, beginning with an empty cache."""
    seconds = []
    with tempfile.TemporaryDirectory() as folder:
        for seed in (SEED, SEED + 1):
            with contextlib.closing(Worker([str(Path(__file__).parent)], jax_cache=folder)) as worker:
                seconds.append(worker.call(packed(functools.partial(timing, "gru_q", seed=seed, seconds=0), {}))[0])
    first, further = seconds
    header = ["start-up of `gru_q`", "first seed", "a further seed", "ratio"]
    return [header, [TASK, f"{first:.1f} s", f"{further:.1f} s", f"{further / first:.2f}"]]


def many_streams() -> list[list[str]]:
    speeds = {streams: timing("gru_q", streams, seconds=2)[1] for streams in (1, 16, 32)}
    rows = [
        [str(streams), f"{round(speed, -3):,.0f}", f"{speeds[1] / speed:.1f}×"] for streams, speed in speeds.items()
    ]
    return [["streams", "`gru_q`'s steps a second", "time against one stream"], *rows]
