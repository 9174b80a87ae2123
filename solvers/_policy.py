"""A policy that is given by regions of the belief, with one action in each."""

import bisect
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._stored._policies import INTERVAL_POLICY_FORMAT, upgrade_interval_policy
from anticq_gym._support._checks import Floats, Integers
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


def stopping_from(threshold: float, regions: Regions) -> Regions:
    """The regions of the policy that follows these below the threshold, and stops from there on."""
    below = [(low, min(high, math.nextafter(threshold, 0)), action) for low, high, action in regions if low < threshold]
    start = below.pop()[0] if below and below[-1][2] == STOP else threshold
    return [*below, (start, 1.0, STOP)]


class ActionTable:
    """The lookup from a belief to an action, in several rows of regions: one for each bin, or each problem and bin."""

    def __init__(self, rows: Sequence[Regions]) -> None:
        self._rows = [([low for low, _, _ in row], [action for _, _, action in row]) for row in rows]
        # NumPy orders complex numbers by their real part first, so one search finds both the row and the region.
        self._starts = np.array([complex(row, low) for row, (lows, _) in enumerate(self._rows) for low in lows])
        self._actions = np.array([action for _, actions in self._rows for action in actions], np.int64)

    def actions(self, beliefs: Floats, rows: Any) -> Integers:
        return self._actions[np.searchsorted(self._starts, rows + 1j * beliefs, "right") - 1]

    def action(self, belief: float, row: int) -> int:
        """For one belief, where NumPy would take longer than a detector's whole update."""
        lows, actions = self._rows[row]
        return actions[bisect.bisect_right(lows, belief) - 1]


class IntervalPolicy:
    """Maps one belief observation, or a batch, to actions.

    Attributes:
        intervals: For each bin, the closed intervals of the belief on which the policy stops.
        regions: For each bin, the closed intervals `(low, high, action)` that cover all beliefs. A policy that is
            made from `intervals` waits wherever it does not stop. `from_regions` makes one that also nudges.
        table: Looks up the action at exact beliefs, by bin. A call reads them as an env shows them, in float32.
    """

    _one_stream = True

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
        self.table = ActionTable(regions)
        self._as_shown = ActionTable(
            [[(_first_observation(low), high, action) for low, high, action in own] for own in regions]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {"format": INTERVAL_POLICY_FORMAT, "regions": self.regions}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._take(upgrade_interval_policy(state, regions_of)["regions"])

    def __call__(self, observations: Any) -> Integers:
        observations = np.asarray(observations, np.float32)
        bins = len(self.regions)
        columns = 2 + (bins if bins > 1 else 0)
        if observations.shape[-1:] != (columns,):
            raise ValueError(f"expected belief observations of length {columns}, got shape {observations.shape}")
        shown_bins = observations[..., 2:].argmax(axis=-1) if bins > 1 else 0
        return np.asarray(self._as_shown.actions(observations[..., 0].clip(0, 1), shown_bins))

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, None]:
        """The same, in the form that Stable-Baselines3's tools call."""
        return self(observation), None


def _first_observation(start: float) -> float:
    """The least float32 observation that belongs to the region which begins at `start`.

    One float32 straddles the start. It counts as the shortest decimal that it stands for, so a round
    belief that ties with the edge, such as an initial belief of 0.2, falls on the same side as in the solver.
    """
    rounded = np.float32(start)
    return float(rounded if float(str(rounded)) >= start else np.nextafter(rounded, np.float32(2)))
