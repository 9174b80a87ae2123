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
TRAINED = ["TeamAwareness-v0", "Crowd2-v0", "Nudge3-v0"]
TRAINED += [f"{task}Memory-v1" for task in ("TeamAwareness", "MarketShock", "Crowd1", "Nudge3", "Streams2")]
IN_THE_ZOO = """
import sys
from rl_zoo3.train import train

def train_on(env_id, arguments):
    sys.argv[1:] = ["--conf-file", {config!r}, "--env", f"anticq/{{env_id}}", *arguments.split()]
    sys.argv += "--algo ppo --gym-packages anticq_gym --seed 0 --num-threads 1 --eval-freq -1".split()
    train()

train_on("Betting-v0", "-f long -n 180000")
for env_id in {ids}:
    train_on(env_id, "-f short -n 16 -params n_envs:2 n_steps:8 batch_size:16")

import rl_zoo3.gym_patches
from anticq_gym.solvers import evaluate, solve
print("exact:", evaluate(solve("Betting").policy, "anticq/Betting-v0").exact)
"""


def test_the_file_has_settings_for_every_id():
    assert sorted(pytest.importorskip("yaml").safe_load(CONFIG.read_text("utf-8"))) == sorted(EVERY_ID)


@pytest.mark.slow
def test_the_zoo_trains_on_every_kind_of_id_and_scoring_stays_exact_under_its_patches(tmp_path):
    output = python("-c", IN_THE_ZOO.format(config=str(CONFIG), ids=TRAINED), cwd=tmp_path).stdout
    assert output.endswith("exact: True\n")
    assert evaluate(load_policy(next(tmp_path.glob("long/ppo/*/*.zip"))), "anticq/Betting-v0").relative_regret < 0.01
    assert len(list(tmp_path.glob("short/ppo/*/*.zip"))) == len(TRAINED)
    for task in "TeamAwarenessMemory", "Nudge3Memory":
        stacked = load_policy(next(tmp_path.glob(f"short/ppo/*{task}*/*.zip")))
        assert evaluate(stacked, task, episodes=20).regret > 0
