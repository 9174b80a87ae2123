"""Save a trained policy in the form that suits it, and open either form."""

import copy
import functools
import io
import os
import sys
import types
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from anticq_gym._stored import _run_folders
from anticq_gym._support._text import read_json
from anticq_gym.envs._setup import Setup
from anticq_gym.solvers._scoring._actor import TRAINED_ON, VIEW, interface_of, own_view, owner_of, view_as_data
from anticq_gym.training._policies import _pickled

MAX_UNPACKED_BYTES = 2 * 2**30
SUFFIXES = (".zip", ".policy")
"""Of a file that Stable-Baselines3 can load too, and of any other."""
_SB3_PACKAGES = ("stable_baselines3", "sb3_contrib")


class SavedPolicy(NamedTuple):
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
            return SavedPolicy(SUFFIXES[0], file.getvalue())
    return SavedPolicy(SUFFIXES[1], _pickled.save(policy, interface_of(setup), files))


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
    if path.is_dir():
        raise ValueError(f"{path} is a folder; the column `model` of a run folder's results.csv names each run's file")
    if not path.is_file():
        raise ValueError(f"there is no saved model at {path}")
    try:
        if not zipfile.is_zipfile(path):
            raise ValueError("it is not a zip file, as saved policies and Stable-Baselines3 models are")
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError(f"unpacked, it is larger than the limit of {MAX_UNPACKED_BYTES // 2**30} GB")
            if _pickled.MANIFEST in archive.namelist():
                if normalizer is not None:
                    raise ValueError("it is no Stable-Baselines3 model, so it takes no normalizer")
                return _marked(path, *_pickled.load(path, archive))
        from anticq_gym.training._policies import _sb3_models  # Imported late, because it loads torch.

        network = _sb3_models.load_network(path)
    except Exception as error:
        raise ValueError(f"{path} cannot be opened as a policy: {error}") from error
    if normalizer is not None:
        _sb3_models.add_normaliser(network, Path(normalizer))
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
