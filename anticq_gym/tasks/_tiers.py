"""The tiers of the benchmark, as lists of the tasks' short names."""

from anticq_gym.tasks._table import ANTICIPATING, BASIC, BUILT_IN, HARD, NUDGE_LADDER, STREAM_LADDER

RUNGS = [*HARD, *NUDGE_LADDER, *STREAM_LADDER]
"""The rungs of all ladders."""

TIERS = {
    "basic": [name + suffix for suffix in ("", "Memory") for name in BASIC],
    "hard": [name + suffix for suffix in ("", "Memory") for name in HARD],
    "open": [f"{name}Memory" for name in [*HARD, *NUDGE_LADDER]],
    "streams": [f"{name}Memory" for name in STREAM_LADDER],
    "anticipation": [f"{name}Memory" for name in ANTICIPATING],
}

SHORT_NAMES = [name + suffix for suffix in ("", "Memory") for name in BUILT_IN]
"""One for each registered ID."""


def env_id_of(short_name: str) -> str:
    return f"anticq/{short_name}-v{1 if short_name.endswith('Memory') else 0}"
