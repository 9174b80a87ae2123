"""Open saved Stable-Baselines3 models, and their normalisers."""

import copy
import pickle
import zipfile
from pathlib import Path
from typing import Any

import sb3_contrib
import stable_baselines3
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from anticq_gym._support._text import read_bytes
from anticq_gym.solvers._scoring._layers import Normalise
from anticq_gym.solvers._scoring._read_env import Arena
from anticq_gym.solvers._scoring._read_model import VIEW, own_view, view_as_data

MAX_UNPACKED_BYTES = 2 * 2**30


def load_model(path: str | Path, normalizer: str | Path | None = None) -> Any:
    """Load the policy network of a saved SB3 or SB3-Contrib model, with all else that decides how it acts."""
    path = Path(path)
    if not path.is_file():
        raise ValueError(f"there is no saved model at {path}")
    try:
        data, parameters = _unpack(path)
        spaces, arguments = (data["observation_space"], data["action_space"]), data["policy_kwargs"]
        schedule = [] if issubclass(data["policy_class"], sb3_contrib.ars.policies.ARSPolicy) else [lambda _: 0.0]
        if issubclass(data["policy_class"], stable_baselines3.common.policies.ActorCriticPolicy):
            arguments = {"use_sde": data.get("use_sde", False), **arguments}
        policy = data["policy_class"](*spaces, *schedule, **arguments)
        policy.load_state_dict(parameters["policy"])
    except Exception as error:
        raise ValueError(f"{path} cannot be read as a Stable-Baselines3 model: {error}") from error
    vars(policy).update({name: data[name] for name in ("_last_obs", VIEW) if name in data})
    if "exploration_rate" in data:
        policy.predict = _Exploring(policy, data["exploration_rate"]).predict
    if normalizer is not None:
        _add_normaliser(policy, Path(normalizer))
    return policy


def _unpack(path: Path) -> tuple[dict[str, Any], Any]:
    if not zipfile.is_zipfile(path):
        raise ValueError("it is not a zip file")
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise ValueError(f"unpacked, it is larger than the limit of {MAX_UNPACKED_BYTES // 2**30} GB")
    data, parameters, _ = load_from_zip_file(path, device="cpu")
    if not data or "policy_class" not in data:
        raise ValueError("it names no policy")
    return data, parameters


class _Exploring:
    """DQN and QR-DQN keep their ε in the algorithm, not in the network. This holds what their `predict` reads."""

    predict: Any = stable_baselines3.DQN.predict

    def __init__(self, network: Any, rate: float) -> None:
        self.exploration_rate, self.policy = rate, copy.copy(network)
        self.observation_space, self.action_space = network.observation_space, network.action_space


def _add_normaliser(policy: Any, path: Path) -> None:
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
        setattr(policy, VIEW, view_as_data((view or Arena(None))._replace(layers=layers)))
