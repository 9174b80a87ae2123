"""Save a trained policy in the form that suits it, open either form, and check that it still acts as it did.

A pickle only names some things, such as a module that a function imports as it runs. Whatever training changed in
those is lost in the file, and yet is still there in the process that trained. So only a new process can tell.
"""

import contextlib
import copy
import functools
import hashlib
import io
import itertools
import os
import pickle
import random
import sys
import tempfile
import threading
import types
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._stored import _run_folders
from anticq_gym._support._text import read_bytes, read_json
from anticq_gym.envs._finding._layers import Normalise
from anticq_gym.envs._finding._read_env import EnvParts
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._scoring._actor import TRAINED_ON, VIEW, interface_of, own_view, owner_of, prepare, view_as_data
from anticq_gym.solvers._scoring._play import play
from anticq_gym.training._policies import _pickled
from anticq_gym.training._worker import Worker, library_settings, packed

_SB3_PACKAGES = ("stable_baselines3", "sb3_contrib")


class SavedPolicy(NamedTuple):
    """The `suffix` is ".zip" for a file that Stable-Baselines3 can load too, and otherwise ".policy"."""

    suffix: str
    content: bytes


def save_policy(policy: Any, setup: Setup, files: Mapping[str, bytes]) -> SavedPolicy:
    """`setup` is what it was trained on, and `files` are the source files of the user's that its learner reaches."""
    policy = owner_of(policy)
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    if sb3 and isinstance(policy, sb3.BaseAlgorithm):
        # The model does not keep its env, so it must remember how that stacked and scaled the observations.
        view, policy = own_view(policy), copy.copy(policy)
        policy.env = None
        setattr(policy, TRAINED_ON, interface_of(setup))
        if view:
            setattr(policy, VIEW, view_as_data(view))
        # Only the network is read back from SB3's own format, which would lose a `predict` of the user's.
        if getattr(policy.predict, "__module__", "").partition(".")[0] in _SB3_PACKAGES:
            with _pickled.pickling_whole(files):
                policy.save(file := io.BytesIO())
            return SavedPolicy(".zip", file.getvalue())
    return SavedPolicy(".policy", _pickled.save(policy, interface_of(setup), files))


def load_policy(path: str | os.PathLike[str], *, normalizer: str | os.PathLike[str] | None = None) -> Any:
    """Open a policy from a run folder, or any saved Stable-Baselines3 model, ready for `evaluate`.

    Opening a policy runs code that is in the file, as with any pickle, so open only files that you trust.

    Args:
        path: The file. For a run, it is `comparison.folder / row["model"]`.
        normalizer: For a Stable-Baselines3 model that you saved yourself, the `VecNormalize` that it was trained
            under, as written by its `save`.

    Returns:
        What the learner returned. For a Stable-Baselines3 model it is the network alone, which has the same `predict`.
    """
    path = Path(path)
    if not path.is_file():
        raise ValueError(f"there is no saved model at {path}; the column `model` of results.csv names each run's file")
    try:
        with zipfile.ZipFile(path) as archive:
            if _pickled.MANIFEST in archive.namelist():
                if normalizer is not None:
                    raise ValueError("it is no Stable-Baselines3 model, so it takes no normalizer")
                return _marked(path, *_pickled.load(path, archive))
        network = _load_network(path)
    except Exception as error:
        raise ValueError(f"{path} cannot be opened as a policy: {error}") from error
    if normalizer is not None:
        _add_normaliser(network, Path(normalizer))
    return _marked(path, network, getattr(network, TRAINED_ON, None))


def _marked(path: Path, policy: Any, trained_on: Mapping[str, Any] | None) -> Any:
    """The policy, with the attribute by which `evaluate` refuses another kind of task than it was trained on."""
    if trained_on is None:
        record = path.resolve().parent.parent / "runs" / f"{path.name.partition('.')[0]}.json"
        trained_on = _run_folders.trained_on(path.name, read_json(record) if record.is_file() else {})
    try:
        object.__setattr__(policy, TRAINED_ON, trained_on)
    except (AttributeError, TypeError):  # It takes no attributes, as a bound method or a tuple does not.
        has_predict = hasattr(policy, "predict")
        policy = types.SimpleNamespace(predict=policy.predict) if has_predict else functools.partial(policy)
        setattr(policy, TRAINED_ON, trained_on)
    return policy


