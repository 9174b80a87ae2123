"""A policy that stops on given intervals of the belief."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers

Intervals = list[tuple[float, float]]


class IntervalPolicy:
    """Maps one belief observation, or a batch, to actions. `intervals` has one list for each bin."""

    def __init__(self, intervals: Sequence[Intervals]) -> None:
        self.intervals = [list(in_bin) for in_bin in intervals]
        self._edges = [
            np.array([[_first_inside(low, 1), _first_inside(high, -1)] for low, high in in_bin], np.float32)
            for in_bin in intervals
        ]

    def __call__(self, observations: Any) -> Integers:
        observations = np.asarray(observations, np.float32)
        bins = len(self._edges)
        columns = 2 + (bins if bins > 1 else 0)
        if observations.shape[-1:] != (columns,):
            raise ValueError(f"expected belief observations of length {columns}, got shape {observations.shape}")
        beliefs = observations[..., 0]
        actions = np.zeros(beliefs.shape, np.int64)
        for bin, edges in enumerate(self._edges):
            if len(edges):
                # A belief is inside if more intervals have begun by it than have ended before it.
                inside = np.searchsorted(edges[:, 0], beliefs, "right") > np.searchsorted(edges[:, 1], beliefs)
                actions |= inside & (bins == 1 or observations[..., 2 + bin] > 0)
        return actions

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, None]:
        """The same, in the form that Stable-Baselines3's tools call."""
        return self(observation), None


def _first_inside(end: float, inwards: int) -> np.float32:
    """An interval's end as a float32 observation.

    One float32 straddles the end. It counts as the shortest decimal that it stands for, so a round
    belief that ties with the end, such as a start at 0.2, falls on the same side as in the solver.
    """
    rounded = np.float32(end)
    if (float(str(rounded)) - end) * inwards >= 0:
        return rounded
    return np.nextafter(rounded, np.float32(2 * inwards))
