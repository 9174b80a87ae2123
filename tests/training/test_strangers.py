import pytest

from anticq_gym.solvers import evaluate, solve

sb3_contrib = pytest.importorskip("sb3_contrib")
training = pytest.importorskip("anticq_gym.training")


@pytest.mark.slow
def test_recurrent_ppo_trains_on_strangers_with_no_glue():
    env = training.SB3VecEnv("anticq/Strangers1Memory-v1", 4)
    model = sb3_contrib.RecurrentPPO("MlpLstmPolicy", env, n_steps=16, batch_size=64, n_epochs=1, seed=0).learn(128)
    result = evaluate(model, "Strangers1", episodes=50, deterministic=False)
    assert result.cost - result.regret == pytest.approx(solve("Strangers1").cost) and result.regret > 0
