"""A recurrent PPO in JAX, compiled whole with its envs, and scored against the true optimum.

It sees only the agents' actions and the flat rewards. Needs the jax extra. Run it with:

    python examples/jax_ppo.py [STEPS]
"""

import sys
import time

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax

from anticq_gym.jax import make
from anticq_gym.solvers import evaluate

TASK = "anticq/Whisper1Memory-v1"
SEED = 0
STEPS = int(sys.argv[1]) if len(sys.argv) > 1 else 8_000_000
NUM_ENVS = 128
ROLLOUT_STEPS = 32  # Gradients flow back through this many steps.
EPOCHS = 1
MINIBATCHES = 2
HIDDEN_SIZE = 32
LEARNING_RATE = 0.01  # It falls linearly to zero.
ADAM_BETA_2 = 0.99
MAX_GRADIENT_NORM = 0.5
GAE_LAMBDA = 0.9  # There is no discount: the task's cost is a plain sum.
CLIP = 0.2
VALUE_WEIGHT = 2.0
ENTROPY_WEIGHT = 0.01
REWARD_SCALE = 0.02  # It brings an episode's return to about 1.
FIRST_LOGITS = [0.0, -4.0]  # An actor that stopped half the time would never live to see a change.

env, env_params = make(TASK)


class ActorCritic(nn.Module):
    @nn.compact
    def __call__(self, memory, observation, first):
        """One step for a batch of envs. `first` marks those whose episode has just begun."""
        memory = jnp.where(first[:, None], 0, memory)
        memory, _ = nn.GRUCell(HIDDEN_SIZE)(memory, observation)
        actor, critic = (nn.tanh(nn.Dense(HIDDEN_SIZE)(memory)) for _ in range(2))
        logits = nn.Dense(env.num_actions, kernel_init=nn.initializers.zeros)(actor) + jnp.array(FIRST_LOGITS)
        return memory, (nn.log_softmax(logits), nn.Dense(1)(critic)[:, 0])


network = ActorCritic()
updates = max(STEPS // (NUM_ENVS * ROLLOUT_STEPS), 1)
schedule = optax.linear_schedule(LEARNING_RATE, 0, updates * EPOCHS * MINIBATCHES)
optimizer = optax.chain(optax.clip_by_global_norm(MAX_GRADIENT_NORM), optax.adam(schedule, b2=ADAM_BETA_2))


def chosen(log_probs, actions):
    return (log_probs * jax.nn.one_hot(actions, env.num_actions)).sum(axis=-1)


def collect(weights, actor_state, key):
    """Play one rollout in every env. An env resets itself when its episode ends."""

    def step(actor_state, key):
        env_state, memory, observation, first = actor_state
        action_key, env_key = jax.random.split(key)
        memory, (log_probs, value) = network.apply(weights, memory, observation, first)
        action = jax.random.categorical(action_key, log_probs)
        next_observation, env_state, reward, terminated, truncated, _ = jax.vmap(env.step, (0, 0, 0, None))(
            jax.random.split(env_key, NUM_ENVS), env_state, action, env_params
        )
        done = terminated | truncated  # The last reward settles a truncated episode too, so nothing is bootstrapped.
        record = {"observation": observation, "first": first, "action": action, "log_prob": chosen(log_probs, action)}
        record |= {"value": value, "reward": REWARD_SCALE * reward, "done": done}
        return (env_state, memory, next_observation, done), record

    return jax.lax.scan(step, actor_state, jax.random.split(key, ROLLOUT_STEPS))


def estimate_advantages(rollout, last_value):
    def step_back(later, record):
        later_advantage, later_value = later
        goes_on = ~record["done"]
        advantage = record["reward"] + goes_on * (later_value + GAE_LAMBDA * later_advantage) - record["value"]
        return (advantage, record["value"]), advantage

    return jax.lax.scan(step_back, (jnp.zeros(NUM_ENVS), last_value), rollout, reverse=True)[1]


def loss(weights, memory, batch):
    """PPO's clipped loss on whole rollouts, replayed from the memory that they began with."""
    inputs = batch["observation"], batch["first"]
    _, (log_probs, values) = jax.lax.scan(lambda memory, step: network.apply(weights, memory, *step), memory, inputs)
    ratio = jnp.exp(chosen(log_probs, batch["action"]) - batch["log_prob"])
    advantage = (batch["advantage"] - batch["advantage"].mean()) / (batch["advantage"].std() + 1e-8)
    gain = jnp.minimum(ratio * advantage, jnp.clip(ratio, 1 - CLIP, 1 + CLIP) * advantage).mean()
    value_error = jnp.square(values - batch["value"] - batch["advantage"]).mean()
    entropy = -(jnp.exp(log_probs) * log_probs).sum(axis=-1).mean()
    return -gain + VALUE_WEIGHT * value_error - ENTROPY_WEIGHT * entropy


def update(state, key):
    """Collect a rollout, and learn from it."""
    weights, optimizer_state, actor_state = state
    play_key, shuffle_key = jax.random.split(key)
    first_memory = actor_state[1]
    actor_state, rollout = collect(weights, actor_state, play_key)
    _, (_, last_value) = network.apply(weights, *actor_state[1:])
    rollout["advantage"] = estimate_advantages(rollout, last_value)

    def descend(learner_state, envs):
        weights, optimizer_state = learner_state
        gradients = jax.grad(loss)(weights, first_memory[envs], jax.tree.map(lambda each: each[:, envs], rollout))
        steps, optimizer_state = optimizer.update(gradients, optimizer_state)
        return (optax.apply_updates(weights, steps), optimizer_state), None

    orders = jax.random.permutation(shuffle_key, jnp.tile(jnp.arange(NUM_ENVS), (EPOCHS, 1)), 1, independent=True)
    learner_state, _ = jax.lax.scan(descend, (weights, optimizer_state), orders.reshape(EPOCHS * MINIBATCHES, -1))
    return (*learner_state, actor_state), None


@jax.jit
def train(key):
    reset_key, weights_key, updates_key = jax.random.split(key, 3)
    observation, env_state = jax.vmap(env.reset, (0, None))(jax.random.split(reset_key, NUM_ENVS), env_params)
    actor_state = env_state, jnp.zeros((NUM_ENVS, HIDDEN_SIZE)), observation, jnp.ones(NUM_ENVS, bool)
    weights = network.init(weights_key, *actor_state[1:])
    state = weights, optimizer.init(weights), actor_state
    (weights, _, _), _ = jax.lax.scan(update, state, jax.random.split(updates_key, updates))
    return weights


class Policy:
    """The trained network, with the `predict` method by which `evaluate` calls a recurrent policy."""

    def __init__(self, weights):
        self.weights, self.apply = weights, jax.jit(network.apply)

    def predict(self, observation, state, episode_start, deterministic=True):
        memory = np.zeros((len(observation), HIDDEN_SIZE), np.float32) if state is None else state
        memory, (log_probs, _) = self.apply(self.weights, memory, observation, episode_start)
        return np.asarray(log_probs).argmax(axis=-1), np.asarray(memory)


began = time.perf_counter()
trained = jax.block_until_ready(train(jax.random.key(SEED)))
print(f"Compiled and trained in {time.perf_counter() - began:.0f} s.")
result = evaluate(Policy(trained), TASK)
print(f"Cost {result.cost:.3f} ± {result.error:.3f}, which is {result.relative_regret:.1%} above the optimum.")
