"""Recurrent Q(λ) in JAX, compiled with its envs: the learners `gru_q`, `lstm_q`, `mingru_q` and the like.

It is written to be read from top to bottom, copied and edited. It is tuned for stopping problems, given as gymnax envs
with discrete actions. It reads no info, state or parameter of the env, and its policy reads no reward. It finds the
actions that end things by trying. Returns are not discounted, and a truncated episode counts as ended. There is no
replay buffer and no target network: each rollout gives one gradient step.

It adds five things to Q(λ), for which docs/learners.md gives the reasons.

1. An action's value is a sum of three parts, each of which learns from other errors (`Values`).
2. Each env explores at rates of its own, and ends things mostly where that is nearly best (`Exploration`).
3. Some envs do not explore, so that it meets the states in which its policy would never stop (`GREEDY_SHARE`).
4. The network also learns to predict the next observation (`prediction_error`).
5. The optimiser is SOAP.

The envs lie along the last axis of every array. Stored policies name `Network` and `Policy`, so these must not move.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from gymnax.environments.spaces import Discrete
from jax import Array
from jax.lax import stop_gradient

from anticq_gym.training._learners._jax_memories import (
    MakeMemory,
    Weights,
    linear,
    memory_class,
    new_layer,
    normalised,
    tried_out,
)
from anticq_gym.training._learners._policy_checks import as_batch, check_format, check_numbers
from anticq_gym.training._learners._soap import scale_by_soap

FORMAT = 3
"""Of a pickled policy. Raise it, and keep reading the older ones, when the network's layers or arithmetic change."""
MAX_OBSERVATION_SIZE = 500
"""The optimiser's statistics of a layer grow with the square of its inputs."""
WIDEST_PREDICTED, LEADING_ENTRIES = 16, 2
"""Predicting all of an observation costs the square of its size. So of a wider one, only the first few entries are
guessed, from the others. With streams, those few tell what the agent did, and the others which stream it is."""
PROBE_STEPS = 128
"""Before training, each action is repeated this often in `PROBE_ENVS` envs."""
PROBE_ENVS = 2
FEWEST_ENDINGS, ENDING_RATIO = 2, 4
"""An action ends things if repeating it ends so many episodes in each env, and so many times what another does."""
INPUT_GAIN = 3.5
"""Observations are multiplied by this. The initial weights suit dense inputs, and are too weak for one-hot ones."""
OUTPUT_GAIN = 0.01
"""The output layers start this much smaller than usual, so that all states start out alike."""
VALUE_SCALE = 0.25
"""The values' layer is multiplied by this, so that the noise in its updates moves the values less."""
CONTINUING_SCALE, GAP_SCALE = 0.5, 0.015
"""These parts of a value are the smaller ones, and are scaled down once more."""
ENDING_WEIGHT = 5.0
"""Few steps end things, yet all values rest on theirs. So their errors count this many times."""
OBEYING_CHANCES, ENDING_CHANCES, SWITCHING_CHANCES = (0.12, 1.0), (1e-4, 0.01), (0.3, 0.9)
"""The ranges over which the envs' rates of exploring are spread. `Exploration` says what each is."""
ENDING_TEMPERATURE = 0.035
"""The chance of ending things falls by a factor of e for each such amount that continuing seems to add."""
GREEDY_SHARE = 0.25
"""This share of the envs ends things just where that looks best, as the final policy will. The others explore, and so
soon leave a state in which the policy would wait for ever. These stay there, until their losses have mended it."""
USUAL_AGE = 64
"""The network reads the square root of an episode's age over this."""
FEWEST_UPDATES = 2000
"""A small budget is spent on fewer envs, so that it still gives about this many updates."""
ENVS_IN_A_GROUP = 16
"""Their number is then a multiple of this, which fills a CPU's vectors."""
WARM_UP_UPDATES = 30
GROWTH_BETWEEN_REPORTS = 0.03
"""The compiled loop returns to Python each time that the number of updates has grown by this share."""
CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_cpu_copy_insertion_use_region_analysis": True}


