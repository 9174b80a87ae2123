"""PPO with a memory that can be swapped: the learners `gru_ppo`, `lru_ppo` and `attention_ppo`.

It is written to be read from top to bottom, copied and edited. It knows nothing of change detection: it needs only a
Gymnasium vector env that resets by itself, with flat observations and any number of discrete actions. It reads no info,
and its policy reads no reward. Returns are not discounted, and a truncated episode counts as ended.

It adds four things to the usual PPO, each of which a setting turns off. docs/learners.md says why they are there.

1. Actions that end an episode start out rare (`initial_ending_chance`).
2. A log barrier keeps every action's chance away from zero (`barrier_weight`).
3. The network also learns to predict the next observation (`prediction_weight`).
4. The actor grows more decided as training goes on (`final_sharpness`).

Stored policies name `Agent`, so it must not move.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Discrete
from gymnasium.vector import AutoresetMode, VectorWrapper
from torch import Tensor, nn

from anticq_gym.training._learners._memories import MakeMemory, memory_class
from anticq_gym.training._learners._policy_checks import check_numbers
from anticq_gym.training._learners._recurrent_policy import INPUT_GAIN, RecurrentPolicy, descend, in_float32

PROBE_STEPS = 4
"""Each env takes this many random actions before training, to show the size of the rewards and what ends an episode."""
FEWEST_ROLLOUTS = 32
"""A small budget is spent on fewer envs, so that it still gives this many rollouts."""
ACTOR_INITIAL_GAIN = 0.01
"""The actor's weights start this much smaller than usual, so that it starts out alike in every state."""
ADAM_BETAS = (0.9, 0.99)
TINY = 1e-8
"""Keeps a division safe."""


