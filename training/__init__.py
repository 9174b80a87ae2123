"""Reference learners, the benchmark that compares any learner with them, and its published results.

`published_results` needs no extra, `recurrent_q` and `teach` the `jax` extra, and the others the `train` extra.
"""

import importlib
from typing import TYPE_CHECKING, Any

from anticq_gym._support._checks import require as _require

if TYPE_CHECKING:
    from anticq_gym.training._compare import Comparison, compare
    from anticq_gym.training._learners._memory_ppo import memory_ppo
    from anticq_gym.training._learners._recurrent_q import recurrent_q
    from anticq_gym.training._policies._store import load_policy
    from anticq_gym.training._published import published_results
    from anticq_gym.training._sb3_env import SB3VecEnv
    from anticq_gym.training._teach import teach

__all__ = [
    "Comparison",
    "SB3VecEnv",
    "compare",
    "load_policy",
    "memory_ppo",
    "published_results",
    "recurrent_q",
    "teach",
]

_MODULES = {
    "Comparison": "_compare",
    "SB3VecEnv": "_sb3_env",
    "compare": "_compare",
    "load_policy": "_policies._store",
    "memory_ppo": "_learners._memory_ppo",
    "published_results": "_published",
    "recurrent_q": "_learners._recurrent_q",
    "teach": "_teach",
}


def __getattr__(name: str) -> Any:
    """Each name is imported when it is first used, so that only the processes that train load torch."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name != "published_results":
        _require("jax" if name in ("recurrent_q", "teach") else "train")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
