import importlib.util

import pytest
import torch

from anticq_gym.training._learners import BUILT_IN


def check(name, **overrides):
    learner = BUILT_IN[name]
    if learner.uses_jax and not importlib.util.find_spec("gymnax"):
        pytest.skip("needs the jax extra")
    learner.check({"steps": 1000, **learner.settings_for(memory=False), **overrides})


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_tuned_settings_pass_a_check_that_draws_no_random_number(name):
    before = torch.get_rng_state()
    check(name)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("name", "setting", "message"),
    [
        ("gru_q", {"memory_widht": 4}, "Did you mean 'memory_width'"),
        ("gru_q", {"seed": 4}, "unknown setting 'seed'"),
        ("gru_q", {"memory": "lru"}, "unknown memory"),
        ("delta_q", {"memory_width": 30}, "multiple of 4"),
        ("gru_taught", {"memory_widht": 4}, "Did you mean 'memory_width'"),
        ("gru_ppo", {"initial_ending_chance": 1}, "initial_ending_chance must be"),
        ("gru_ppo", {"num_envs": None}, "num_envs must be"),
        ("hindsight", {"stretch": 1}, "stretch must be"),
        ("hindsight", {"memory": "delta"}, "unknown memory"),
        ("ppo", {"n_step": 8}, "Did you mean 'n_steps'"),
        ("ppo", {"n_steps": 0}, "n_steps must be"),
        ("ppo", {"batch_size": 1}, "PPO refuses.*batch_size"),
        ("ppo", {"policy_kwargs": {"layers": 3}}, "PPO refuses.*layers"),
        ("a2c", {"ent_coef": "x"}, "ent_coef must be"),
        ("recurrent_ppo", {"batch_size": "x"}, "batch_size must be"),
        ("dqn", {"stop_bias": -2}, "DQN has none"),
    ],
)
def test_a_bad_setting_is_refused_without_a_run(name, setting, message):
    with pytest.raises(ValueError, match=message):
        check(name, **setting)


def test_what_works_on_the_belief_is_off_on_a_memory_task():
    shown, hidden = (BUILT_IN["ppo"].settings_for(memory) for memory in (False, True))
    assert shown["frequencies"] and shown["exploring_starts"]
    assert hidden == shown | {"frequencies": [], "exploring_starts": False}
    assert BUILT_IN["gru_ppo"].settings_for(memory=True) == {"memory": "gru"}
