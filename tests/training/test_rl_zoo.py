import importlib.util

import gymnasium as gym
import pytest
from support import ROOT, python

from anticq_gym.solvers import evaluate
from anticq_gym.training import load_policy

# Importing the Zoo patches Gymnasium, so it is only ever imported in other processes.
pytestmark = pytest.mark.skipif(not importlib.util.find_spec("rl_zoo3"), reason="needs rl_zoo3")

CONFIG = ROOT / "examples/rl_zoo.yml"
EVERY_ID = [env_id for env_id in gym.registry if env_id.startswith("anticq/")]
# One ID for each set of settings in the file, and one for each shape of observation or number of actions.
TRAINED = ["TeamAwareness-v0", "Crowd2-v0", "Nudge3-v0", "RatingsMemory-v0", "Whisper3Memory-v0"]
TRAINED += [f"{task}Memory-v1" for task in ("TeamAwareness", "MarketShock", "Crowd1", "Nudge1", "Nudge3", "Streams2")]
TRAIN_EACH = """
import sys
from rl_zoo3.train import train
arguments = sys.argv[1:]
for env_id in {ids}:
    sys.argv[1:] = [*arguments, "--env", env_id]
    train()
"""


def test_the_file_has_settings_for_every_id():
    assert sorted(pytest.importorskip("yaml").safe_load(CONFIG.read_text("utf-8"))) == sorted(EVERY_ID)


@pytest.mark.slow
def test_the_zoo_trains_on_every_kind_of_id(tmp_path):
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
        TRAIN_EACH.format(ids=[f"anticq/{name}" for name in TRAINED]),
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
    assert len(list(tmp_path.glob("short/ppo/*/*.zip"))) == len(TRAINED)
    stacked = load_policy(next(tmp_path.glob("short/ppo/*RatingsMemory*/*.zip")))
    assert evaluate(stacked, "anticq/RatingsMemory-v0", episodes=20).regret > 0
    nudging = load_policy(next(tmp_path.glob("short/ppo/*Nudge3Memory*/*.zip")))
    assert evaluate(nudging, "anticq/Nudge3Memory-v1", episodes=20).regret > 0


@pytest.mark.slow
def test_scoring_stays_exact_under_the_zoos_patches():
    script = """
import rl_zoo3.gym_patches
from anticq_gym.solvers import evaluate, solve
print(evaluate(solve("Betting").policy, "anticq/Betting-v0").exact)
"""
    assert python("-c", script).stdout == "True\n"
