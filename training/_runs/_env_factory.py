"""The env factory that every learner is given."""

from typing import Any

from anticq_gym._support import _checks
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup

SEED_BLOCK = 2**16
MAX_SEED = 2**16 - 2
"""SB3 passes its seed to NumPy's legacy generator, which takes 32 bits."""


def learner_seed(seed: int) -> int:
    """Libraries seed env i with seed + i, so each run gets a block of seeds to itself."""
    return (_checks.integer("seed", seed, 0, MAX_SEED) + 1) * SEED_BLOCK


class EnvFactory:
    """Makes the task's envs, each already seeded from the upper half of the run's block."""

    def __init__(self, setup: Setup, seed: int) -> None:
        self._setup, self._seed, self._made, self._meter = setup, seed, 0, Meter.running()

    def __call__(
        self,
        num_envs: int | None = None,
        *,
        sb3: bool = False,
        exploring_starts: bool = False,
        autoreset_mode: Any = "NextStep",
    ) -> Any:
        """Return a Gymnasium env; with `num_envs`, a vector env; with `sb3`, an SB3 `VecEnv`.

        With `exploring_starts`, each episode starts from a uniformly drawn belief. `autoreset_mode` is Gymnasium's.
        """
        setup, count = self._setup, _checks.integer("num_envs", num_envs or 1, 1, SEED_BLOCK // 2)
        if exploring_starts:
            setup = setup.replace(task=setup.task.replace(initial_belief="uniform"))
        if self._made + count > SEED_BLOCK // 2:
            raise ValueError(f"one run may make at most {SEED_BLOCK // 2:,} envs")
        seed = self._seed + SEED_BLOCK // 2 + self._made
        self._made += count
        keywords: dict[str, Any] = (
            {}
            if num_envs is None and not sb3
            else {"num_envs": count, "autoreset_mode": "Disabled" if sb3 else autoreset_mode}
        )
        with Meter.only(self._meter):
            env: Any = (DetectionVectorEnv if keywords else DetectionEnv)(**keywords, **setup.keywords())
        if sb3:
            from anticq_gym.training._sb3_env import SB3VecEnv

            env = SB3VecEnv._around(env)
            env.seed(seed)
        else:
            env.reset(seed=seed)
        return env
