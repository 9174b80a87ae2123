"""The reference learners' tuned settings."""

import tomllib
from importlib import resources

TUNED = tomllib.loads(resources.files(__package__).joinpath("settings.toml").read_text("utf-8"))
DEFAULTS = TUNED.pop("defaults")
