"""The step budgets, and the tuned settings of the learners from Stable-Baselines3.

The names that start with `FIRST` are for run folders that were begun under protocol 1.
"""

import tomllib
from importlib import resources
from typing import Any

PROTOCOL = 2
BUDGETS = {"basic": 1_000_000, "hard": 2_000_000}
"""Steps. The rungs of the ladders are hard, and all other tasks basic, your own too."""


def _read(name: str) -> dict[str, Any]:
    return tomllib.loads(resources.files(__package__).joinpath(name).read_text("utf-8"))


TUNED, FIRST_TUNED = _read("settings.toml"), _read("settings_protocol_1.toml")
DEFAULTS, FIRST_DEFAULTS = TUNED.pop("defaults"), FIRST_TUNED.pop("defaults")
OURS = {*DEFAULTS, "steps"}
"""Any other setting goes to the algorithm's constructor."""
LEEWAY = 1.05
"""A run may take this many times its budget, since libraries collect whole batches."""
