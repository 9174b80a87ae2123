"""Play a task with several streams by running one copy of a single-stream policy for each."""

from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._checks import Flags, Integers
from anticq_gym.envs._setup import Setup


def for_each_stream(policy: Any, setup: Setup) -> Any:
    """A policy for `setup`, from one for a single stream of it."""
    return policy if setup.streams == 1 else EachStream(policy, setup)


class _Copies(NamedTuple):
    """The state of `EachStream`.

    Attributes:
        begun: By env and stream, whether it has been shown in this episode.
        states: The policy's state, with a row for each env and stream in place of each env.
    """

    begun: Flags
    states: Any


class EachStream:
    """Hands each observation to the shown stream's copy of a policy, which sees just what it would in the single task.

    The policy has Stable-Baselines3's `predict`, and clears its state where `episode_start` is set. That state is None,
    an array with a row for each env, or a tuple of such states.
    An observation has the shown stream's own columns first, and then that stream, one-hot.
    """

    def __init__(self, policy: Any, setup: Setup) -> None:
        self.policy, self.streams = policy, setup.streams
        self._own_columns, self._columns = len(setup.one_stream.bounds[0]), len(setup.bounds[0])

    def __call__(self, observations: Any) -> Integers:
        """Act on one observation or a batch, if the policy has no memory."""
        actions, copies = self.predict(observations)
        if copies is not None:
            raise ValueError("this policy has a memory, so call its predict(observation, state, episode_start)")
        return actions

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Integers, Any]:
        """Act on one observation or a batch."""
        rows, own = np.atleast_2d(observation), self._own_columns
        if rows.shape[1:] != (self._columns,):
            raise ValueError(
                f"this policy reads the {self._columns} numbers of an observation of its task with {self.streams} "
                f"streams, got shape {np.shape(observation)}"
            )
        shown = np.arange(len(rows)) * self.streams + rows[:, own : own + self.streams].argmax(axis=1)
        begun = np.zeros((len(rows), self.streams), bool) if state is None else state.begun.copy()
        if episode_start is not None:
            begun[np.reshape(episode_start, len(rows)).astype(bool)] = False
        states = None if state is None else state.states
        actions, latest = self.policy.predict(rows[:, :own], _rows(states, shown), ~begun.take(shown), deterministic)
        begun.put(shown, True)
        copies = None if latest is None else _Copies(begun, self._with_rows(states, shown, latest))
        return actions.reshape(np.shape(observation)[:-1]), copies

    def _with_rows(self, states: Any, shown: Integers, latest: Any) -> Any:
        """A copy of `states` with `latest` in the rows that were `shown`. The caller's state is left as it was."""
        if isinstance(latest, tuple):
            pairs = zip(states or [None] * len(latest), latest, strict=True)
            return tuple(self._with_rows(each, shown, own) for each, own in pairs)
        if states is None:  # Any state will do for a stream that has not begun, since it is cleared then.
            return latest.repeat(self.streams, axis=0)
        as_bytes = f"V{states.itemsize}"  # NumPy would copy records field by field, which is far slower.
        updated = states.view(as_bytes).copy()
        updated[shown] = latest.astype(states.dtype, casting="safe", copy=False).view(as_bytes)
        return updated.view(states.dtype)


def _rows(states: Any, shown: Integers) -> Any:
    if isinstance(states, tuple):
        return tuple(_rows(each, shown) for each in states)
    return None if states is None else states.take(shown, axis=0)
