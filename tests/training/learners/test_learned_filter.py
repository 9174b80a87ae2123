import gymnasium as gym
import numpy as np
import pytest
import torch
from support import problem_of
from support.runs import compare_here

from anticq_gym import Family
from anticq_gym.solvers import evaluate
from anticq_gym.training._learners._learned_filter import train


def regret_after_training(unit, seed):
    """Train as `compare` does, which seeds torch for its learners, with both costs in multiples of `unit`."""
    torch.manual_seed(seed)
    costs = {"delay_cost": unit, "false_alarm_cost": 10 * unit}
    policy = train(lambda count, **mode: gym.make_vec("anticq/Betting-v0", count, **mode, **costs), seed, 20_000)
    return evaluate(policy, "anticq/Betting-v0").relative_regret


@pytest.mark.slow
def test_the_units_of_the_costs_do_not_matter():
    usual, tiny, huge = ([regret_after_training(unit, seed) for seed in range(3)] for unit in (1, 1e-4, 1e4))
    assert tiny == pytest.approx(usual, abs=1e-3) and huge == pytest.approx(usual, abs=1e-3)
    # So short a run ends a few percent above the optimum on about one seed in ten, in any units.
    assert np.median(usual) < 0.03


def test_it_learns_from_a_short_run():
    assert regret_after_training(1, 0) < 0.1  # The best timer has 1.6.


def test_a_task_whose_rewards_are_not_the_belief_is_refused_before_any_run(tmp_path):
    members = [(problem_of("Betting", delay_cost=cost), [cost]) for cost in (1, 2)]
    varied = Family(members, members)
    for task, cause in (varied, "same delay_cost"), ("Nudge1", "has nudges"), ("BettingMemory-v1", 'reward="expected"'):
        with pytest.raises(ValueError, match=f"learned_filter.*{cause}"):
            compare_here({"mine": task}, ["learned_filter"], out=tmp_path)
