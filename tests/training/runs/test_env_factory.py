"""What `make_env` gives a learner, and what it keeps back."""

import numpy as np
import pytest

from anticq_gym._lookup import find_task
from anticq_gym.solvers._scoring._play import scoring_seeds
from anticq_gym.training._runs._env_factory import MAX_SEED, SEED_BLOCK, EnvFactory, Usage, learner_seed


@pytest.fixture
def usage():
    with Usage.watch() as usage:
        yield usage


@pytest.fixture
def factory(usage):
    return lambda task, seed=0: EnvFactory(find_task(task)[1], seed, usage)


def test_no_two_streams_are_shared(factory):
    keys = []
    for seed in (0, 1):
        make_env = factory("Betting", learner_seed(seed))
        for env in (make_env(64), make_env(64)):
            keys += env._lanes["key"].tolist()
        for seeds in (learner_seed(seed), scoring_seeds(seed, 64)):
            env.reset(seed=seeds)
            keys += env._lanes["key"].tolist()
    assert len(set(keys)) == len(keys)
    assert learner_seed(MAX_SEED) + SEED_BLOCK <= 2**32 < min(scoring_seeds(0, 1))


def test_the_factory_offers_exploring_starts_and_hides_the_belief_on_memory_tasks(factory):
    make_env = factory("Ratings")
    assert make_env().reset()[0][0] == 0 and np.ptp(make_env(50, sb3=True, exploring_starts=True).reset()[:, 0]) > 0.5
    env = factory("RatingsMemory")(50, exploring_starts=True)
    assert set(np.unique([env.reset()[0], env.step(np.zeros(50, int))[0]])) == {0, 1}
