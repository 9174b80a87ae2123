import importlib.util

import pytest
from support import ALL_IDS, ROOT, python

from anticq_gym.solvers import evaluate
from anticq_gym.training import load_policy

# Importing the Zoo patches Gymnasium, so it is only ever imported in other processes.
pytestmark = pytest.mark.skipif(not importlib.util.find_spec("rl_zoo3"), reason="needs rl_zoo3")

CONFIG = ROOT / "examples/rl_zoo.yml"
TRAIN_EACH = """
import sys
from rl_zoo3.train import train
arguments = sys.argv[1:]
for env_id in {ids}:
    sys.argv[1:] = [*arguments, "--env", env_id]
    train()
"""


def test_the_zoo_trains_on_every_id(tmp_path):
    arguments = [
        "--algo",
        "ppo",
        "--gym-packages",
        "anticq_gym",
        "--conf-file",
        CONFIG,
        "--seed",
        "0",
        "--num-threads",
        "1",
        "--eval-freq",
        "-1",
    ]
    python(
        "-m",
        "rl_zoo3.train",
        *arguments,
        "--env",
        "anticq/Betting-v0",
        "-f",
        "long",
        cwd=tmp_path,
    )
    assert evaluate(load_policy(next(tmp_path.glob("long/ppo/*/*.zip"))), "anticq/Betting-v0").relative_regret < 0.01

    python(
        "-c",
        TRAIN_EACH.format(ids=ALL_IDS),
        *arguments,
        "-n",
        "100",
        "-params",
        "n_steps:8",
        "batch_size:64",
        "-f",
        "short",
        cwd=tmp_path,
    )
    assert len(list(tmp_path.glob("short/ppo/*/*.zip"))) == len(ALL_IDS)
    stacked = load_policy(next(tmp_path.glob("short/ppo/*RatingsMemory*/*.zip")))
    assert evaluate(stacked, "anticq/RatingsMemory-v0", episodes=20).regret > 0


def test_scoring_stays_exact_under_the_zoos_patches():
    script = """
import rl_zoo3.gym_patches
from anticq_gym.solvers import evaluate, solve
print(evaluate(solve("Betting").policy, "anticq/Betting-v0").exact)
"""
    assert python("-c", script).stdout == "True\n"
