"""A plug-in learner with NumPy alone: tabular Q-learning on the belief of a single stream.

anticq compare --tasks Betting Ratings --learners ppo examples/q_learning.py:train
"""

import numpy as np

CELLS, ENVS = 100, 500
EXPLORATION = 0.2  # The chance of a random action.
FADING = 0.98  # Old targets came from old estimates, so their weight shrinks by this factor at each step.


def cell_of(observations):
    """A row of the table for each stretch of the belief, in each bin."""
    stretch = np.minimum((observations[:, 0] * CELLS).astype(int), CELLS - 1)
    return stretch + CELLS * (observations[:, 2:] @ np.arange(observations.shape[1] - 2)).astype(int)


def train(make_env, seed, steps):
    env = make_env(num_envs=ENVS, exploring_starts=True)
    random = np.random.default_rng(seed)
    observations, _ = env.reset(seed=seed)
    action_count = env.single_action_space.n
    q = np.zeros((CELLS * observations.shape[1], action_count))
    visits = np.zeros_like(q)
    restarting = np.zeros(ENVS, bool)

    for _ in range(steps // ENVS):
        cells = cell_of(observations)
        explores = random.random(ENVS) < EXPLORATION
        actions = np.where(explores, random.integers(action_count, size=ENVS), q[cells].argmax(axis=1))
        observations, rewards, terminated, truncated, _ = env.step(actions)
        targets = rewards + ~terminated * q[cell_of(observations)].max(axis=1)

        # The step after an episode's end only resets that env, so it teaches nothing.
        seen = cells[~restarting], actions[~restarting]
        visits *= FADING
        np.add.at(visits, seen, 1)
        np.add.at(q, seen, (targets[~restarting] - q[seen]) / visits[seen])
        restarting = terminated | truncated

    return lambda observations: q[cell_of(observations)].argmax(axis=1)


if __name__ == "__main__":
    from anticq_gym.training import compare

    for row in compare(["Ratings"], {"q-learning": train}, seeds=1, out="runs/q_learning").rows:
        print(f"{row['method']:15} relative regret {row['relative_regret']:z8.2%}")
