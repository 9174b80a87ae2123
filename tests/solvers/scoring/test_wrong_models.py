"""A policy whose model rules out what an agent did goes on, and scoring says so."""

import pickle

import gymnasium as gym
import pytest
from support import problem_of

from anticq_gym.solvers import Detector, evaluate, optimal_policy, solve
from anticq_gym.solvers._optimal_policy import MemoryPolicy

pytestmark = pytest.mark.usefixtures("narrow_intervals")
ACCOMMODATION = "anticq/AccommodationMemory-v1"


class Inside:
    """A user's policy with one of ours inside it."""

    def __init__(self, env):
        self.inner = optimal_policy(env)

    def predict(self, observation, state=None, episode_start=None):
        return self.inner.predict(observation, state, episode_start)


@pytest.mark.parametrize("make", [optimal_policy, lambda env: Detector(env.unwrapped.problem), Inside])
def test_a_slightly_wrong_model_loses_a_little_and_draws_a_warning(make):
    policy = make(gym.make(ACCOMMODATION, beta=1e-9))
    with pytest.warns(UserWarning, match="model rules out") as caught:
        result = evaluate(policy, gym.make(ACCOMMODATION, beta=0.05), episodes=1000)
    assert 0 < result.relative_regret < 0.05 and caught[0].filename == __file__


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("task", "blind", "cost"),
    [
        ("Accommodation", {"beta": 1e-9}, 3.564),
        ("TeamAwareness", {"beta": 1e-9}, 5.79),
        ("MarketShock", {"alpha": 0}, 23.26),
    ],
)
def test_a_model_that_is_wrong_on_purpose_draws_none(task, blind, cost):
    """The costs come from a simulation apart from this package, and are good to 0.5%."""
    policy = MemoryPolicy(
        problem_of(task), lambda model: solve(model, tolerance=1e-3).policy, problem_of(task, **blind)
    )
    result = evaluate(pickle.loads(pickle.dumps(policy)), f"anticq/{task}Memory-v1", episodes=4000)
    assert result.cost == pytest.approx(cost, abs=1.5 * result.error + 0.005 * cost)
