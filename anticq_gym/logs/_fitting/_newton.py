"""Climb a smooth likelihood by Newton's method, with the information in place of the second derivatives."""

from typing import NamedTuple

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.logs._fitting._surface import Surface

MOST_STEPS = 50
NO_GAIN = 0.005
"""A step that raises the log-likelihood by less than this ends the climb."""
STEP_LENGTHS = np.array([0.02, 0.1, 0.4, 1, 2.5, 10, 100])
"""Far from the peak Newton's step is too short, and near a wall too long, so each of these multiples is tried."""
SCAN_POINTS = 24
"""A switch point may have several peaks, so its whole axis is tried at so many places."""
START_MARGIN, WALL_MARGIN = 1e-2, 1e-4
"""A chance has no slope at exactly 0 or 1, so a climb starts, and stays, this far inside the cube."""


class Peak(NamedTuple):
    log_likelihood: float
    point: Floats


def highest_of(surface: Surface, points: Floats) -> Peak:
    found = surface(points)
    return Peak(float(found.max()), points[found.argmax()])


def climb(surface: Surface, start: Floats, random: np.random.Generator) -> Peak:
    """Take Newton steps from a point, and scan the axes of the switch points before and after."""
    peak = highest_of(surface, np.clip(start, START_MARGIN, 1 - START_MARGIN)[None])
    for _ in range(2 if surface.switching.any() else 1):
        for axis in np.flatnonzero(surface.switching):
            points = np.tile(peak.point, (SCAN_POINTS + 1, 1))
            points[1:, axis] = (np.arange(SCAN_POINTS) + random.random()) / SCAN_POINTS
            peak = highest_of(surface, points)
        peak = newton_steps(surface, peak)
    return peak


def newton_steps(surface: Surface, peak: Peak, most: int = MOST_STEPS) -> Peak:
    for _ in range(most):
        gradient, covariance = surface.slope(peak.point)
        points = peak.point + np.outer(STEP_LENGTHS, covariance @ gradient)
        found = highest_of(surface, np.clip(points, WALL_MARGIN, 1 - WALL_MARGIN))
        gain = found.log_likelihood - peak.log_likelihood
        peak = found if gain > 0 else peak
        if gain < NO_GAIN:
            break
    return peak
