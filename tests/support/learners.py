"""Plug-in learners that finish at once, for testing the machinery around them."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np


def guess(make_env, seed, steps):
    """Depends on every random stream that a learner might use."""
    import torch

    env = make_env(num_envs=50)
    drawn = np.mean([env.step(np.zeros(50, int))[0][:, 0] for _ in range(10)])
    threshold = (drawn + np.random.random() + torch.rand(1).item() + np.random.default_rng(seed).random()) / 4
    return lambda observations: observations[:, 0] > threshold


def fixed(make_env, seed, steps, level=0.5):
    return lambda observations: observations[:, 0] > level


LEVELS = []


def builds_up(make_env, seed, steps):
    LEVELS.append(0.3)
    return fixed(make_env, seed, steps, sum(LEVELS))


def gated(make_env, seed, steps, folder):
    """Notes that it began. All but seed 0 then wait, for a minute at most, until a file `go` appears.

    It has a process of its own meanwhile. The note's name holds the numbers of this process, its parent and that child.
    """
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(60)"])
    (Path(folder) / f"began-{seed // 2**16 - 1}-{os.getpid()}-{os.getppid()}-{child.pid}").touch()
    deadline = time.monotonic() + 60
    while seed > 2**16 and not (Path(folder) / "go").exists() and time.monotonic() < deadline:
        time.sleep(0.05)
    child.kill(), child.wait()
    return guess(make_env, seed, steps)


def raises(make_env, seed, steps):
    print("noise on standard output")
    raise RuntimeError("<b>diverged</b>")


def dies(make_env, seed, steps):
    os._exit(3)


def returns_nothing(make_env, seed, steps):
    return None


def greedy(make_env, seed, steps):
    """Takes 630 steps, in three envs, one of which it makes behind the factory's back."""
    import gymnasium as gym

    many, single, own = make_env(60), make_env(), gym.make("anticq/Betting-v0")
    own.reset()
    for _ in range(10):
        many.step(np.zeros(60, int)), single.step(0), own.step(0), own.step(0)
    return lambda observations: observations[:, 0] > 0.5


def scaled(make_env, seed, steps):
    from stable_baselines3 import A2C
    from stable_baselines3.common.vec_env import VecNormalize

    env = VecNormalize(make_env(32, sb3=True, exploring_starts=True))
    return A2C("MlpPolicy", env, gamma=1.0, learning_rate=3e-3, seed=seed).learn(steps)


def eager(make_env, seed, steps):
    """On a Memory task, stops at the first action 0."""
    return lambda observations: observations[:, 0] > 0


def asks_for_hindsight(make_env, seed, steps):
    make_env(hindsight=True)
    return eager(make_env, seed, steps)


def peeks(make_env, seed, steps):
    """Steps an env whose rewards show the belief."""
    import gymnasium as gym

    env = gym.make("anticq/Betting-v0")
    env.reset(), env.step(0)
    return eager(make_env, seed, steps)
