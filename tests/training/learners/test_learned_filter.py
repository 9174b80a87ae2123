import gymnasium as gym
import pytest
from support import problem_of
from support.runs import compare_here

from anticq_gym import Family
from anticq_gym.solvers import evaluate
from anticq_gym.training._learners._learned_filter import train


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_the_units_of_the_costs_do_not_matter(unit):
    costs = {"delay_cost": unit, "false_alarm_cost": 10 * unit}
    policy = train(lambda count, **mode: gym.make_vec("anticq/Betting-v0", count, **mode, **costs), 0, 20_000)
    assert evaluate(policy, "anticq/Betting-v0").relative_regret < 0.03


def test_a_task_whose_rewards_are_not_the_belief_is_refused_before_any_run(tmp_path):
    members = [(problem_of("Betting", delay_cost=cost), [cost]) for cost in (1, 2)]
    varied = Family(members, members)
    for task, cause in (varied, "same delay_cost"), ("Nudge1", "has nudges"), ("BettingMemory-v1", 'reward="expected"'):
        with pytest.raises(ValueError, match=f"learned_filter.*{cause}"):
            compare_here({"mine": task}, ["learned_filter"], out=tmp_path)
