"""The `make_env` that every learner is given, and the record of what it did with it."""

import contextlib
import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._finding._tier_of import is_open
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import Setup
from anticq_gym.training._runs._sealed_envs import SealedEnv, SealedVectorEnv

SEED_BLOCK = 2**16
"""Libraries seed env i with seed + i, so each run gets a block of seeds to itself. The lower half is the learner's."""
MAX_ENVS = SEED_BLOCK // 2
MAX_SEED = 2**16 - 2
"""SB3 passes its seed to NumPy's legacy generator, which takes 32 bits."""


def learner_seed(seed: int) -> int:
    """The first seed of the block that belongs to the run with this `seed`."""
    return (_checks.integer("seed", seed, 0, MAX_SEED) + 1) * SEED_BLOCK


class Usage:
    """What a learner has used. It is kept in files, so that it also covers the processes that the learner starts.

    Attributes:
        given: Counts the steps in the envs that came from `make_env`.
        elsewhere: Counts the steps in all other envs of this package.
    """

    def __init__(self, given: Meter, elsewhere: Meter, folder: Path) -> None:
        self.given, self.elsewhere = given, elsewhere
        self._hindsight_marker = folder / "hindsight"

    @classmethod
    @contextlib.contextmanager
    def watch(cls) -> Iterator["Usage"]:
        # New envs report to the meter that was started last, unless they are told otherwise.
        with tempfile.TemporaryDirectory(prefix="anticq-") as folder, Meter.start() as given, Meter.start() as other:
            yield cls(given, other, Path(folder))

    @property
    def steps(self) -> int:
        return self.given.total() + self.elsewhere.total()

    @property
    def hindsight(self) -> bool:
        return self._hindsight_marker.exists()

    def note_hindsight(self) -> None:
        self._hindsight_marker.touch()


class EnvFactory:
    """Makes the task's envs, each already seeded from the upper half of the run's block."""

    def __init__(self, setup: Setup, seed: int, usage: Usage) -> None:
        self._setup, self._usage = setup, usage
        self._first_seed, self._made = seed + SEED_BLOCK - MAX_ENVS, 0

    def __call__(
        self,
        num_envs: int | None = None,
        *,
        sb3: bool = False,
        exploring_starts: bool = False,
        autoreset_mode: Any = "NextStep",
        hindsight: bool = False,
        **others: Any,
    ) -> Any:
        """Return a Gymnasium env; with `num_envs`, a vector env; with `sb3`, a Stable-Baselines3 `VecEnv`.

        Args:
            exploring_starts: Start each episode from a uniformly drawn belief. An open task refuses this.
            autoreset_mode: As in Gymnasium's vector envs.
            hindsight: On an open task, let an episode's last info tell when the change came. The run is then
                ranked with the others that had hindsight. On other tasks the last info always tells.
        """
        self._check(exploring_starts, hindsight, others)
        setup, count = self._setup, _checks.integer("num_envs", num_envs or 1, 1, MAX_ENVS)
        if exploring_starts:
            setup = setup.replace(task=setup.task.replace(initial_belief="uniform"))
        single: Any = DetectionEnv
        vector: Any = DetectionVectorEnv
        if is_open(setup):
            single = functools.partial(SealedEnv, hindsight=bool(hindsight))
            vector = functools.partial(SealedVectorEnv, hindsight=bool(hindsight))
        if hindsight:
            self._usage.note_hindsight()
        seed = self._take_seeds(count)
        with Meter.only(self._usage.given):
            if num_envs is None and not sb3:
                env = single(**setup.keywords())
            else:
                env = vector(num_envs=count, autoreset_mode="Disabled" if sb3 else autoreset_mode, **setup.keywords())
        if sb3:
            from anticq_gym.training._sb3_env import SB3VecEnv

            env = SB3VecEnv._around(env)
            env.seed(seed)
        else:
            env.reset(seed=seed)
        return env

    def _check(self, exploring_starts: bool, hindsight: bool, others: dict[str, Any]) -> None:
        if others:
            raise TypeError(
                f"make_env got an unexpected keyword argument {next(iter(others))!r}. The task fixes the problem, the "
                "observations, the rewards, the infos and the split; make_env takes only num_envs, sb3, "
                "autoreset_mode, exploring_starts and hindsight"
            )
        if not isinstance(hindsight, bool | np.bool_):
            raise ValueError(f"hindsight must be True or False, got {_checks.brief(hindsight)}")
        if exploring_starts and is_open(self._setup):
            raise ValueError(
                "an open task has no exploring starts, since a learner there may not choose what the belief is. "
                "Leave exploring_starts out"
            )

    def _take_seeds(self, count: int) -> int:
        """Return the first of `count` seeds that no other env of this run has had."""
        if self._made + count > MAX_ENVS:
            raise ValueError(f"one run may make at most {MAX_ENVS:,} envs")
        self._made += count
        return self._first_seed + self._made - count
