"""The built-in learners: their table is here, and their code beside it, but for `_teach.py` one folder up.

A run folder never mixes two different learners under one name. It tells a user's learners apart by their code, but a
built-in one by its version, so that editing a comment does not lock anybody's folder.
"""

import importlib
import inspect
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import resources
from typing import Any

from anticq_gym._support import _checks
from anticq_gym.envs._setup import Setup

LEEWAY = 1.05
"""A run may take this many times its budget, since libraries collect whole batches."""
TUNED = tomllib.loads(resources.files(__package__).joinpath("settings.toml").read_text("utf-8"))
DEFAULTS = TUNED.pop("defaults")
"""These two are the settings of Stable-Baselines3's learners."""

_SB3, _PPO = "_learners._sb3:train", "_learners._memory_ppo:memory_ppo"
_Q, _TEACH = "_learners._recurrent_q:recurrent_q", "_teach:teach"


@dataclass(frozen=True)
class BuiltIn:
    """A learner that goes by a name.

    Attributes:
        version: Raise it with any change that makes the same seed and settings train another policy.
        reference_on: The tasks on which "reference" stands for it too: "belief", "memory" or "open" ones, or None.
        train: Its `train(make_env, seed, steps)`, as "module:function" within `training`. That module also has
            `check_settings(settings)`.
        settings: Keywords for `train`. They are recorded with each run, and a user can override them.
        refusal: Why it cannot learn a task, or None if it can. It is asked before any run begins.
    """

    version: int
    reference_on: str | None
    train: str
    settings: Mapping[str, Any]
    refusal: Callable[[Setup], str | None] = lambda setup: None

    @property
    def uses_jax(self) -> bool:
        """Whether it needs the `jax` extra, and not torch."""
        return self.train in (_Q, _TEACH)

    def settings_for(self, memory: bool) -> dict[str, Any]:
        """Fourier features and exploring starts both work on the belief, which a Memory task does not show."""
        off = {"frequencies": [], "exploring_starts": False} if memory and self.train == _SB3 else {}
        return {**self.settings, **off}

    def check(self, settings: dict[str, Any]) -> None:
        """Refuse a setting that would fail or be ignored in a run. This imports torch or JAX."""
        file, function = (_Q if self.uses_jax else self.train).split(":")  # `teach` passes its settings on.
        module = importlib.import_module(f"anticq_gym.training.{file}")
        parameters = inspect.signature(getattr(module, function)).parameters.values()
        defaults = {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}
        if self.train != _SB3:  # There the algorithm decides which are known.
            for name in settings:
                _checks.choice("setting", name, ["steps", *defaults])
        module.check_settings(defaults | settings)


def why_one_belief_is_not_enough(setup: Setup) -> str | None:
    if setup.streams > 1:
        return f"it tracks one belief, and this task has one for each of {setup.streams} streams. Use gru_q or gru_ppo"
    return None


_LRU_SETTINGS = {"memory": "lru", "learning_rate": 0.018, "prediction_weight": 10.0}
_ATTENTION_SETTINGS = {"memory": "attention", "learning_rate": 0.02, "prediction_weight": 10.0, "epochs": 2}
_RATES = {"gru": 0.023, "lstm": 0.027, "mingru": 0.029, "delta": 0.018, "attention": 0.022}
"""Each memory's learning rate. docs/learners.md says how they were tuned."""
_BY_MEMORY = {memory: {"memory": memory, "learning_rate": rate} for memory, rate in _RATES.items()}
BUILT_IN = {
    "ppo": BuiltIn(1, "belief", _SB3, DEFAULTS | TUNED["ppo"]),
    "a2c": BuiltIn(1, "belief", _SB3, DEFAULTS | TUNED["a2c"]),
    "dqn": BuiltIn(1, "belief", _SB3, DEFAULTS | TUNED["dqn"]),
    "qrdqn": BuiltIn(1, "belief", _SB3, DEFAULTS | TUNED["qrdqn"]),
    "recurrent_ppo": BuiltIn(2, "memory", _SB3, DEFAULTS | TUNED["recurrent_ppo"]),
    "stacked_ppo": BuiltIn(2, "memory", _SB3, DEFAULTS | TUNED["stacked_ppo"]),
    "gru_ppo": BuiltIn(1, "open", _PPO, {"memory": "gru"}),
    "lru_ppo": BuiltIn(1, "open", _PPO, _LRU_SETTINGS),
    "attention_ppo": BuiltIn(1, "open", _PPO, _ATTENTION_SETTINGS),
    **{f"{memory}_q": BuiltIn(2, "open", _Q, own) for memory, own in _BY_MEMORY.items()},
    **{f"{memory}_taught": BuiltIn(1, None, _TEACH, own) for memory, own in _BY_MEMORY.items()},
    "hindsight": BuiltIn(1, "open", "_learners._hindsight:train", {}, why_one_belief_is_not_enough),
}
