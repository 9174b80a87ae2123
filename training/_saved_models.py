"""Open saved Stable-Baselines3 models."""

import zipfile
from pathlib import Path
from typing import Any

from stable_baselines3.common.save_util import load_from_zip_file


def load_model(path: str | Path) -> Any:
    """Load the policy network of a saved SB3 or SB3-Contrib model, whichever algorithm trained it."""
    path = Path(path)
    if not path.is_file():
        raise ValueError(f"there is no saved model at {path}")
    try:
        if not zipfile.is_zipfile(path):
            raise ValueError("it is not a zip file")
        data, parameters, _ = load_from_zip_file(path, device="cpu")
        if not data or "policy_class" not in data:
            raise ValueError("it names no policy")
        spaces = data["observation_space"], data["action_space"]
        policy = data["policy_class"](*spaces, lambda _: 0.0, **data["policy_kwargs"])
        policy.load_state_dict(parameters["policy"])
    except Exception as error:
        raise ValueError(f"{path} cannot be read as a Stable-Baselines3 model: {error}") from error
    return policy
