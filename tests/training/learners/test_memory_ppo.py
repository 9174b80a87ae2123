import pickle
import re
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch
from support import ROOT

from anticq_gym.solvers import evaluate
from anticq_gym.training._learners._memories import MEMORIES
from anticq_gym.training._learners._memory_ppo import Agent, Envs, Rollout, advantages_of, collect, memory_ppo


class Recall(gym.Env):
    """A task that is not ours: it shows one of three cues, then two blanks, and then pays for naming the cue."""

    observation_space, action_space = gym.spaces.Box(0, 1, (4,)), gym.spaces.Discrete(3)
    ASK = np.eye(4, dtype=np.float32)[3]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cue, self.time = self.np_random.integers(3), 0
        return np.eye(4, dtype=np.float32)[self.cue], {}

    def step(self, action):
        self.time += 1
        over = self.time == 4
        return self.ASK * (self.time == 3), float(over and action == self.cue), over, False, {}


def make_recall(count, autoreset_mode):
    return gym.vector.SyncVectorEnv([Recall] * count, autoreset_mode=autoreset_mode)


def envs_of(name, **changes):
    return partial(gym.make_vec, f"anticq/{name}", **changes)


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.slow
def test_each_memory_learns_a_task_that_is_not_ours(memory):
    policy, state = memory_ppo(make_recall, 0, 20_000, memory=memory, rollout_steps=8), None
    for observations in np.eye(4)[:3], np.zeros((3, 4)), np.zeros((3, 4)), np.tile(Recall.ASK, (3, 1)):
        actions, state = policy.predict(observations, state)
    assert actions.tolist() == [0, 1, 2]


def test_an_env_that_resets_in_the_next_step_gives_the_same_transitions():
    def transitions(mode):
        env, agent = Envs(lambda count, **_: make_recall(count, mode), 1), Agent(4, 3, MEMORIES["gru"], 4, 4)
        rollout, _ = collect(env, agent, env.reset(seed=0)[0], [True], agent.initial_state(1), 30)
        columns = rollout.observations[:-1], rollout.starts[:-1], rollout.starts[1:]
        return [column[rollout.counts][:24].tolist() for column in columns]

    assert transitions("NextStep") == transitions("SameStep")
    with pytest.raises(ValueError, match="reset by themselves"):
        transitions("Disabled")


@pytest.mark.slow
def test_it_learns_cartpole_from_gymnasiums_own_vector_env():
    policy, env = memory_ppo(partial(gym.make_vec, "CartPole-v1"), 1000, 30_000), gym.make("CartPole-v1")
    (observation, _), state = env.reset(seed=0), None
    for _ in range(40):  # A pole that is pushed at random falls in about 20 steps.
        action, state = policy.predict(observation, state)
        observation, _, fell, _, _ = env.step(int(action))
        assert not fell


@pytest.mark.slow
def test_the_probe_example_finds_the_belief_in_a_network_that_has_learned(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    code, names = (ROOT / "examples/belief_probe.py").read_text("utf-8"), {}
    exec(code.replace("2_000_000", "400_000"), names)
    untrained, trained = map(float, re.findall(r"R² (\S+)", capsys.readouterr().out))
    assert untrained + 0.1 < trained <= 1 and (tmp_path / "belief_probe.png").stat().st_size
    # The best timer has a relative regret of 650%, and Shiryaev's rule of 89%.
    assert evaluate(names["networks"]["trained"], "anticq/Contrarian1Memory-v1", episodes=300).relative_regret < 2


@pytest.mark.parametrize("name", ["Whisper1Memory-v1", "Nudge3Memory-v1"])
def test_the_action_that_ends_episodes_is_found_and_starts_out_rare(name):
    agent = memory_ppo(envs_of(name), 0, 20_000, learning_rate=0, initial_ending_chance=0.1)
    chances = agent.actor.bias.softmax(dim=0).tolist()
    assert chances.pop(1) == pytest.approx(0.1) and chances == pytest.approx([0.9 / len(chances)] * len(chances))


def test_a_seed_gives_one_policy_in_any_units_and_keeps_to_the_budget():
    reports, weights = [], []
    for unit in 1, 2.0**-20:
        make_env = envs_of("Whisper1Memory-v1", delay_cost=unit, false_alarm_cost=50 * unit)
        policy = memory_ppo(make_env, 7, 400, lambda steps, _: reports.append(steps))
        weights.append(torch.nn.utils.parameters_to_vector(policy.parameters()))
    assert torch.equal(*weights) and 350 < max(reports) <= 400


def test_advantages_are_weighted_sums_of_errors_within_an_episode():
    starts, values = torch.tensor([[True], [False], [True], [False]]), torch.tensor([[1.0], [2], [4], [8]])
    rollout = Rollout(None, starts, values, None, None, rewards=torch.tensor([[2.0], [20], [200]]), counts=None)
    errors = [1 + 2 - 1, 10 - 2, 100 + 8 - 4]
    assert advantages_of(rollout, 2, 0.5).flatten().tolist() == [errors[0] + 0.5 * errors[1], *errors[1:]]


def test_predict_takes_one_observation_or_a_batch_and_refuses_another_tasks():
    policy = memory_ppo(envs_of("Nudge2Memory-v1"), 0, 1, initial_ending_chance=None)
    action, state = policy.predict(np.zeros(5))
    assert action.shape == () and policy.predict(np.zeros(5), state, True)[1] == pytest.approx(state)
    assert set(policy.predict(np.zeros((200, 5)), deterministic=False)[0].tolist()) == {0, 1, 2, 3}
    with pytest.raises(ValueError, match="made for observations of 5 numbers"):
        policy.predict(np.zeros((3, 2)))


@pytest.mark.parametrize(("env_id", "cause"), [("Pendulum-v1", "discrete actions"), ("FrozenLake-v1", "flat observ")])
def test_an_env_that_it_cannot_play_is_refused(env_id, cause):
    with pytest.raises(ValueError, match=cause):
        memory_ppo(lambda count, **_: gym.make_vec(env_id, count), 0, 1)


def test_a_policy_of_a_later_format_is_refused():
    policy = pickle.loads(pickle.dumps(memory_ppo(envs_of("Whisper1Memory-v1"), 0, 1)))
    with pytest.raises(ValueError, match=r"format 2.*upgrade"):
        policy.__setstate__(policy.__getstate__() | {"format": 2})


@pytest.mark.parametrize("setting", [{"memory": "lstm"}, {"epochs": 0}, {"actor_lambda": 2}, {"learning_rate": "x"}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=next(iter(setting))):
        memory_ppo(envs_of("Whisper1Memory-v1"), 0, 1, **setting)
