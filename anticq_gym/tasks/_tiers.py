"""The tiers of the benchmark, as lists of the tasks' short names.

A short name without a version means the `-v0` ID.
"""

from anticq_gym.tasks._table import ANTICIPATING, BASIC, HARD, NUDGE_LADDER, STREAM_LADDER

RUNGS = [*HARD, *NUDGE_LADDER, *STREAM_LADDER]
"""The rungs of all ladders."""

TIERS = {
    "basic": [name + suffix for suffix in ("", "Memory") for name in BASIC],
    "hard": [name + suffix for suffix in ("", "Memory") for name in HARD],
    "open": [f"{name}Memory-v1" for name in [*HARD, *NUDGE_LADDER]],
    "streams": [f"{name}Memory-v1" for name in STREAM_LADDER],
    "anticipation": [f"{name}Memory-v1" for name in ANTICIPATING],
}

SHORT_NAMES = [
    *TIERS["basic"],
    "Deadline",
    *TIERS["hard"],
    *NUDGE_LADDER,
    *(f"{name}Memory-v1" for name in [*BASIC, "Deadline"]),
    *TIERS["open"],
    *STREAM_LADDER,
    *TIERS["streams"],
]
"""One for each registered ID."""


def env_id_of(short_name: str) -> str:
    return f"anticq/{short_name}" if short_name.endswith("-v1") else f"anticq/{short_name}-v0"
