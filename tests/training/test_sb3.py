import multiprocessing
import warnings

import gymnasium as gym
import numpy as np
import pytest
import sb3_contrib
import stable_baselines3 as sb3
import torch
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize
from support import ALL_IDS, IDS, NUDGE_IDS, STREAM_IDS, python, sampler, slow_but

from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.envs._finding._read_env import read_env
from anticq_gym.solvers import evaluate, solve
from anticq_gym.solvers._scoring._actor import Actor, with_own_wrappers
from anticq_gym.training import SB3VecEnv, load_policy
from anticq_gym.training._learners import DEFAULTS, _sb3
from anticq_gym.training._runs._sealed_envs import SealedVectorEnv

ACTIONS = (np.random.default_rng(0).random((80, 4)) < [0, 0.1, 0.5, 1]).astype(np.int64)


def run(env):
    env.seed(11)
    return (
        env.reset(),
        *(tuple(step[:3]) + tuple(step[3]) for step in map(env.step, ACTIONS[:, : env.num_envs])),
        env.reset(),
    )


@pytest.mark.parametrize("env_id", [*ALL_IDS, *NUDGE_IDS, *STREAM_IDS, "anticq/DeadlineMemory-v1"])
def test_sb3s_checker_has_no_warning(env_id):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id), skip_render_check=False)


@pytest.mark.parametrize(
    "env_id", [*slow_but(["anticq/TeamAwarenessMemory-v1", "anticq/Crowd1-v0"], ALL_IDS), STREAM_IDS[0]]
)
def test_the_adapter_matches_dummy_vec_env(env_id):
    keywords = {"max_episode_steps": 9, "initial_belief": "uniform", "render_mode": "rgb_array"}
    ours, theirs = SB3VecEnv(env_id, 4, **keywords), DummyVecEnv([lambda: gym.make(env_id, **keywords)] * 4)
    record = run(ours)
    assert data_equivalence(record, run(theirs), exact=True)
    assert record[9][3]["TimeLimit.truncated"] and "terminal_observation" in record[9][3]
    assert ours.get_attr("problem", 1) == theirs.get_attr("problem", 1)
    assert (ours.render() == theirs.render()).all()


@pytest.mark.parametrize("env_id", IDS)
def test_tensors_are_actions(env_id):
    env, many = gym.make(env_id), gym.make_vec(env_id, 2)
    env.reset(), many.reset()
    with pytest.raises(ValueError, match="action"):
        env.step(torch.tensor(0.5))
    assert not env.step(torch.tensor(0))[2] and env.step(torch.tensor(1))[2]
    assert many.step(torch.tensor([0, 1]))[2].tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_subproc_vec_env_after_the_solver_has_run(method):
    solve("Betting")

    remote = SubprocVecEnv([sampler()], start_method=method)
    try:
        assert data_equivalence(run(remote)[-2][:1], run(SB3VecEnv("anticq/Betting-v0"))[-2][:1], exact=True)
        assert remote.env_method("sample", IDS) == [sampler()().sample(IDS)]
    finally:
        remote.close()


@pytest.mark.slow
def test_torchs_thread_count_is_left_alone(tmp_path):
    script = """
import torch
torch.set_num_threads(3)
from anticq_gym.solvers import evaluate, solve
from anticq_gym.training import SB3VecEnv, compare
evaluate(solve("Ratings").policy, SB3VecEnv("anticq/Ratings-v0"))
compare(["Betting"], ["a2c"], seeds=1, steps=1, workers=1, out="out")
print(torch.get_num_threads())
"""
    assert python("-c", script, cwd=tmp_path).stdout == "3\n"


def test_sb3s_own_evaluation_agrees_with_ours():
    solution, env = solve("Betting"), VecMonitor(SB3VecEnv("anticq/Betting-v0", 100))
    env.seed(0)
    mean, spread = evaluate_policy(solution.policy, env, 4000)
    assert -mean == pytest.approx(solution.cost, abs=4 * float(spread) / 4000**0.5)


