"""Gaussian signals cut into levels."""

from statistics import NormalDist

import numpy as np

from anticq_gym._support._checks import Floats


def gaussian_levels(shift: float, levels: int) -> Floats:
    """The signal matrix of N(0, 1) against N(shift, 1), cut at evenly spaced points.

    The levels span from three standard deviations below the lower mean to three above the higher,
    and the outer two take the tails as well.
    """
    cuts = np.linspace(min(0, shift) - 3, max(0, shift) + 3, levels + 1)[1:-1]
    below = [[0, *(NormalDist(mean).cdf(cut) for cut in cuts), 1] for mean in (0.0, shift)]
    return np.diff(below, axis=1)
