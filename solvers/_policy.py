"""A policy that is given by regions of the belief, with one action in each."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Integers
from anticq_gym.model._nudge import STOP, WAIT

Intervals = list[tuple[float, float]]
"""Closed intervals of the belief, in rising order."""
Regions = list[tuple[float, float, int]]
"""Closed intervals that cover [0, 1] in rising order, each with its action. One begins a float after the last ends."""


def regions_of(stopping_set: Intervals) -> Regions:
    """The regions of the policy that stops on these intervals, and otherwise waits."""
    stops: Intervals = []
    for low, high in sorted((max(float(low), 0.0), min(float(high), 1.0)) for low, high in stopping_set):
        if stops and low <= math.nextafter(stops[-1][1], 2):
            stops[-1] = stops[-1][0], max(stops[-1][1], high)
        elif low <= high:
            stops.append((low, high))
    regions, start = [], 0.0
    for low, high in stops:
        if start < low:
            regions.append((start, math.nextafter(low, 0), WAIT))
        regions.append((low, high, STOP))
        start = math.nextafter(high, 2)
    return [*regions, (start, 1.0, WAIT)] if start <= 1 else regions


def stopping_set_of(regions: Regions) -> Intervals:
    return [(low, high) for low, high, action in regions if action == STOP]


class IntervalPolicy:
    """Maps one belief observation, or a batch, to actions.

    Attributes:
        intervals: For each bin, the closed intervals of the belief on which the policy stops.
        regions: For each bin, the closed intervals `(low, high, action)` that cover all beliefs. A policy that is
            made from `intervals` waits wherever it does not stop. `from_regions` makes one that also nudges.
    """

    def __init__(self, intervals: Sequence[Intervals]) -> None:
        self._take([regions_of(in_bin) for in_bin in intervals])

    @classmethod
    def from_regions(cls, regions: Sequence[Regions]) -> "IntervalPolicy":
        """Make the policy that has these regions, one list for each bin, as `Solution.regions` gives them."""
        policy = cls([])
        policy._take(regions)
        return policy

    def _take(self, regions: Sequence[Regions]) -> None:
        self.regions = [list(in_bin) for in_bin in regions]
        self.intervals = [stopping_set_of(in_bin) for in_bin in regions]
        self._starts = [np.array([_first_observation(low) for low, _, _ in own[1:]], np.float32) for own in regions]
        self._actions = [np.array([action for _, _, action in in_bin], np.int64) for in_bin in regions]

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "regions" not in state:  # It was pickled by a release without nudges.
            self._take([regions_of(in_bin) for in_bin in self.intervals])

    def __call__(self, observations: Any) -> Integers:
        observations = np.asarray(observations, np.float32)
        bins = len(self.regions)
        columns = 2 + (bins if bins > 1 else 0)
        if observations.shape[-1:] != (columns,):
            raise ValueError(f"expected belief observations of length {columns}, got shape {observations.shape}")
        beliefs = observations[..., 0]
        actions = np.zeros(beliefs.shape, np.int64)
        for bin in range(bins):
            in_bin = bins == 1 or observations[..., 2 + bin] > 0
            np.copyto(actions, self._actions[bin][np.searchsorted(self._starts[bin], beliefs, "right")], where=in_bin)
        return actions

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, None]:
        """The same, in the form that Stable-Baselines3's tools call."""
        return self(observation), None


def _first_observation(start: float) -> np.float32:
    """The least float32 observation that belongs to the region which begins at `start`.

    One float32 straddles the start. It counts as the shortest decimal that it stands for, so a round
    belief that ties with the edge, such as an initial belief of 0.2, falls on the same side as in the solver.
    """
    rounded = np.float32(start)
    return rounded if float(str(rounded)) >= start else np.nextafter(rounded, np.float32(2))