ALGORITHMS = [sb3.PPO, sb3.A2C, sb3.DQN]
ALGORITHMS += [sb3_contrib.QRDQN, sb3_contrib.TRPO, sb3_contrib.MaskablePPO, sb3_contrib.ARS, sb3_contrib.RecurrentPPO]


@pytest.mark.parametrize("algorithm", slow_but([sb3.PPO], ALGORITHMS))
@pytest.mark.filterwarnings("ignore:the step limit of 40")
def test_a_model_saved_elsewhere_scores_as_it_did_in_memory(algorithm, tmp_path):
    is_recurrent = algorithm is sb3_contrib.RecurrentPPO
    policy, network = ("MlpLstmPolicy", {"lstm_hidden_size": 8}) if is_recurrent else ("MlpPolicy", {})
    env = gym.make("anticq/Betting-v0", change_rate=0.5, step_limit=40)
    model = algorithm(policy, env, seed=0, policy_kwargs={"net_arch": [8], **network})
    model.save(tmp_path / "model.zip")
    result = evaluate(model, env, episodes=50)
    assert result == evaluate(load_policy(tmp_path / "model.zip"), env, episodes=50)
    assert result.exact == (not is_recurrent and result.truncation_rate == 0)
    assert not evaluate(model, env, episodes=50, deterministic=False).exact
    with pytest.raises(ValueError, match="trained with observation='belief'"):
        evaluate(model, "anticq/BettingMemory-v1")


def test_frames_are_stacked_as_in_training():
    plain = SB3VecEnv("anticq/TeamAwarenessMemory-v1", 4)
    stacked, seen = VecFrameStack(SB3VecEnv("anticq/TeamAwarenessMemory-v1", 4), 3), []

    def policy(observations):
        seen.append(observations)
        return ACTIONS[len(seen) - 1]

    policy.observation_space = stacked.observation_space
    actor = Actor(policy, with_own_wrappers(policy, read_env(plain)).layers, plain.action_space, True)
    plain.seed(0), stacked.seed(0)
    observations, expected, starts = plain.reset(), stacked.reset(), np.ones(4, bool)
    for _ in ACTIONS:
        actions = actor(observations, starts)
        assert (seen[-1] == expected).all()
        (observations, _, starts, _), expected = plain.step(actions), stacked.step(actions)[0]


@pytest.mark.parametrize("env_id", NUDGE_IDS)
def test_the_adapter_passes_nudges_on(env_id):
    records = []
    keywords = {"step_limit": 9, "reward": "realized"}
    for env in (SB3VecEnv(env_id, 4, **keywords), DummyVecEnv([lambda: gym.make(env_id, **keywords)] * 4)):
        actions = np.random.default_rng(0).integers(env.action_space.n, size=(60, 4))
        env.seed(3)
        records.append((env.reset(), *(tuple(step[:3]) + tuple(step[3]) for step in map(env.step, actions))))
    assert data_equivalence(*records, exact=True)


@pytest.mark.parametrize("env_id", ["anticq/Whisper1-v0", "anticq/Nudge3-v0"])
def test_stop_bias_is_the_log_odds_of_stopping_however_many_ways_there_are_to_continue(env_id):
    settings = {**DEFAULTS, "stop_bias": -3.0}
    model = _sb3.build(lambda count, **_: SB3VecEnv(env_id, count), 0, settings)
    chances = model.policy.get_distribution(torch.zeros(1, 2)).distribution.probs
    assert chances[0, 1].logit().item() == pytest.approx(-3, abs=0.05)


