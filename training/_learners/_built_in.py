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
        suits: Whether the learner is among those that "reference" stands for on a task that it does not refuse.
        train: Its `train(make_env, seed, steps)`, as "module:function" within this folder. Stable-Baselines3's
            learners have None here, and a table in `settings.toml` instead.
        settings: Keywords for `train`. They are recorded with each run, and a user can override them.
        refusal: Why it cannot learn a task, or None if it can. It is asked before any run begins.
        uses_jax: Whether it needs the `jax` extra, and not torch.
    """

    version: int
    suits: Callable[[Setup], bool]
    train: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    refusal: Callable[[Setup], str | None] = lambda setup: None
    uses_jax: bool = False

    def version_on(self, setup: Setup) -> int:
        """Stable-Baselines3 once bootstrapped from a truncated episode that its last reward had settled. Mending that
        changed its results under these rewards alone, so only there is its version one higher."""
        is_sb3 = self.train is None
        return self.version + 1 if is_sb3 and setup.reward in ("flat", "terminal") else self.version


def shows_the_belief(setup: Setup) -> bool:
    return not setup.memory


def needs_memory(setup: Setup) -> bool:
    return setup.memory


def hides_the_belief(setup: Setup) -> bool:
    return setup.memory and setup.reward == "flat"


def why_one_belief_is_not_enough(setup: Setup) -> str | None:
    if setup.streams > 1:
        return f"it tracks one belief, and this task has one for each of {setup.streams} streams. Use gru_q or gru_ppo"
    return None


_PPO = "_memory_ppo:memory_ppo"
_Q = "_recurrent_q:recurrent_q"
_LRU_SETTINGS = {"memory": "lru", "learning_rate": 0.018, "prediction_weight": 10.0}
_ATTENTION_SETTINGS = {"memory": "attention", "learning_rate": 0.02, "prediction_weight": 10.0, "epochs": 2}
BUILT_IN = {
    "ppo": BuiltIn(1, shows_the_belief),
    "a2c": BuiltIn(1, shows_the_belief),
    "dqn": BuiltIn(1, shows_the_belief),
    "qrdqn": BuiltIn(1, shows_the_belief),
    "recurrent_ppo": BuiltIn(1, needs_memory),
    "stacked_ppo": BuiltIn(1, needs_memory),
    "gru_ppo": BuiltIn(1, hides_the_belief, _PPO, {"memory": "gru"}),
    "lru_ppo": BuiltIn(1, hides_the_belief, _PPO, _LRU_SETTINGS),
    "attention_ppo": BuiltIn(1, hides_the_belief, _PPO, _ATTENTION_SETTINGS),
    "gru_q": BuiltIn(1, hides_the_belief, _Q, {"memory": "gru"}, uses_jax=True),
    "mingru_q": BuiltIn(1, hides_the_belief, _Q, {"memory": "mingru"}, uses_jax=True),
    "delta_q": BuiltIn(1, hides_the_belief, _Q, {"memory": "delta", "learning_rate": 0.032}, uses_jax=True),
    "attention_q": BuiltIn(1, hides_the_belief, _Q, {"memory": "attention"}, uses_jax=True),
    "hindsight": BuiltIn(1, hides_the_belief, "_hindsight:train", refusal=why_one_belief_is_not_enough),
}
