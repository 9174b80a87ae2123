"""Record the optimal detector in a Minari dataset, and replay it. Minari stores it under MINARI_DATASETS_PATH."""

import gymnasium as gym
import minari
import numpy as np

from anticq_gym.solvers import optimal_policy

NAME, ENV_ID = "anticq/nudge1-optimal-v0", "anticq/Nudge1Memory-v1"

if NAME not in minari.list_local_datasets():
    policy, env = optimal_policy(ENV_ID), minari.DataCollector(gym.make(ENV_ID, info="full"), record_infos=True)
    for seed in range(20):
        (observation, _), state, over = env.reset(seed=seed), None, False
        while not over:
            action, state = policy.predict(observation, state)
            observation, _, terminated, truncated, _ = env.step(int(action))
            over = terminated or truncated
    env.create_dataset(NAME, algorithm_name="the optimal detector", description="Nudge1, from its events alone")

dataset = minari.load_dataset(NAME)
env, alike = dataset.recover_environment(), 0
for seed, episode in enumerate(dataset):
    replayed = [env.reset(seed=seed)[0], *(env.step(action)[0] for action in episode.actions)]
    alike += np.array_equal(replayed, episode.observations)
print(f"{alike} of {dataset.total_episodes} episodes replay exactly")
print("the belief at each alarm:", [round(float(episode.infos["belief"][-1]), 2) for episode in dataset])