@pytest.mark.parametrize("native", [False, True])
@pytest.mark.parametrize("streams", [1, 2])
@pytest.mark.parametrize("reward", ["expected", "realized", "terminal", "flat"])
@pytest.mark.parametrize(("limit", "bootstraps"), [("step_limit", False), ("max_episode_steps", True)])
def test_ppo_adds_a_value_past_a_users_time_limit_and_never_past_ours(limit, bootstraps, reward, streams, native):
    env_id, keywords = "anticq/BettingMemory-v1", {"reward": reward, "streams": streams, "change_rate": 1, limit: 4}
    envs = SB3VecEnv(env_id, **keywords) if native else DummyVecEnv([lambda: gym.make(env_id, **keywords)])
    model = sb3.PPO("MlpPolicy", envs, n_steps=4, batch_size=4, n_epochs=1, gamma=1, seed=0)
    with torch.no_grad():
        model.policy.action_net.bias[1] = -50  # It never stops.
        model.policy.value_net.weight[:], model.policy.value_net.bias[:] = 0, 100
    twin = gym.make(env_id, **keywords)
    twin.reset(seed=0)
    paid = sum(twin.step(0)[1] for _ in range(4))
    assert model.learn(4).rollout_buffer.rewards.sum() == pytest.approx(paid + 100 * bootstraps)


@pytest.mark.slow
def test_sb3_learns_streams_with_no_glue():
    """It gets the ID and nothing else of ours. Stopping at once costs 40, the best timer 27, and the optimum 7.34."""
    envs = make_vec_env("anticq/Streams2-v0", 8, seed=1000)
    settings = {"n_steps": 128, "batch_size": 256, "n_epochs": 4, "gamma": 1, "learning_rate": 3e-3, "ent_coef": 0.01}
    model = sb3.PPO("MlpPolicy", VecNormalize(envs, norm_obs=False, gamma=0.9), gae_lambda=0.5, seed=1000, **settings)
    mean_return, _ = evaluate_policy(model.learn(40_000), envs, 200)
    assert -mean_return < 12


def test_sealed_streams_hand_over_the_same_observations_and_rewards_and_nothing_else():
    keywords = find_task("Streams4Memory-v1")[1].keywords()
    sealed = SB3VecEnv._around(
        SealedVectorEnv(hindsight=False, teacher=False, num_envs=4, autoreset_mode="Disabled", **keywords)
    )
    ours, plain = run(sealed)[1:-1], run(SB3VecEnv("Streams4Memory-v1", 4))[1:-1]
    assert data_equivalence(tuple(step[:3] for step in ours), tuple(step[:3] for step in plain), exact=True)
    assert {key for step in ours for info in step[3:] for key in info} == {
        "TimeLimit.truncated",
        "terminal_observation",
    }


def test_a_parameter_cannot_be_set_in_vain():
    with pytest.raises(ValueError, match="make a new SB3VecEnv"):
        SB3VecEnv("anticq/Betting-v0").set_attr("false_alarm_cost", 4)


@pytest.mark.parametrize("env_id", ["anticq/Betting-v0", "anticq/Crowd2Memory-v1", "anticq/Streams4-v0"])
def test_full_infos_match_dummy_vec_env(env_id):
    theirs = DummyVecEnv([lambda: gym.make(env_id, info="full")] * 4)
    assert data_equivalence(run(SB3VecEnv(env_id, 4, info="full")), run(theirs), exact=True)


def test_the_quicker_recurrent_buffer_gives_the_same_update():
    weights = []
    for quicker in (False, True):
        env = SB3VecEnv("anticq/BettingMemory-v1", 8)
        sizes = {"n_steps": 16, "batch_size": 50, "n_epochs": 2, "gamma": 0.9, "gae_lambda": 0.8}
        network = {"lstm_hidden_size": 8, "n_lstm_layers": 2}
        model = sb3_contrib.RecurrentPPO("MlpLstmPolicy", env, **sizes, policy_kwargs=network, seed=0)
        if quicker:
            model.rollout_buffer = _sb3.PaddedAtOnce.like(model.rollout_buffer)
        weights.append(model.learn(256).policy.parameters_to_vector())
    assert weights[0] == pytest.approx(weights[1], abs=1e-5)