def _load_network(path: Path) -> Any:
    """The policy network of a saved SB3 or SB3-Contrib model, with all else that decides how it acts."""
    import sb3_contrib  # Imported late, because they load torch.
    import stable_baselines3 as sb3

    data, parameters, _ = sb3.common.save_util.load_from_zip_file(path, device="cpu")
    if not data or "policy_class" not in data:
        raise ValueError("it names no policy")
    network_class, arguments = data["policy_class"], data["policy_kwargs"]
    spaces = {name: data[name] for name in ("observation_space", "action_space")}
    # Every network but ARS's wants a schedule for its learning rate, even if it will never learn again.
    schedule = [] if issubclass(network_class, sb3_contrib.ars.policies.ARSPolicy) else [lambda _: 0.0]
    if issubclass(network_class, sb3.common.policies.ActorCriticPolicy):
        arguments = {"use_sde": data.get("use_sde", False), **arguments}
    network = network_class(*spaces.values(), *schedule, **arguments).float()
    network.load_state_dict(parameters["policy"])
    vars(network).update({name: data[name] for name in ("_last_obs", VIEW, TRAINED_ON) if name in data})
    if "exploration_rate" in data:  # DQN and QR-DQN keep their ε in the algorithm, whose `predict` reads only this.
        model: Any = types.SimpleNamespace(
            exploration_rate=data["exploration_rate"], policy=copy.copy(network), **spaces
        )
        network.predict = functools.partial(sb3.DQN.predict, model)
    return network


def _add_normaliser(policy: Any, path: Path) -> None:
    """Have `policy` scored on observations that are scaled as by the `VecNormalize` saved at `path`."""
    from stable_baselines3.common.vec_env import VecNormalize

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


LANES, FEWEST_STEPS, MOST_STEPS = 64, 100, 2000
"""Between these numbers of steps, play ends once every lane has finished an episode."""
LONGEST_WAIT = 600
"""For the new process, in seconds."""


def check_saved(policy: Any, saved: SavedPolicy, setup: Setup, new_process: bool) -> dict[str, str]:
    """Return nothing if `saved` opens and acts as `policy` does, and otherwise why it is `not_saved` or `not_checked`.

    Call it before `policy` is used again. Without `new_process` the file is opened here, which is enough for a policy
    that holds no code of the user's.
    """
    try:
        ours = _actions_digest(policy, setup)
    except Exception as error:  # Scoring will say more about this.
        return {"not_checked": f"it fails to play: {error}"}
    with tempfile.TemporaryDirectory(prefix="anticq-") as folder:
        (path := Path(folder, f"policy{saved.suffix}")).write_bytes(saved.content)
        try:
            theirs = _in_a_new_process(path, setup) if new_process else _actions_digest(load_policy(path), setup)
        except Exception as error:
            last_line = str(error).strip().rpartition("\n")[2]
            return {"not_saved": f"it fails when it is opened again: {last_line}"}
    if theirs == ours:
        return {}
    if _actions_digest(policy, setup) != ours:
        return {"not_checked": "it acts otherwise each time, even under the same seeds"}
    return {
        "not_saved": "it acts otherwise when it is opened again. Keep what was learned in the policy itself, and not "
        "in the global values of a module that it imports as it runs"
    }


def _actions_digest(policy: Any, setup: Setup) -> str:
    random.seed(0)
    np.random.seed(0)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(0)
    digest, ended = hashlib.sha256(), np.zeros(LANES, bool)
    with Meter.only(None):
        steps = play(*prepare(policy, EnvParts(setup.for_scoring())), LANES, 0)
        for time, step in enumerate(itertools.islice(steps, MOST_STEPS)):
            digest.update(np.asarray(step.actions).tobytes())
            ended |= step.ends
            if time >= FEWEST_STEPS and ended.all():
                break
    return digest.hexdigest()


def _in_a_new_process(path: Path, setup: Setup) -> str:
    play_again = packed(lambda: _actions_digest(load_policy(path), setup), library_settings())
    with contextlib.closing(Worker()) as worker:
        (deadline := threading.Timer(LONGEST_WAIT, worker.close)).start()
        try:
            return str(worker.call(play_again))
        finally:
            deadline.cancel()