class Agent(RecurrentPolicy):
    """observation -> memory -> one hidden layer -> the actor, the critic and the prediction of the next observation."""

    def __init__(
        self, observation_size: int, action_count: int, memory: MakeMemory, memory_width: int, head_width: int
    ) -> None:
        super().__init__(observation_size, action_count, memory, memory_width, head_width)
        self.hidden = nn.Linear(memory_width + observation_size, head_width)
        self.actor = nn.Linear(head_width, action_count)
        self.critic = nn.Linear(head_width, 1)
        self.predictor = nn.Linear(head_width, action_count * observation_size)
        self.sharpness: Tensor
        self.register_buffer("sharpness", torch.ones(()))

    def forward(self, observations: Tensor, starts: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features that the three heads read, by time and env, and the memory's state after them."""
        inputs = INPUT_GAIN * observations
        remembered, state = self.memory(inputs, starts, state)
        return nn.functional.silu(self.hidden(torch.cat([remembered, inputs], dim=-1))), state

    def logits(self, features: Tensor) -> Tensor:
        return self.sharpness * self.actor(features)

    def act(self, observations: Tensor, starts: Tensor, state: Tensor, deterministic: bool) -> tuple[Tensor, Tensor]:
        features, state = self(observations, starts, state)
        logits = self.logits(features)
        return logits.argmax(dim=-1) if deterministic else sample(logits), state

    def predicted_change(self, features: Tensor, actions: Tensor) -> Tensor:
        """How the observation is expected to change after these actions."""
        by_action = self.predictor(features).unflatten(-1, (self.action_count, self.observation_size))
        return by_action.take_along_dim(actions[..., None, None], dim=-2).squeeze(-2)


def sample(logits: Tensor) -> Tensor:
    """Draw actions by the Gumbel-max rule, which is several times quicker than `torch.distributions.Categorical`."""
    return (logits - torch.empty_like(logits).exponential_().log()).argmax(dim=-1)


def chosen(by_action: Tensor, actions: Tensor) -> Tensor:
    return by_action.gather(-1, actions.unsqueeze(-1)).squeeze(-1)


class Envs(VectorWrapper):
    """A vector env that resets in the step that ends an episode, or else in the next.

    That next step is no transition. It passes for an episode of its own, so that the memory starts afresh after it.

    Attributes:
        will_reset: Where the coming step is such a one, and must not be learned from.
    """

    single_action_space: Any
    single_observation_space: Any

    def __init__(self, make_env: Callable[..., Any], num_envs: int) -> None:
        try:
            env = make_env(num_envs, autoreset_mode="SameStep")
        except TypeError as error:
            if "autoreset_mode" not in str(error):
                raise
            env = make_env(num_envs)
        super().__init__(env)
        seen, actions = env.single_observation_space, env.single_action_space
        if not isinstance(actions, Discrete) or actions.start:
            raise ValueError(f"memory_ppo needs discrete actions that start at 0, and this env has {actions}")
        if len(seen.shape or ()) != 1:
            raise ValueError("memory_ppo needs flat observations; use gymnasium.wrappers.vector.FlattenObservation")
        stated = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", stated))
        if mode is AutoresetMode.DISABLED:
            raise ValueError('memory_ppo needs envs that reset by themselves; make them with autoreset_mode="SameStep"')
        self._resets_late = mode is AutoresetMode.NEXT_STEP

    def reset(self, **keywords: Any) -> Any:
        self.will_reset = np.zeros(self.num_envs, bool)
        return self.env.reset(**keywords)

    def step(self, actions: Any) -> Any:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        ended = terminated | self.will_reset
        self.will_reset = (terminated | truncated) & self._resets_late
        return observations, rewards, ended, truncated, info


def probe(env: Envs, seed: int) -> tuple[float, Tensor]:
    """Play at random. Return the typical size of a reward, and for each action whether it mostly ends the episode."""
    action_count = int(env.single_action_space.n)
    in_turn = np.arange(PROBE_STEPS * env.num_envs) % action_count
    actions = np.random.default_rng(seed).permutation(in_turn).reshape(PROBE_STEPS, env.num_envs)
    env.reset(seed=seed)
    counts, rewards, ended = np.empty(actions.shape, bool), np.empty(actions.shape), np.empty(actions.shape, bool)
    for time in range(PROBE_STEPS):
        counts[time] = ~env.will_reset
        _, rewards[time], ended[time], _, _ = env.step(actions[time])
    endings = np.bincount(actions[counts], ended[counts], action_count)
    tries = np.bincount(actions[counts], minlength=action_count)
    return float(np.sqrt(np.mean(np.square(rewards[counts])))) or 1.0, torch.tensor(endings > tries / 2)


class Rollout(NamedTuple):
    """By time and env. The first three have one more step than the rest: the one with which the next rollout begins."""

    observations: Tensor
    starts: Tensor
    values: Tensor
    actions: Tensor
    log_chances: Tensor
    rewards: Tensor
    counts: Tensor
    """Whether the step was a transition, and not only a reset."""


@torch.no_grad()
def collect(env: Envs, agent: Agent, observation: Any, start: Any, state: Tensor, steps: int) -> tuple[Rollout, Tensor]:
    """Play on from the given observation. Return the rollout, and the memory's state before its extra step."""
    observations = torch.empty(steps + 1, env.num_envs, agent.observation_size)
    starts = torch.empty(steps + 1, env.num_envs, dtype=torch.bool)
    actions, rewards = torch.empty(steps, env.num_envs, dtype=torch.long), torch.empty(steps, env.num_envs)
    counts = torch.empty(steps, env.num_envs, dtype=torch.bool)
    observations[0], starts[0] = torch.as_tensor(observation), torch.as_tensor(start)
    features = []
    for time in range(steps):
        now, state = agent(observations[time : time + 1], starts[time : time + 1], state)
        features.append(now)
        actions[time] = sample(agent.logits(now[0]))
        counts[time] = torch.from_numpy(~env.will_reset)
        observation, reward, terminated, truncated, _ = env.step(actions[time].numpy())
        observations[time + 1] = torch.from_numpy(observation)
        starts[time + 1] = torch.from_numpy(terminated | truncated)
        rewards[time] = torch.from_numpy(reward)
    last, _ = agent(observations[steps:], starts[steps:], state)
    every = torch.cat([*features, last])
    log_chances = chosen(agent.logits(every[:steps]).log_softmax(dim=-1), actions)
    values = agent.critic(every).squeeze(-1)
    return Rollout(observations, starts, values, actions, log_chances, rewards, counts), state


def advantages_of(rollout: Rollout, reward_size: float, gae_lambda: float) -> Tensor:
    """Generalised advantage estimates, in units of the typical reward."""
    goes_on = ~rollout.starts[1:]
    advantages = rollout.rewards / reward_size + goes_on * rollout.values[1:] - rollout.values[:-1]
    carried = gae_lambda * goes_on
    for time in reversed(range(len(advantages) - 1)):
        advantages[time] += carried[time] * advantages[time + 1]
    return advantages


@in_float32()
def memory_ppo(
    make_env: Callable[..., Any],
    seed: int,
    steps: int,
    report: Callable[[int, Any], None] = lambda steps, policy: None,
    report_losses: Callable[..., None] = lambda steps, **losses: None,
    *,
    memory: Any = "gru",
    memory_width: int = 32,
    head_width: int = 64,
    num_envs: int = 384,
    rollout_steps: int = 24,
    epochs: int = 3,
    minibatches: int = 2,
    learning_rate: float = 0.011,
    actor_lambda: float = 0.8,
    critic_lambda: float = 0.95,
    clip_range: float = 0.2,
    value_weight: float = 5.0,
    entropy_weight: float = 0.02,
    barrier_weight: float = 0.006,
    prediction_weight: float = 30.0,
    initial_ending_chance: float | None = 0.02,
    final_sharpness: float = 5.0,
    max_gradient_norm: float = 0.5,
) -> Agent:
    """Train a recurrent policy by PPO, and return it. This is a learner as `compare` takes one.

    Args:
        make_env: `make_env(num_envs, autoreset_mode="SameStep")` must return a Gymnasium vector env. If it does not
            take that keyword, or ignores it, the env may reset in the next step instead.
        seed: Seeds the envs and torch.
        steps: The budget of env steps.
        report: Called with the steps so far and the policy, after each update.
        report_losses: Called as often, with the steps so far and the last minibatch's losses as keywords.
        memory: "gru", "lru" or "attention"; one of torch's cells, such as `torch.nn.LSTMCell`; or a class of your own.
        memory_width: The size of the memory's output.
        head_width: The size of the hidden layer that follows the memory.
        num_envs: How many envs play at once.
        rollout_steps: The steps of each env between updates. Gradients flow back through this many at most.
        epochs: How often each rollout is trained on.
        minibatches: Into how many groups the envs are split in each epoch.
        learning_rate: Adam's at the start. It falls linearly to zero, as do the entropy and barrier weights.
        actor_lambda: GAE's lambda for the advantages. Lower is less noisy, but trusts the critic more.
        critic_lambda: GAE's lambda for the critic's targets.
        clip_range: How far an action's chance may move on one rollout, as a share of itself.
        value_weight: The weight of the critic's squared error in the loss.
        entropy_weight: The weight of the policy's entropy.
        barrier_weight: The weight of the mean log chance of all actions.
        prediction_weight: The weight of the squared error in predicting the next observation.
        initial_ending_chance: The chance with which the new actor takes an action that ends the episode. With None, it
            takes all actions alike.
        final_sharpness: The actor's logits are multiplied by a factor that grows from 1 to this during training.
        max_gradient_norm: Longer gradients are scaled down to this.
    """
    check_settings(locals())
    torch.manual_seed(seed)
    num_envs = max(min(num_envs, steps // (FEWEST_ROLLOUTS * rollout_steps)), minibatches)
    env = Envs(make_env, num_envs)
    (observation_size,), action_count = env.single_observation_space.shape, int(env.single_action_space.n)
    reward_size, ends_episode = probe(env, seed)

    agent = Agent(observation_size, action_count, memory_class(memory), memory_width, head_width)
    with torch.no_grad():
        agent.actor.weight *= ACTOR_INITIAL_GAIN
        agent.actor.bias.zero_()
        if initial_ending_chance is not None:
            for group, chance in (ends_episode, initial_ending_chance), (~ends_episode, 1 - initial_ending_chance):
                agent.actor.bias[group] = torch.log(chance / group.sum())
    optimizer = torch.optim.Adam(agent.parameters(), learning_rate, ADAM_BETAS, fused=True)

    observation, _ = env.reset()
    start, state = torch.ones(num_envs, dtype=torch.bool), agent.initial_state(num_envs)
    rollouts = max((steps // num_envs - PROBE_STEPS) // rollout_steps, 1)
    for done in range(rollouts):
        share_left = 1 - done / rollouts
        agent.sharpness.fill_(final_sharpness ** (1 - share_left))

        first_state = state
        rollout, state = collect(env, agent, observation, start, first_state, rollout_steps)
        observation, start = rollout.observations[-1], rollout.starts[-1]
        returns = rollout.values[:-1] + advantages_of(rollout, reward_size, critic_lambda)
        advantages = advantages_of(rollout, reward_size, actor_lambda)
        counted = advantages[rollout.counts]
        advantages = rollout.counts * (advantages - counted.mean()) / (counted.std(correction=0) + TINY)

        for _ in range(epochs):
            # A minibatch holds whole envs, since the memory has to read each env's steps in order.
            for envs in torch.randperm(num_envs).chunk(minibatches):
                batch = Rollout(*(column[:, envs] for column in rollout))
                features, _ = agent(batch.observations[:-1], batch.starts[:-1], first_state[envs])
                log_chances = agent.logits(features).log_softmax(dim=-1)

                ratio = torch.exp(chosen(log_chances, batch.actions) - batch.log_chances)
                clipped = ratio.clamp(1 - clip_range, 1 + clip_range)
                policy_gain = torch.min(ratio * advantages[:, envs], clipped * advantages[:, envs]).mean()
                entropy = -(log_chances.exp() * log_chances).sum(dim=-1).mean()
                barrier = log_chances.mean()
                value_error = ((agent.critic(features).squeeze(-1) - returns[:, envs]).square() * batch.counts).mean()
                # After an episode's last step comes another episode's observation, which is not to be predicted.
                misses = agent.predicted_change(features, batch.actions) - batch.observations.diff(dim=0)
                prediction_error = (misses.square().sum(dim=-1) * ~batch.starts[1:]).mean()

                exploration = share_left * (entropy_weight * entropy + barrier_weight * barrier)
                loss = value_weight * value_error + prediction_weight * prediction_error - policy_gain - exploration
                descend(optimizer, loss, share_left * learning_rate, max_gradient_norm)

        report(so_far := (PROBE_STEPS + (done + 1) * rollout_steps) * num_envs, agent)
        report_losses(so_far, value_error=value_error.item(), prediction_error=prediction_error.item())
    env.close()
    return agent


def check_settings(settings: dict[str, Any]) -> None:
    shares = {"actor_lambda": (0, 1), "critic_lambda": (0, 1), "initial_ending_chance": (1e-6, 1 - 1e-6)}
    check_numbers(memory_ppo, settings, **shares)
    memory_class(settings["memory"])
