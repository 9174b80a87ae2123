"""The table of built-in learners.

A run folder never mixes two different learners under one name. It tells a user's learners apart by their code, but a
built-in one by its version, so that editing a comment does not lock anybody's folder.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from anticq_gym.envs._setup import Setup


@dataclass(frozen=True)
class BuiltIn:
    """A learner that goes by a name.

    Attributes:
        version: Raise it with any change that makes the same seed and settings train another policy.
        suits: Whether the learner is among those that "reference" stands for on a task.
        train: Its `train(make_env, seed, steps)`, as "module:function" within this folder. Stable-Baselines3's
            learners have None here, and a table in `settings.toml` instead.
        settings: Keywords for `train`. They are recorded with each run, and a user can override them.
    """

    version: int
    suits: Callable[[Setup], bool]
    train: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)


def shows_the_belief(setup: Setup) -> bool:
    return not setup.memory


def needs_memory(setup: Setup) -> bool:
    return setup.memory


def hides_the_belief(setup: Setup) -> bool:
    return setup.memory and setup.reward == "flat"


def pays_by_the_belief_alone(setup: Setup) -> bool:
    return setup.reward == "expected" and setup.action_count == 2


BUILT_IN = {
    "ppo": BuiltIn(1, shows_the_belief),
    "a2c": BuiltIn(1, shows_the_belief),
    "dqn": BuiltIn(1, shows_the_belief),
    "qrdqn": BuiltIn(1, shows_the_belief),
    "recurrent_ppo": BuiltIn(1, needs_memory),
    "stacked_ppo": BuiltIn(1, needs_memory),
    "gru_ppo": BuiltIn(1, hides_the_belief, "_memory_ppo:memory_ppo", {"memory": "gru"}),
    "lru_ppo": BuiltIn(1, hides_the_belief, "_memory_ppo:memory_ppo", {"memory": "lru"}),
    "attention_ppo": BuiltIn(1, hides_the_belief, "_memory_ppo:memory_ppo", {"memory": "attention"}),
    "hindsight": BuiltIn(1, hides_the_belief, "_hindsight:train"),
    "learned_filter": BuiltIn(1, pays_by_the_belief_alone, "_learned_filter:train"),
}