class Values(NamedTuple):
    """The three parts of the actions' values, in units of the typical reward.

    An action that ends things is worth `base`, and any other `base + continuing`. Within each of those two kinds, the
    actions differ by their `gaps`.
    """

    base: Array
    continuing: Array
    gaps: Array


class Network:
    """observation -> memory -> one hidden layer -> the values, and the prediction of the next observation.

    The hidden layer also reads the episode's age, so that a state in which the policy is stuck can be told from one
    that it is passing through. Of a wide observation it reads the `guess` too, and predicts nothing itself.
    """

    is_wide = reads_age = False  # For stored networks that lack them.

    def __init__(self, observation_size: int, ends: np.ndarray, memory: MakeMemory, memory_width: int) -> None:
        """`ends` tells for each action whether it ends things."""
        self.observation_size, self.ends, self.is_wide = observation_size, ends, observation_size > WIDEST_PREDICTED
        self.memory, self.memory_width = tried_out(memory, observation_size, memory_width)
        self.same_kind, self.reads_age = ends[:, None] == ends, True
        # An entry of the next observation is predicted from the action, and from the entries that come after it.
        count = 0 if self.is_wide else observation_size
        self.predicted, self.predictors = np.nonzero(np.hstack([np.ones((count, len(ends))), 1 - np.tri(count)]))

    def initial_weights(self, generator: np.random.Generator, head_width: int) -> Weights:
        def hidden(inputs: int) -> np.ndarray:
            return new_layer(generator, self.memory_width + inputs, head_width, bias=generator.normal(size=head_width))

        guessed = LEADING_ENTRIES if self.is_wide else 0
        return {
            "memory": self.memory.initial_weights(generator),
            "hidden": hidden(self.observation_size + guessed + 1),
            "values": new_layer(generator, head_width, 2 + len(self.ends), OUTPUT_GAIN),
            "prediction": new_layer(generator, head_width, guessed or len(self.predicted), OUTPUT_GAIN),
        } | ({"guess": hidden(self.observation_size - guessed)} if guessed else {})

    def step(self, weights: Weights, state: Array, observations: Array, ages: Array) -> tuple[Array, Array, Values]:
        """Return the memory's new state, what `prediction_error` needs, and the values."""
        inputs, state = INPUT_GAIN * observations, jnp.where(ages == 0, 0, state)
        guess = self.guess(weights, state, inputs) if self.is_wide else inputs[:0]
        state, remembered = self.memory(weights["memory"], state, inputs)
        age = [jnp.sqrt(ages / USUAL_AGE)[None]] if self.reads_age else []
        hidden = linear(weights["hidden"], remembered, inputs, INPUT_GAIN * stop_gradient(guess), *age)
        hidden = jax.nn.relu(normalised(hidden))
        outputs = VALUE_SCALE * linear(weights["values"], hidden)
        return state, guess if self.is_wide else hidden, Values(outputs[0], outputs[1], outputs[2:])

    def guess(self, weights: Weights, state: Array, inputs: Array) -> Array:
        """The leading entries of an observation, as the memory expects them when it is shown only the others.

        So it learns to fetch what belongs to those others, which noisy rewards are slow to teach.
        """
        _, recalled = self.memory(weights["memory"], state, inputs.at[:LEADING_ENTRIES].set(0))
        hidden = linear(weights["guess"], recalled, inputs[LEADING_ENTRIES:])
        return linear(weights["prediction"], jax.nn.relu(normalised(hidden)))

    def shortfalls(self, values: Values) -> Array:
        """By action: how far its gap lies below that of the best action of its kind."""
        rivals = jnp.where(self.same_kind[..., None], values.gaps, -jnp.inf)
        return rivals.max(axis=1) - values.gaps

    def q(self, values: Values) -> Array:
        continuing = jnp.where(self.ends[:, None], 0, CONTINUING_SCALE * values.continuing)
        return values.base + continuing - GAP_SCALE * self.shortfalls(values)

    def prediction_error(self, weights: Weights, features: Array, taken: Array, before: Array, after: Array) -> Array:
        """That of the guess, or of a linear model of the observation's change, whose coefficients `features` give."""
        if self.is_wide:
            return jnp.square(features - before[:LEADING_ENTRIES]).sum(axis=0)
        terms = linear(weights["prediction"], features) * jnp.concatenate([taken, after])[self.predictors]
        change = jax.nn.one_hot(self.predicted, self.observation_size, axis=0) @ terms
        return jnp.square(before + change - after).sum(axis=0) / 2


