"""TorchRL and Minari, run for real on every shape of observation and of action."""

import gymnasium as gym
import numpy as np
import pytest
from support import STREAM_IDS, slow_but

from anticq_gym.solvers import evaluate, solve

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(minari|torchrl|tensordict).*")
TASKS = ["Betting", "Ratings", "Accommodation", "TeamAwareness", "Deadline", "Crowd1", "Nudge1", "Nudge2", "Nudge3"]
ENV_IDS = [f"anticq/{task}{suffix}" for task in TASKS for suffix in ("-v0", "Memory-v1")]
ENV_IDS = slow_but(["anticq/TeamAwareness-v0", "anticq/Nudge2Memory-v1"], ENV_IDS)


@pytest.mark.parametrize("env_id", ENV_IDS)
def test_torchrl(env_id):
    envs = pytest.importorskip("torchrl.envs")
    single = envs.GymEnv(env_id, categorical_action_encoding=True)
    envs.check_env_specs(single)
    single.set_seed(0)
    assert single.rollout(40, break_when_any_done=False)["next", "terminated"].any()
    many = envs.GymWrapper(gym.make_vec(env_id, 3, autoreset_mode="SameStep"), categorical_action_encoding=True)
    steps = many.rollout(30, break_when_any_done=False)
    stops = steps["action"].reshape(3, 30) == 1
    assert steps.shape == (3, 30) and (steps["next", "terminated"][..., 0] == stops).all()


@pytest.mark.parametrize("env_id", slow_but([], STREAM_IDS[::3]))
def test_torchrl_and_minari_take_streams(env_id, minari):
    envs = pytest.importorskip("torchrl.envs")
    envs.check_env_specs(envs.GymEnv(env_id, categorical_action_encoding=True))
    many = envs.GymWrapper(gym.make_vec(env_id, 3, autoreset_mode="SameStep"), categorical_action_encoding=True)
    assert many.rollout(30, break_when_any_done=False)["next", "terminated"].any()
    collector = minari.DataCollector(gym.make(env_id, info="full"), record_infos=True)
    collector.reset(seed=0)
    for action in (0, 0, 1, 0, 1):
        collector.step(action)
    (episode,) = collector.create_dataset("test/streams-v0")
    assert episode.infos["belief"].shape == (6, 2) and episode.terminations.tolist() == [False] * 4 + [True]


@pytest.mark.parametrize("env_id", ["anticq/Betting-v0", "anticq/Crowd1-v0"])
def test_torchrl_reads_infos_and_resets_a_vector_env_itself(env_id):
    envs = pytest.importorskip("torchrl.envs")
    single = envs.GymWrapper(gym.make(env_id, info="full")).auto_register_info_dict()
    steps = single.rollout(20, break_when_any_done=False)["next"]
    assert steps["belief"].flatten().numpy() == pytest.approx(steps["observation"][:, 0].numpy(), abs=1e-6)
    steps = envs.GymWrapper(gym.make_vec(env_id, 3, autoreset_mode="Disabled")).rollout(30, break_when_any_done=False)
    assert steps.shape == (3, 30) and steps["next", "terminated"].any()


@pytest.fixture
def minari(tmp_path, monkeypatch):
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    return pytest.importorskip("minari")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("env_id", ENV_IDS)
def test_minari_records_and_replays(env_id, minari):
    collector = minari.DataCollector(gym.make(env_id, info="full"), record_infos=True)
    for seed in range(2):
        collector.reset(seed=seed)
        for action in (0, 0, 2 if collector.action_space.n > 2 else 0, 0, 1):
            collector.step(action)
    dataset = collector.create_dataset("test/five-v0")
    env = dataset.recover_environment()
    for seed, episode in enumerate(dataset):
        replayed = [env.reset(seed=seed)[0], *(env.step(action)[0] for action in episode.actions)]
        assert (np.array(replayed) == episode.observations).all() and len(episode.infos["changed"]) == 6
    assert dataset.total_episodes == 2


@pytest.mark.filterwarnings("ignore")
def test_scoring_leaves_a_collector_untouched(minari):
    collector = minari.DataCollector(gym.make("anticq/Betting-v0"))
    collector.reset(seed=0), collector.step(1)
    assert abs(evaluate(solve("Betting").policy, collector).regret) < 1e-7
    assert collector.create_dataset("test/one-v0").total_episodes == 1
