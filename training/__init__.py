"""Reference learners, and the benchmark that compares any learner with them. Needs the `train` extra."""

from typing import TYPE_CHECKING, Any

from anticq_gym._support._extras import require as _require

_require("train")

from anticq_gym.training._compare import Comparison, compare  # noqa: E402
from anticq_gym.training._policies._store import load_policy  # noqa: E402

if TYPE_CHECKING:
    from anticq_gym.training._learners._memory_ppo import memory_ppo
    from anticq_gym.training._sb3_env import SB3VecEnv

__all__ = ["Comparison", "SB3VecEnv", "compare", "load_policy", "memory_ppo"]


def __getattr__(name: str) -> Any:
    """These two are imported late, so that only the processes that train load torch."""
    if name == "memory_ppo":
        from anticq_gym.training._learners._memory_ppo import memory_ppo

        return memory_ppo
    if name == "SB3VecEnv":
        from anticq_gym.training._sb3_env import SB3VecEnv

        return SB3VecEnv
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
