"""What a job sends back, while it runs and when it ends."""

from collections.abc import Callable
from typing import Any, NamedTuple

from anticq_gym.training._policies._store import SavedPolicy

Progress = Callable[[int], None]
"""Is told how many training steps have been taken."""
Record = dict[str, Any]
"""Plain data, as a run folder stores it."""


class Outcome(NamedTuple):
    """A job's record, or else why it failed. A run has its policy in both cases, if it got as far as saving one.

    `reusable` says that the process may run another job. It may not after a user's learner, which can leave anything
    behind, such as trained weights in a global value that would give the next seed a head start.
    """

    record: Record | None = None
    policy: SavedPolicy | None = None
    error: str = ""
    reusable: bool = False
