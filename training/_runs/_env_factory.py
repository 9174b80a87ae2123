"""The `make_env` that every learner is given, and the record of what it did with it."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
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
    return (seed + 1) * SEED_BLOCK


def as_played(setup: Setup, ceiling: bool) -> Setup:
    """The setup on which a run is trained and scored."""
    return setup.replace(observation="belief") if ceiling else setup


@dataclass
class Usage:
    """What a learner has used, in its own process and in those that it starts.

    Attributes:
        given: Counts the steps in the envs that came from `make_env`, and notes what was asked for or declared.
        elsewhere: Counts the steps in all other envs of this package.
    """

    given: Meter
    elsewhere: Meter

    @classmethod
    @contextlib.contextmanager
    def watch(cls) -> Iterator["Usage"]:
        # New envs report to the meter that was started last, unless they are told otherwise.
        with Meter.start() as given, Meter.start() as elsewhere:
            yield cls(given, elsewhere)

    @property
    def steps_counted(self) -> int:
        return self.given.total() + self.elsewhere.total()

    def facts(self, is_open: bool) -> dict[str, Any]:
        """As a run's record has them. Only an open task has rules on hindsight and on other JAX envs."""
        declared = self.given.noted("declared")
        return {
            "steps_used": self.steps_counted + (declared or 0),
            "steps_declared": declared,
            "steps_unknown": declared is None and bool(self.given.noted("jax") or self.elsewhere.noted("jax")),
            "steps_elsewhere": self.elsewhere.total(),
            "other_jax_envs": is_open and bool(self.elsewhere.noted("jax")),
            "hindsight": bool(self.given.noted("hindsight")) if is_open else None,
            "teacher": bool(self.given.noted("teacher")),
        }


class EnvFactory:
    """Makes the task's envs, each already seeded from the upper half of the run's block.

    In a ceiling run they show the belief, and all else stays as on the Memory task, the rules of an open one too.
    """

    def __init__(self, setup: Setup, seed: int, usage: Usage, ceiling: bool = False) -> None:
        self._setup, self._sealed, self._usage = as_played(setup, ceiling), setup.is_open, usage
        self._first_seed, self._made = seed + SEED_BLOCK - MAX_ENVS, 0

    def __call__(
        self,
        num_envs: int | None = None,
        *,
        sb3: bool = False,
        exploring_starts: bool = False,
        autoreset_mode: Any = "NextStep",
        hindsight: bool = False,
        teacher: bool = False,
    ) -> Any:
        """Return a Gymnasium env; with `num_envs`, a vector env; with `sb3`, a Stable-Baselines3 `VecEnv`.

        Args:
            exploring_starts: Start each episode from a uniformly drawn belief. An open task refuses this.
            autoreset_mode: As in Gymnasium's vector envs.
            hindsight: On an open task, let an episode's last info tell when the change came. The run is then
                ranked with the others that had hindsight. On other tasks the last info always tells.
            teacher: Put in every info the exact `belief`, and the `gaps` Q - V of the actions, for the observation
                that comes with it. The run is then ranked with the others that were taught.
        """
        count = _checks.integer("num_envs", num_envs or 1, 1, MAX_ENVS)
        setup, seal = self._grant(exploring_starts, hindsight, teacher)
        keywords = setup.keywords() | seal
        single: Any = SealedEnv if seal else DetectionEnv
        vector: Any = SealedVectorEnv if seal else DetectionVectorEnv
        if self._made + count > MAX_ENVS:
            raise ValueError(f"one run may make at most {MAX_ENVS:,} envs")
        seed = self._first_seed + self._made  # No other env of this run has had it, or the next `count - 1`.
        self._made += count
        with Meter.only(self._usage.given):
            if num_envs is None and not sb3:
                env = single(**keywords)
            else:
                env = vector(num_envs=count, autoreset_mode="Disabled" if sb3 else autoreset_mode, **keywords)
        if sb3:
            from anticq_gym.training._sb3_env import SB3VecEnv

            env = SB3VecEnv._around(env)
            env.seed(seed)
        else:
            env.reset(seed=seed)
        return env

    def jax(self, *, exploring_starts: bool = False, hindsight: bool = False, teacher: bool = False) -> tuple[Any, Any]:
        """Return the task as a gymnax env, and its parameters. The keywords are those of `make_env` itself.

        Compiled steps cannot be counted, so a learner that uses this must also call `declare_steps`.
        """
        from anticq_gym.jax import make

        setup, seal = self._grant(exploring_starts, hindsight, teacher)
        keywords = setup.keywords()
        with Meter.only(self._usage.given):
            env, params = make(keywords.pop("problem"), **keywords)
        if not seal:
            return env, params
        from anticq_gym.training._runs._sealed_jax_env import SealedJaxEnv

        sealed = SealedJaxEnv(env, params, self._usage.given, **seal)
        return sealed, sealed.default_params

    def declare_steps(self, steps: int) -> None:
        """Add `steps`, taken in all JAX envs together, to the run's count. Results say that they were declared."""
        count = np.asarray(steps).item() if getattr(steps, "shape", None) == () else steps
        self._usage.given.note("declared", _checks.integer("the declared steps", count, 0))

    def _grant(self, exploring_starts: bool, hindsight: bool, teacher: bool) -> tuple[Setup, dict[str, bool]]:
        """Check and note what the learner asks for. Return its env's setup and, if that is sealed, what it tells."""
        if exploring_starts and self._sealed:
            raise ValueError(
                "an open task has no exploring starts, since a learner there may not choose what the belief is. "
                "Leave exploring_starts out"
            )
        for name, is_asked_for in (("hindsight", hindsight), ("teacher", teacher)):
            if _checks.flag(name, is_asked_for):
                self._usage.given.note(name)
        setup = self._setup
        if exploring_starts:
            setup = setup.replace(task=setup.task.replace(initial_belief="uniform"))
        seal = {"hindsight": bool(hindsight) or not self._sealed, "teacher": bool(teacher)}
        return setup, seal if self._sealed or teacher else {}