class Policy:
    """Takes the action with the highest value."""

    def __init__(self, network: Network, weights: Weights, observation_shape: tuple[int, ...]) -> None:
        self.network, self.weights, self.observation_shape = network, weights, observation_shape

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """Act on one observation or a batch, as Stable-Baselines3's models do. Pass the state on to the next call."""
        batch, starts, shape = as_batch(observation, episode_start, self.observation_shape)
        if state is None:  # The memory's state, and then the episode's age.
            state = np.zeros((len(batch), self.network.memory.state_size + 1), np.float32)
        # The envs lie last in memory too, so that turning the state costs nothing.
        actions, state = _act(self.network, self.weights, np.transpose(state), batch, starts)
        return np.array(actions).reshape(shape), np.array(state).T

    def parameters(self) -> list[Array]:
        return jax.tree.leaves(self.weights)

    def __getstate__(self) -> dict[str, Any]:
        """The weights are stored as NumPy arrays, so that a file does not depend on the version of JAX."""
        return {**vars(self), "format": FORMAT, "weights": jax.tree.map(np.array, self.weights)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(stored["format"], FORMAT)
        self.network, self.weights = stored["network"], jax.device_put(stored["weights"])
        # Format 1 knew only flat observations.
        self.observation_shape = stored.get("observation_shape", (self.network.observation_size,))


@functools.partial(jax.jit, static_argnums=0)
def _act(network: Network, weights: Weights, state: Array, observations: Array, starts: Array) -> tuple[Array, Array]:
    ages = jnp.where(starts, 0, state[-1])
    state, _, values = network.step(weights, state[:-1], observations.T, ages)
    return network.q(values).argmax(axis=0), jnp.vstack([state, ages + 1])


def observation_shape(env: Any, params: Any) -> tuple[int, ...]:
    """It refuses an env that this learner cannot play."""
    if not isinstance(env.action_space(params), Discrete):
        raise ValueError(f"recurrent_q needs discrete actions, which {env.name} does not have")
    shape = getattr(env.observation_space(params), "shape", None)
    if shape is None or math.prod(shape) > MAX_OBSERVATION_SIZE:
        raise ValueError(f"recurrent_q needs observations that are one array of up to {MAX_OBSERVATION_SIZE} numbers")
    return tuple(shape)


def as_columns(observations: Array) -> Array:
    """Flatten each env's observation, and put the envs last."""
    return observations.reshape(len(observations), -1).T.astype(jnp.float32)


def probe(env: Any, params: Any, key: Array) -> tuple[float, np.ndarray]:
    """Repeat each action. Return the typical size of a reward, and for each action whether it ends things."""

    def repeat(action: Array, key: Array) -> tuple[Array, Array]:
        def step(state: Any, key: Array) -> tuple[Any, tuple[Array, Array]]:
            _, state, reward, terminated, _, _ = env.step(key, state, action, params)
            return state, (reward, terminated)

        keys = jax.random.split(key, 1 + PROBE_STEPS)
        return jax.lax.scan(step, env.reset(keys[0], params)[1], keys[1:])[1]

    actions = np.arange(env.num_actions).repeat(PROBE_ENVS)
    outcomes = jax.jit(jax.vmap(repeat))(actions, jax.random.split(key, len(actions)))
    rewards, terminated = (np.reshape(each, (env.num_actions, -1)) for each in jax.device_get(outcomes))
    # Any action can end an episode by luck, or by reaching a step limit.
    endings = terminated.reshape(-1, PROBE_ENVS, PROBE_STEPS).sum(axis=2)
    ends = endings.min(axis=1) >= max(FEWEST_ENDINGS, ENDING_RATIO * endings.mean(axis=1).min())
    return float(np.abs(rewards).mean(axis=1).max()) or 1.0, ends


class Exploration(NamedTuple):
    """Each env's chances. They are spread over orders of magnitude, so that no one of them has to suit the task."""

    obeying: np.ndarray
    """Of ending things where that looks best."""
    ending: np.ndarray
    """Of ending things however bad that looks."""
    switching: np.ndarray
    """Of taking any action of the chosen kind, in place of the best one."""
    greedy: Any = False
    """Whether it is one of the envs that end things just where that looks best."""

    @classmethod
    def spread(cls, num_envs: int) -> "Exploration":
        """It is the same for every seed, so that JAX's cache of compiled code can serve them all."""
        ranges, generator = (OBEYING_CHANCES, ENDING_CHANCES, SWITCHING_CHANCES), np.random.default_rng(0)
        spread = cls(*(generator.permutation(np.geomspace(*each, num_envs, dtype=np.float32)) for each in ranges))
        return spread._replace(greedy=np.arange(num_envs) < GREEDY_SHARE * num_envs)

    def chances(self, network: Network, values: Values) -> tuple[Array, Array]:
        """By action: the chance of its kind, and its chance within that kind."""
        ends = network.ends[:, None]
        loss_by_ending = CONTINUING_SCALE * jnp.maximum(values.continuing, 0)
        to_end = jnp.maximum(self.obeying * jnp.exp(-loss_by_ending / ENDING_TEMPERATURE), self.ending)
        to_end = jnp.where(self.greedy, values.continuing < 0, to_end) * ends.any()
        is_best = (network.shortfalls(values) == 0).astype(jnp.float32)
        greedy, uniform = is_best / (network.same_kind @ is_best), 1 / network.same_kind.sum(axis=1, keepdims=True)
        return jnp.where(ends, to_end, 1 - to_end), (1 - self.switching) * greedy + self.switching * uniform


class Players(NamedTuple):
    """Where the envs and their memories stand between two steps."""

    env_states: Any
    observations: Array
    ages: Array
    """The steps so far in each episode."""
    memory_states: Array


class Luck(NamedTuple):
    """A rollout's randomness, by time and env."""

    env_keys: Array
    draws: Array
    """Uniform numbers that choose the actions."""


class Step(NamedTuple):
    """What one step leaves for the loss."""

    values: Values
    taken: Array
    """The action, one-hot."""
    usual: Array
    """By action: its chance, given the kind of action that was taken."""
    rewards: Array
    goes_on: Array
    prediction_error: Array
    info: Any = None
    """Only a teacher's loss reads it."""


def roll_out(
    env: Any, params: Any, network: Network, exploration: Exploration, weights: Weights, players: Players, luck: Luck
) -> tuple[Players, Step]:
    """The gradient flows back through this very pass."""
    # On the way back, computing a step's layers again is quicker than having stored them.
    network_step = jax.checkpoint(network.step, prevent_cse=False)

    def step(players: Players, luck: Luck) -> tuple[Players, Step]:
        states, features, values = network_step(weights, players.memory_states, players.observations, players.ages)
        of_kind, within_kind = exploration.chances(network, stop_gradient(values))
        actions = (jnp.cumsum(of_kind * within_kind, axis=0)[:-1] <= luck.draws).sum(axis=0)
        stepped = jax.vmap(env.step, in_axes=(0, 0, 0, None))(luck.env_keys, players.env_states, actions, params)
        observations, env_states, rewards, terminated, truncated, info = stepped
        observations = as_columns(observations)

        taken, done = jax.nn.one_hot(actions, len(network.ends), axis=0), terminated | truncated
        error = network.prediction_error(weights, features, taken, players.observations, observations)
        # After an episode's last step comes another episode's observation, which is not to be predicted.
        played = Step(values, taken, within_kind * (network.same_kind @ taken), rewards, ~done, error * ~done, info)
        return Players(env_states, observations, jnp.where(done, 0, players.ages + 1), states), played

    return jax.lax.scan(step, players, luck)


def value_loss(
    network: Network, steps: Step, last: Values, reward_size: float, trace_decay: float
) -> tuple[Array, dict[str, Array]]:
    """A surrogate, whose gradient moves each part of the values along the traced errors that concern it.

    Its own value means nothing, so the mean squared TD error is reported beside it.
    """
    q = jax.vmap(network.q)(stop_gradient(steps.values))
    next_best = jnp.concatenate([q[1:], network.q(stop_gradient(last))[None]]).max(axis=1)
    errors = steps.rewards * (1 / reward_size) + steps.goes_on * next_best - (q * steps.taken).sum(axis=1)

    # The trace sums TD errors, whose mean is zero for any action once the values are right. So exploring does not bias
    # it (Harutyunyan et al., 2016).
    def trace(later: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        error, share = now
        return (error + share * later,) * 2

    _, traces = jax.lax.scan(trace, jnp.zeros_like(errors[0]), (errors, trace_decay * steps.goes_on), reverse=True)
    continues = (steps.taken * ~network.ends[:, None]).sum(axis=1)
    traces *= jnp.where(continues, 1, ENDING_WEIGHT)
    # A gap learns only from how its action differs from the usual one, so an error in the other parts cannot move it.
    gap = (steps.values.gaps * (steps.taken - steps.usual)).sum(axis=1)
    surrogate = -(traces * (steps.values.base + continues * steps.values.continuing + gap)).mean()
    return surrogate, {"td_error": jnp.square(errors).mean()}


class Training(NamedTuple):
    """All that one update hands to the next."""

    weights: Weights
    optimizer_state: Any
    players: Players
    key: Array
    losses: dict[str, Array]


def recurrent_q(
    make_env: Any,
    seed: int,
    steps: int,
    report: Callable[[int, Any], None] = lambda steps, policy: None,
    report_losses: Callable[..., None] = lambda steps, **losses: None,
    objective: Callable[[Network, Step, Values, float], tuple[Array, dict[str, Array]]] | None = None,
    *,
    memory: Any = "gru",
    memory_width: int = 32,
    head_width: int = 64,
    num_envs: int = 128,
    rollout_steps: int = 32,
    learning_rate: float = 0.016,
    weight_decay: float = 0.04,
    trace_decay: float = 0.88,
    prediction_weight: float = 2.0,
    max_gradient_norm: float = 1.0,
) -> Policy:
    """Train a recurrent policy by Q(λ) in JAX, and return it. This is a learner as `compare` takes one.

    Args:
        make_env: What `compare` gives a learner, or a gymnax env and its parameters as a pair.
        seed: Seeds the envs, the weights and the exploring.
        steps: The budget of env steps.
        report: Called with the steps so far and the policy, now and then.
        report_losses: Called as often, with the steps so far and the last rollout's losses as keywords.
        objective: In place of `value_loss`. It is how `teach` trains this network.
        memory: "gru", "lstm", "mingru", "delta" or "attention"; any flax `RNNCellBase`, as a class or made; or a class
            of your own, as docs/learners.md describes.
        memory_width: The size of the memory's output.
        head_width: The size of the hidden layer that follows the memory.
        num_envs: How many envs play at once, if the budget is large.
        rollout_steps: The steps of each env between updates. Gradients flow back through this many at most.
        learning_rate: At the start. It falls to zero as the square of the share of the budget that is left.
        weight_decay: Each update shrinks the weights by this times the learning rate.
        trace_decay: The λ of Q(λ). Lower is less noisy, but trusts the values more.
        prediction_weight: The weight of the squared error in predicting the next observation.
        max_gradient_norm: Longer gradients are scaled down to this.
    """
    check_settings(locals())
    env, params = make_env if isinstance(make_env, tuple) else make_env.jax()
    shape = observation_shape(env, params)
    groups = max(round(steps / (FEWEST_UPDATES * rollout_steps * ENVS_IN_A_GROUP)), 1)
    num_envs = min(num_envs, groups * ENVS_IN_A_GROUP)
    probe_steps, update_steps = env.num_actions * PROBE_ENVS * PROBE_STEPS, num_envs * rollout_steps
    if (updates := (steps - probe_steps) // update_steps) < 1:
        raise ValueError(f"one update takes {probe_steps + update_steps:,} steps, and the budget is {steps:,}")
    if not isinstance(make_env, tuple):
        make_env.declare_steps(probe_steps + updates * update_steps)

    probe_key, training_key = jax.random.split(jax.random.key(seed))
    reward_size, ends = probe(env, params, probe_key)
    network = Network(math.prod(shape), ends, memory_class(memory), memory_width)
    exploration = Exploration.spread(num_envs)
    objective = objective or functools.partial(value_loss, trace_decay=trace_decay)
    optimizer = optax.chain(
        optax.clip_by_global_norm(max_gradient_norm),
        scale_by_soap(),
        optax.add_decayed_weights(weight_decay),
        optax.scale_by_schedule(lambda done: jnp.minimum((done + 1) / WARM_UP_UPDATES, 1) * (1 - done / updates) ** 2),
    )

    @jax.jit
    def begin(weights: Weights, key: Array) -> Training:
        reset_key, play_key = jax.random.split(key)
        observations, states = jax.vmap(env.reset, in_axes=(0, None))(jax.random.split(reset_key, num_envs), params)
        memory_states = jnp.zeros((network.memory.state_size, num_envs))
        players = Players(states, as_columns(observations), jnp.zeros(num_envs, int), memory_states)
        no_losses = jax.tree.map(jnp.zeros_like, jax.eval_shape(loss, weights, players, key, 1.0)[1][1])
        return Training(weights, optimizer.init(weights), players, play_key, no_losses)

    def loss(weights: Weights, players: Players, key: Array, reward_size: float) -> tuple[Array, Any]:
        (env_key, action_key), draws = jax.random.split(key), (rollout_steps, num_envs)
        luck = Luck(jax.random.split(env_key, draws), jax.random.uniform(action_key, draws))
        players, played = roll_out(env, params, network, exploration, weights, players, luck)
        last = network.step(weights, players.memory_states, players.observations, players.ages)[2]
        own, losses = objective(network, played, last, reward_size)
        losses["prediction_error"] = played.prediction_error.mean()
        return own + prediction_weight * losses["prediction_error"], (players, losses)

    options = CPU_OPTIONS | dict(getattr(network.memory, "CPU_OPTIONS", ()))

    @functools.partial(jax.jit, compiler_options=options if jax.default_backend() == "cpu" else None)
    def train(start: Training, count: int, reward_size: float, rate: float) -> Training:
        """What varies most between runs is an argument, so that they can share the compiled code."""

        def update(_: int, now: Training) -> Training:
            key, next_key = jax.random.split(now.key)
            gradient, (players, losses) = jax.grad(loss, has_aux=True)(now.weights, now.players, key, reward_size)
            directions, optimizer_state = optimizer.update(gradient, now.optimizer_state, now.weights)
            weights = optax.apply_updates(now.weights, jax.tree.map(lambda each: -rate * each, directions))
            return Training(weights, optimizer_state, players, next_key, losses)

        return jax.lax.fori_loop(0, count, update, start)

    training, done = begin(network.initial_weights(np.random.default_rng(seed), head_width), training_key), 0
    while done < updates:
        count = min(math.ceil(GROWTH_BETWEEN_REPORTS * (done + 1)), updates - done)
        training, done = train(training, count, reward_size, float(learning_rate)), done + count
        if not all(np.isfinite(each).all() for each in jax.tree.leaves(jax.device_get(training.weights))):
            raise FloatingPointError("the weights are no longer finite. Check the rewards, or lower learning_rate")
        report(probe_steps + done * update_steps, Policy(network, training.weights, shape))
        report_losses(probe_steps + done * update_steps, **jax.tree.map(float, training.losses))
    return Policy(network, training.weights, shape)


def check_settings(settings: dict[str, Any]) -> None:
    check_numbers(recurrent_q, settings, trace_decay=(0, 1))
    if isinstance(settings["memory"], str):  # Making it refuses a width that it cannot take.
        tried_out(memory_class(settings["memory"]), 1, settings["memory_width"])
