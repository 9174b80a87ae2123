"""Turn Memory observations back into events, for the policies that follow a model."""

from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags, Floats, warn
from anticq_gym.envs._setup import Setup
from anticq_gym.model._follow import EVENT

FEW_RULED_OUT, SHARE_RULED_OUT = 10, 1e-4
"""A model may rule out so many events, and this share more, without a warning. Even the right one rules out about one
in 1e7, since the physical state is shown in float32, and perhaps a few more in the rest of that episode."""


class ReadsEvents:
    """Reads the observations of one Memory task, and warns if its model rules out many of their events."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._events_seen, self._ruled_out = setup, 0, 0.0

    def _count_ruled_out(self, chances: Floats, afresh: bool) -> None:
        """`chances` are those that the model gave to a batch of events."""
        self._events_seen = len(chances) + (0 if afresh else self._events_seen)
        self._ruled_out = len(chances) - np.count_nonzero(chances) + (0 if afresh else self._ruled_out)
        if self._ruled_out > FEW_RULED_OUT + SHARE_RULED_OUT * self._events_seen:
            self._ruled_out = -np.inf  # It warns once in a run.
            warn(
                "the policy's model rules out some of the events in this env, so it was made for other agents. It "
                "takes those actions as unseen. Make it from this env's problem, or give its problem a lapse"
            )

    def _read(self, observation: Any, state: Any) -> tuple[Any, Flags]:
        """Return the observations as rows, and which are those of a reset. Only a reset shows no action."""
        rows = np.atleast_2d(np.asarray(observation, np.float32))
        shown, width = rows[:, : self._setup.layout.actions], len(self._setup.bounds[0])
        if rows.shape[1:] != (width,) or ((shown != 0) & (shown != 1)).any() or not np.isfinite(rows).all():
            raise ValueError(
                f"this policy reads the {width} numbers of its problem's Memory observation, and "
                "these are something else. On a belief task, use solve(problem).policy"
            )
        at_reset = ~shown.any(axis=1)
        if state is None and not at_reset.all():
            raise ValueError("this policy must see an episode from its reset, and get back the state that it returns")
        return rows, np.asarray(at_reset)

    def _events(self, rows: Any, scales: Any = 1.0) -> Any:
        """`scales` are those by which a public Gaussian signal was divided."""
        layout, options, events = self._setup.layout, self._setup.options, np.zeros(len(rows), EVENT)
        events["first_action"] = rows[:, : layout.actions].argmax(axis=1)
        for name, first_column, count in (
            ("second_action", options.second_column, layout.second_actions),
            ("bin", options.bin_column, layout.bins),
            ("way", options.way_column, layout.ways),
        ):
            if first_column:
                events[name] = rows[:, first_column : first_column + count].argmax(axis=1)
        if options.reading_column:
            events["reading"] = rows[:, options.reading_column] * scales
        return events
