"""Open saved Stable-Baselines3 models, and their normalisers."""

import copy
import pickle
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from anticq_gym._support._text import read_bytes
from anticq_gym.envs._finding._layers import Normalise
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.solvers._scoring._actor import TRAINED_ON, VIEW, own_view, view_as_data


def load_network(path: Path) -> Any:
    """Load the policy network of a saved SB3 or SB3-Contrib model, with all else that decides how it acts."""
    data, parameters, _ = load_from_zip_file(path, device="cpu")
    if not data or "policy_class" not in data:
        raise ValueError("it names no policy")
    network_class, arguments = data["policy_class"], data["policy_kwargs"]
    # Every network but ARS's wants a schedule for its learning rate, even if it will never learn again.
    schedule = [] if issubclass(network_class, sb3_contrib.ars.policies.ARSPolicy) else [lambda _: 0.0]
    if issubclass(network_class, stable_baselines3.common.policies.ActorCriticPolicy):
        arguments = {"use_sde": data.get("use_sde", False), **arguments}
    network = network_class(data["observation_space"], data["action_space"], *schedule, **arguments).float()
    network.load_state_dict(parameters["policy"])
    vars(network).update({name: data[name] for name in ("_last_obs", VIEW, TRAINED_ON) if name in data})
    if "exploration_rate" in data:
        network.predict = _Exploring(network, data["exploration_rate"]).predict
    return network


class _Exploring:
    """DQN and QR-DQN keep their ε in the algorithm, not in the network. This holds what their `predict` reads."""

    predict: Any = stable_baselines3.DQN.predict

    def __init__(self, network: Any, rate: float) -> None:
        self.exploration_rate, self.policy = rate, copy.copy(network)
        self.observation_space, self.action_space = network.observation_space, network.action_space


def add_normaliser(policy: Any, path: Path) -> None:
    """Have `policy` scored on observations that are scaled as by the `VecNormalize` saved at `path`."""
    try:
        saved = pickle.loads(read_bytes(path))
        if type(saved) is not VecNormalize:
            raise ValueError(f"it holds a {type(saved).__name__}")
    except Exception as error:
        raise ValueError(f"{path} cannot be read as a saved VecNormalize: {error}") from error
    layers, view = (Normalise.of(saved),) if saved.norm_obs else (), own_view(policy)
    if view and any(isinstance(layer, Normalise) for layer in view.layers):
        raise ValueError("this model comes from a run folder, and holds its own normaliser; give no other")
    if layers:
        setattr(policy, VIEW, view_as_data((view or EnvParts(None))._replace(layers=layers)))
