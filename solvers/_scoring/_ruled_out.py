"""Our policies that follow the belief count the events that their model rules out, and scoring warns of them.

The count does not pass through the policy's result, since a user may have put such a policy inside one of their own.
"""

import collections
import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np

from anticq_gym._support._checks import Floats
from anticq_gym.solvers._scoring._warn import warn

FROM_ROUNDING = 1e-4
"""Up to this share of the events draws no warning. Even the right model rules out about one in 1e7, since the physical
state is shown in float32, and perhaps a few more in the rest of that episode."""

_counts = contextvars.ContextVar[collections.Counter[str] | None]("counts", default=None)


def count_ruled_out(chances: Floats) -> None:
    """`chances` are those that a policy's model gave to a batch of events."""
    if (counts := _counts.get()) is not None:
        counts["events"] += len(chances)
        counts["ruled out"] += len(chances) - int(np.count_nonzero(chances))


@contextlib.contextmanager
def warning_of_ruled_out_events() -> Iterator[None]:
    """Count meanwhile, and warn afterwards."""
    counts = collections.Counter[str]()
    token = _counts.set(counts)
    try:
        yield
    finally:
        _counts.reset(token)
    if counts["ruled out"] > FROM_ROUNDING * counts["events"]:
        warn(
            f"the policy's model rules out about {100 * counts['ruled out'] / counts['events']:.2g}% of the events in "
            "this env, so it was made for other agents. It took those actions as unseen. Make it from this env's "
            "problem, or give its problem a lapse"
        )
