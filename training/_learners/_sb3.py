"""The built-in learners that are Stable-Baselines3's algorithms. `settings.toml` says how each is set up."""

import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sb3_contrib
import stable_baselines3
import torch
from sb3_contrib.common.recurrent.buffers import RecurrentRolloutBuffer
from sb3_contrib.common.recurrent.type_aliases import RecurrentRolloutBufferSamples, RNNStates
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

from anticq_gym._support import _checks
from anticq_gym.model._nudge import STOP
from anticq_gym.training._features import FourierFeatures
from anticq_gym.training._learners import DEFAULTS, LEEWAY
from anticq_gym.training._learners._policy_checks import check_numbers
from anticq_gym.training._sb3_env import SB3VecEnv

ALGORITHMS: dict[str, Any] = {
    "PPO": stable_baselines3.PPO,
    "A2C": stable_baselines3.A2C,
    "DQN": stable_baselines3.DQN,
    "QRDQN": sb3_contrib.QRDQN,
    "RecurrentPPO": sb3_contrib.RecurrentPPO,
}
_ACTIVATIONS = {"tanh": torch.nn.Tanh, "relu": torch.nn.ReLU}
MAX_STOP_BIAS = 20


class PaddedAtOnce(RecurrentRolloutBuffer):
    """RecurrentPPO's rollout buffer, for the same updates. With it, training takes under half the time.

    The original makes a tensor for every sequence of every field, and these tasks have many short sequences. It also
    leaves the network to clear its state where an episode starts, which makes that step through time in Python. An
    episode only ever starts a sequence, so the state is cleared here.
    """

    @classmethod
    def like(cls, old: Any) -> "PaddedAtOnce":
        spaces = old.observation_space, old.action_space
        return cls(old.buffer_size, *spaces, old.hidden_state_shape, old.device, old.gae_lambda, old.gamma, old.n_envs)

    def get(self, batch_size: int | None = None) -> Iterator[Any]:  # type: ignore[override]
        """As in the original, the minibatches go through one env's steps after another's, from a random place."""
        size = self.buffer_size * self.n_envs
        order = np.roll(np.arange(size), -np.random.randint(size))
        for steps in np.split(order, range(batch_size or size, size, batch_size or size)):
            yield self.minibatch(*np.divmod(steps, self.buffer_size))

    def minibatch(self, envs: np.ndarray, times: np.ndarray) -> RecurrentRolloutBufferSamples:
        begins = np.logical_or(self.episode_starts[times, envs], times == 0)
        begins[0] = True
        firsts, sequence = np.flatnonzero(begins), np.cumsum(begins) - 1
        offsets = np.arange(len(begins)) - firsts[sequence]
        length = offsets.max() + 1

        def padded(values: np.ndarray) -> torch.Tensor:
            result = np.zeros((len(firsts) * length, *values.shape[2:]), values.dtype)
            result[sequence * length + offsets] = values[times, envs]
            return self.to_torch(result, copy=False)

        def states(*pair: np.ndarray) -> tuple[torch.Tensor, ...]:
            time, env = times[firsts], envs[firsts]
            kept = 1 - self.episode_starts[time, env, None]
            return tuple(self.to_torch(each[time, :, env].swapaxes(0, 1) * kept).contiguous() for each in pair)

        return RecurrentRolloutBufferSamples(
            observations=padded(self.observations),
            actions=padded(self.actions),
            old_values=padded(self.values),
            old_log_prob=padded(self.log_probs),
            advantages=padded(self.advantages),
            returns=padded(self.returns),
            lstm_states=RNNStates(
                states(self.hidden_states_pi, self.cell_states_pi), states(self.hidden_states_vf, self.cell_states_vf)
            ),
            episode_starts=torch.zeros(len(firsts) * length, device=self.device),
            mask=padded(np.ones_like(self.returns)),
        )


