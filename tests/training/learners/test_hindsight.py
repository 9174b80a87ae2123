import gymnasium as gym
import numpy as np
import pytest
import torch

from anticq_gym.solvers import evaluate
from anticq_gym.training._learners._hindsight import Evidence, HindsightPolicy, collect, train
from anticq_gym.training._learners._memories import GRU


def envs_of(name, **changes):
    return lambda count, hindsight=True, autoreset_mode="SameStep": gym.make_vec(
        f"anticq/{name}", count, autoreset_mode=autoreset_mode, **changes
    )


def played_blind(env, length):
    torch.manual_seed(0)
    env.reset(seed=0)
    policy = HindsightPolicy(env.single_observation_space.shape[0], int(env.single_action_space.n), GRU, 4, 4)
    return policy, collect(env, policy, length, np.random.default_rng(0))


class Truth(gym.vector.VectorWrapper):
    """Notes the hidden state before each step."""

    def reset(self, **keywords):
        observations, info = self.env.reset(**keywords)
        self.changed = [info["changed"]]
        return observations, info

    def step(self, actions):
        result = self.env.step(actions)
        self.changed.append(result[-1]["changed"])
        return result


@pytest.mark.parametrize("changes", [{}, {"step_limit": 30, "initial_belief": 0.3}])
def test_the_labels_are_the_hidden_state(changes):
    env = Truth(envs_of("Nudge2Memory-v1", info="full", **changes)(30))
    _, steps = played_blind(env, 200)
    assert (steps.changed.numpy() == np.array(env.changed[:-1])).all() and 0.2 < steps.changed.float().mean() < 0.8


@pytest.mark.parametrize(("reward", "unit"), [("flat", 1e-6), ("realized", 1e5), ("expected", 1)])
def test_the_costs_are_read_off_any_dense_reward_in_any_units(reward, unit):
    problem = gym.make("anticq/Nudge1-v0").unwrapped.problem
    nudges = [type(nudge)(nudge.agent, 0.5 * unit) for nudge in problem.nudges]
    problem = problem.replace(delay_cost=unit, false_alarm_cost=50 * unit, nudges=nudges)
    policy, steps = played_blind(envs_of("Nudge1Memory-v1", problem=problem, reward=reward)(600), 300)
    policy.cost_model.fit(Evidence(steps), 100)
    costs = policy.cost_model(steps.observations[:50])
    assert costs.false_alarm.mean().item() == pytest.approx(50, rel=0.08)
    assert costs.change_rate.mean().item() == pytest.approx(0.02, rel=0.08)
    assert costs.by_way.mean(dim=(0, 1)).tolist() == pytest.approx([0, 0.5], abs=0.03)


def test_a_familys_costs_are_read_off_its_context():
    env = envs_of("Crowd1Memory-v1", num_problems=100)(600)
    policy, steps = played_blind(env, 400)
    policy.cost_model.fit(Evidence(steps), 150)
    costs, problems = policy.cost_model(torch.tensor(env.reset()[0])), env.call("problem")
    for found, name in (costs.false_alarm, "false_alarm_cost"), (costs.change_rate, "change_rate"):
        truth = np.array([getattr(problem, name) for problem in problems])
        assert np.median(np.abs(np.log(found[:, 0].numpy() / truth))) < 0.2 < np.std(np.log(truth))


def test_it_learns_to_detect_within_its_budget():
    reports = []
    make_env = envs_of("ClassicalMemory-v1")
    policy = train(make_env, 0, 60_000, lambda steps, _: reports.append(steps), rounds=3, minibatches=1)
    assert evaluate(policy, "anticq/ClassicalMemory-v1", episodes=500).relative_regret < 0.05
    assert len(reports) == 2 and 19_000 < reports[0] <= 20_000


@pytest.mark.slow
def test_it_learns_which_nudge_tells_most():
    policy = train(envs_of("Nudge3Memory-v1"), 0, 150_000, rounds=3, minibatches=1)
    regret = evaluate(policy, "anticq/Nudge3Memory-v1", episodes=500).relative_regret
    assert regret < 0.4  # The best policy that never nudges has 0.81.


def test_a_reward_that_hides_the_costs_is_refused():
    with pytest.raises(ValueError, match=r'never met a cost of waiting.*"terminal"'):
        train(envs_of("Whisper1Memory-v1", reward="terminal"), 0, 20_000)
