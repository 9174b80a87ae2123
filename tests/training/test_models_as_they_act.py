"""A model is scored with its scaling, its stack and its ε: live, saved, or returned to `compare`."""

import json

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecNormalize
from support import learners, plain_loop
from support.runs import compare_here, learners_rows

from anticq_gym.cli import main
from anticq_gym.solvers import evaluate, solve
from anticq_gym.training import SB3VecEnv, load_policy

BETTING = "anticq/Betting-v0"


def by_hand(env, column, threshold, epsilon=0.0):
    """A DQN that stops when one number of its observation passes a threshold."""
    model = sb3.DQN("MlpPolicy", env, policy_kwargs={"net_arch": []}, buffer_size=1, seed=0)
    layer, model.exploration_rate = model.q_net.q_net[0], epsilon
    with torch.no_grad():
        layer.weight.zero_()[1, column], layer.bias.zero_()[0] = 1.0, threshold
    return model


@pytest.fixture
def command(capsys):
    def command(*arguments, status=0):
        assert main(["evaluate", *map(str, arguments), "--json"]) == status
        out, errors = capsys.readouterr()
        return errors if status else json.loads(out)

    return command


def test_vec_normalize(command, tmp_path):
    env = VecNormalize(SB3VecEnv(BETTING, 64, initial_belief="uniform"))
    model = by_hand(env, 0, 0.5)
    model._last_obs, statistics = env.reset(), env.obs_rms
    truth = evaluate(lambda seen: seen[:, 0] > statistics.mean[0] + 0.5 * statistics.var[0] ** 0.5, BETTING).cost
    assert truth > 1.1 * solve("Betting").cost
    assert evaluate(model, BETTING).cost == evaluate(model.predict, gym.make(BETTING)).cost == pytest.approx(truth)
    assert evaluate(model, env, tolerance=1e-3).cost == pytest.approx(
        evaluate(model, SB3VecEnv(BETTING, initial_belief="uniform"), tolerance=1e-3).cost
    )
    assert statistics.count < 65

    model.save(tmp_path / "model.zip"), env.save(tmp_path / "scale.pkl")
    assert command("Betting", tmp_path / "model.zip", "--normalizer", tmp_path / "scale.pkl")["cost"] == pytest.approx(
        truth
    )
    assert "VecNormalize" in command("Betting", tmp_path / "model.zip", status=2)


@pytest.mark.slow
def test_a_learners_vec_normalize_reaches_the_leaderboard_and_the_folder(tmp_path):
    row = learners_rows(compare_here(["Betting"], [learners.scaled], seeds=1, steps=16_000, out=tmp_path))["scaled"]
    saved = load_policy(tmp_path / row["model"])
    (layer,) = saved.anticq_view["layers"]
    mean, spread = np.array(layer["mean"]), np.sqrt(layer["variance"])
    truth = evaluate(lambda seen: saved.predict((seen - mean) / spread, deterministic=True)[0], BETTING).cost
    assert row["cost"] == pytest.approx(truth) == evaluate(saved, BETTING).cost and spread.max() < 0.7


def test_epsilon(command, tmp_path):
    model = by_hand(gym.make(BETTING), 0, 0.449, epsilon=0.05)
    model.save(tmp_path / "model.zip")
    live = evaluate(model, BETTING, deterministic=False, episodes=20_000)
    saved = command("Betting", tmp_path / "model.zip", "--stochastic", "--episodes", 20_000)
    assert live.cost == pytest.approx(5.01, abs=1.6 * live.error) and live.error < 0.5
    assert saved["cost"] == pytest.approx(5.01, abs=1.6 * saved["error"]) and saved["error"] < 0.5
    assert command("Betting", tmp_path / "model.zip")["regret"] < 1e-6


def test_a_stack_that_is_padded_with_the_reset_frame(command, tmp_path):
    env = gym.wrappers.FlattenObservation(gym.wrappers.FrameStackObservation(gym.make(BETTING), 4))
    model = by_hand(env, 1, -0.1)  # Padded with zeros, it would stop at once.
    paid, spread = plain_loop(lambda seen, first: int(seen[1] > -0.1), env, 3000)
    result = evaluate(model, BETTING, episodes=3000)
    assert result.cost == pytest.approx(paid, abs=3 * 2**0.5 * spread) and result.cost < 8
    model.save(tmp_path / "model.zip")
    assert "ambiguous" in command("Betting", tmp_path / "model.zip", status=2)


def test_sb3s_own_envs(tmp_path):
    policy, monitor = solve("Betting").policy, Monitor(gym.make(BETTING), str(tmp_path / "log"))
    written = (tmp_path / "log.monitor.csv").read_bytes()
    assert evaluate(policy, make_vec_env(BETTING, 2)).exact
    assert evaluate(policy, gym.wrappers.TransformObservation(monitor, np.copy, None), episodes=100).regret < 1e-6
    assert (tmp_path / "log.monitor.csv").read_bytes() == written
