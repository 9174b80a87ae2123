"""How well does a trained network's state track the exact belief? A linear probe tells, on held-out envs."""

from functools import partial

import gymnasium as gym
import matplotlib.pyplot as plt
import numpy as np

from anticq_gym.training import memory_ppo

STEPS, ENVS, LENGTH = 2_000_000, 200, 300
make_env = partial(gym.make_vec, "anticq/Contrarian1Memory-v1", autoreset_mode="SameStep")
networks = {"untrained": memory_ppo(make_env, 0, 1, learning_rate=0), "trained": memory_ppo(make_env, 0, STEPS)}

# The trained network plays, and the untrained one watches the same events. Neither is shown the info.
env, states, actions, record = make_env(ENVS, info="full"), dict.fromkeys(networks), {}, []
(observations, info), starts = env.reset(seed=10**6), np.ones(ENVS, bool)
for _ in range(LENGTH):
    for name, network in networks.items():
        actions[name], states[name] = network.predict(observations, states[name], starts)
    record.append((info["belief"], *(np.c_[state, np.ones(ENVS)] for state in states.values())))
    observations, _, terminated, truncated, info = env.step(actions["trained"])
    starts = terminated | truncated
beliefs, *features = (np.stack(column, axis=1) for column in zip(*record, strict=True))

figure, panels = plt.subplots(2, figsize=(9, 4.5), sharex=True, sharey=True, layout="constrained")
for axes, name, inputs in zip(panels, networks, features, strict=True):
    probe = np.linalg.lstsq(np.concatenate(inputs[::2]), beliefs[::2].ravel())[0]  # Fitted on every other env.
    read, exact = inputs[1::2] @ probe, beliefs[1::2]
    print(title := f"{name} network: held-out R² {1 - np.mean((read - exact) ** 2) / exact.var():.2f}")
    axes.plot(exact[0], color="black", label="the exact belief")
    axes.plot(read[0], color="#d55e00", label="read off the network's state")
    axes.set(title=title, ylabel="belief")
panels[1].set_xlabel("step, over several episodes of one held-out env")
figure.legend(handles=panels[0].lines, loc="outside upper center", ncols=2)
figure.savefig("belief_probe.png", dpi=110)