def build(make_env: Callable[..., Any], seed: int | None, settings: dict[str, Any]) -> BaseAlgorithm:
    """The untrained model. A setting that `DEFAULTS` lacks goes to the algorithm as it is."""
    arguments = {name: value for name, value in settings.items() if name not in (*DEFAULTS, "steps")}
    env = make_env(settings["num_envs"], sb3=True, exploring_starts=settings["exploring_starts"])
    if settings["frames"] > 1:
        env = VecFrameStack(env, settings["frames"])
    if settings["normalize_reward"]:
        env = VecNormalize(env, norm_obs=False, gamma=1.0)
    network = {"activation_fn": _ACTIVATIONS[settings["activation"]], **arguments.pop("policy_kwargs", {})}
    if settings["frequencies"]:
        network["features_extractor_class"] = FourierFeatures
        network["features_extractor_kwargs"] = {"frequencies": settings["frequencies"]}
    arguments["learning_rate"] = LinearSchedule(settings["learning_rate"], settings["final_learning_rate"], 1.0)
    policy = "MlpLstmPolicy" if settings["algorithm"] == "RecurrentPPO" else "MlpPolicy"
    model = ALGORITHMS[settings["algorithm"]](
        policy, env, **{"gamma": 1.0, "device": "cpu", **arguments}, policy_kwargs=network, seed=seed
    )
    if settings["algorithm"] == "RecurrentPPO":
        model.rollout_buffer = PaddedAtOnce.like(model.rollout_buffer)
    if settings["stop_bias"]:
        # The odds of stopping are against all the ways to continue together.
        ways_to_continue = model.action_space.n - 1
        model.policy.action_net.bias.data[STOP] = settings["stop_bias"] + math.log(ways_to_continue)
    model.set_logger(Logger(None, []))  # The default logger makes a folder for every run.
    return model


def train(
    make_env: Callable[..., Any], seed: int, steps: int, report: Callable[[int, Any], None], **settings: Any
) -> BaseAlgorithm:
    """SB3 collects whole batches, and so rounds its steps up. Where that overspends, they are rounded down."""
    model = build(make_env, seed, settings)
    batch = settings["num_envs"] * getattr(model, "n_steps", 1)
    if math.ceil(steps / batch) * batch > LEEWAY * steps:
        steps = max(steps - steps % batch, 1)

    def after_each_step(*_: Any) -> bool:
        report(model.num_timesteps, model)
        return True

    return model.learn(steps, callback=after_each_step)


def check_settings(settings: dict[str, Any]) -> None:
    algorithm = ALGORITHMS[_checks.choice("algorithm", settings["algorithm"], ALGORITHMS)]
    passed = inspect.signature(algorithm).parameters.keys() - {"policy", "env", "seed", "_init_setup_model"}
    for name in settings:
        _checks.choice("setting", name, sorted({*DEFAULTS, *passed, "steps"}))
    check_numbers(algorithm, settings, learning_starts=(0,), verbose=(0,), gradient_steps=(-1,), sde_sample_freq=(-1,))
    _checks.choice("activation", settings["activation"], _ACTIVATIONS)
    _checks.array("frequencies", settings["frequencies"], 1, "a list of numbers")
    for name in ("num_envs", "frames"):
        _checks.integer(name, settings[name], 1)
    for name in ("learning_rate", "final_learning_rate"):
        _checks.number(name, settings[name], 0)
    for name in ("exploring_starts", "normalize_reward"):
        _checks.flag(name, settings[name])
    _checks.number("stop_bias", settings["stop_bias"], -MAX_STOP_BIAS, MAX_STOP_BIAS)
    if settings["stop_bias"] and settings["algorithm"] in ("DQN", "QRDQN"):
        raise ValueError(f"stop_bias is for an actor, and {settings['algorithm']} has none")
    try:
        with torch.random.fork_rng(devices=[]):
            build(lambda count, **_: SB3VecEnv("Classical", count), None, settings)
    except (AssertionError, TypeError) as error:
        raise ValueError(f"{settings['algorithm']} refuses these settings: {error}") from error
