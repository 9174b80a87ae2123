"""The checks that our policies share. They need neither torch nor JAX."""

import numpy as np


def check_format(stored: int, newest: int) -> None:
    if stored > newest:
        raise ValueError(f"this policy has format {stored}, and this version reads up to {newest}; upgrade anticq-gym")


def check_observation(observation: np.ndarray, size: int) -> None:
    """It must be one observation of this size, or a batch of them."""
    if observation.ndim not in (1, 2) or observation.shape[-1] != size:
        raise ValueError(
            f"this policy was made for observations of {size} numbers, got the shape "
            f"{observation.shape}; use it on the task that it was trained on"
        )
