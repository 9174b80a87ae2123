"""Train a Q-network with TorchRL on the native vector env, and score it against the optimum.

python examples/torchrl_dqn.py [ENV_ID [UPDATES]]

Tasks with long episodes need more updates, as in: anticq/Nudge1-v0 4000
"""

import sys

import gymnasium as gym
import torch
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, QValueActor
from torchrl.objectives import DQNLoss, SoftUpdate

from anticq_gym.solvers import evaluate

ENV_ID = sys.argv[1] if len(sys.argv) > 1 else "anticq/Classical-v0"
UPDATES = int(sys.argv[2]) if len(sys.argv) > 2 else 500

torch.manual_seed(0)
# TorchRL refuses Gymnasium's default autoreset mode, for any env.
envs = gym.make_vec(ENV_ID, 512, autoreset_mode="SameStep", initial_belief="uniform")
env = GymWrapper(envs, categorical_action_encoding=True)
env.set_seed(0)
steps = env.rollout(30, break_when_any_done=False).reshape(-1)  # Random actions are enough for so small a task.

network = MLP(envs.single_observation_space.shape[0], int(envs.single_action_space.n), num_cells=[32, 32])
loss = DQNLoss(QValueActor(network, action_space="categorical"), action_space="categorical")
loss.make_value_estimator(gamma=1.0)
target, optimizer = SoftUpdate(loss, tau=0.05), torch.optim.Adam(loss.parameters(), 5e-3)
for _ in range(UPDATES):
    optimizer.zero_grad()
    loss(steps[torch.randint(len(steps), (512,))])["loss"].backward()
    optimizer.step()
    target.step()

result = evaluate(lambda observations: network(torch.as_tensor(observations)).argmax(dim=1), ENV_ID)
print(f"relative regret {result.relative_regret:.2%}")
