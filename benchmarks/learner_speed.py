"""Training speed of the recurrent learners, beside SB3-Contrib's RecurrentPPO: python benchmarks/learner_speed.py"""

import statistics
import time
from collections.abc import Callable
from typing import Any

import torch

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.training._learners import _sb3
from anticq_gym.training._learners._by_name import make_learner
from anticq_gym.training._learners._settings import PROTOCOL
from anticq_gym.training._runs._env_factory import EnvFactory, Usage

TASK, PEER = "Whisper1Memory-v1", "recurrent_ppo"
STEPS = 150_000
"""Enough for the PPOs to use as many envs as in a full run."""
WARM_UP_STEPS, REPEATS = 5000, 3


def trainer(name: str) -> Callable[[int, int], float]:
    """Return a function that trains the learner with its benchmark settings, and gives its steps per CPU second."""
    _, setup = find_task(TASK)
    learner = make_learner(name, name, setup, {}, PROTOCOL)
    keywords = {key: value for key, value in learner.settings.items() if key != "steps"}

    def ignore(steps: int, policy: Any) -> None:
        pass

    def speed(seed: int, steps: int) -> float:
        with learner.loaded() as train, Usage.watch() as usage:
            make_env, began = EnvFactory(setup, seed, usage), time.process_time()
            if train is None:
                _sb3.learn(learner.settings, make_env, seed, steps, ignore)
            else:
                train(make_env, seed, steps, **keywords)
            return usage.steps / (time.process_time() - began)

    speed(0, WARM_UP_STEPS)
    return speed


def learners() -> list[list[str]]:
    """Each ratio is the median over rounds in which every learner is timed once, on one thread."""
    torch.set_num_threads(1)
    trainers = {name: trainer(name) for name in (PEER, "gru_ppo", "lru_ppo", "attention_ppo")}
    rounds = [{name: speed(seed, STEPS) for name, speed in trainers.items()} for seed in range(REPEATS)]
    table = [["learner", "steps a second", f"against `{PEER}`"]]
    for name in trainers:
        speed = statistics.median(each[name] for each in rounds)
        ratio = statistics.median(each[name] / each[PEER] for each in rounds)
        table.append([f"`{name}`", f"{round(speed, -3):,.0f}", f"{ratio:.1f}×"])
    return table


if __name__ == "__main__":
    header, *rows = learners()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
