"""The work that is sent to a worker: one learner's run, or the optimum and baselines of one task."""

import contextlib
import functools
import importlib.metadata
import platform
from dataclasses import dataclass

from anticq_gym._version import __version__
from anticq_gym.envs._finding._tier_of import rung_of, tier_of
from anticq_gym.envs._setup import Setup
from anticq_gym.training._runs._learner import Learner
from anticq_gym.training._runs._records import FORMAT, Record
from anticq_gym.training._runs._score import reference_results
from anticq_gym.training._runs._train import Outcome, train_and_score
from anticq_gym.training._worker import Progress

_LIBRARIES = [
    *("gymnasium", "numpy", "numba", "torch", "stable-baselines3", "sb3-contrib"),
    *("jax", "jaxlib", "flax", "optax", "gymnax"),
]


@dataclass(frozen=True)
class Job:
    """Without a learner, the job is the task's reference: its optimum and baselines.

    A `ceiling` job is the twin of a run on a Memory task. It differs only in that its envs show the belief.
    """

    task: str
    setup: Setup
    learner: Learner | None = None
    seed: int = 0
    ceiling: bool = False

    @property
    def steps(self) -> int:
        """Its training budget."""
        return self.learner.settings["steps"] if self.learner else 0

    def identity(self) -> Record:
        """What a record starts with: all that decides the job's result, given the library versions."""
        setup = {**self.setup.keywords(), "problem": self.setup.task._to_dict()}
        task = {"format": FORMAT, "task": self.task, "setup": setup}
        if self.learner is None:
            return task | {"method": None, "seed": None, "settings": None}
        return task | {
            "method": self.learner.name,
            "seed": self.seed,
            "settings": self.learner.settings,
            "built_in": self.learner.built_in,
            "learner_version": self.learner.version,
            "ceiling": self.ceiling,
        }

    def run(self, progress: Progress) -> Outcome:
        if self.learner is None:
            place = {"rung": rung_of(self.setup), "tier": tier_of(self.setup), "action_count": self.setup.action_count}
            outcome = Outcome({**reference_results(self.setup), **place})
        else:
            outcome = train_and_score(self.setup, self.learner, self.seed, self.ceiling, progress)
        if outcome.record is None:
            return outcome
        return outcome._replace(record={**self.identity(), "versions": versions(), **outcome.record})


@functools.cache
def versions() -> dict[str, str]:
    """Of Python, of this package, and of those libraries on which results depend that are installed."""
    found = {"python": platform.python_version(), "anticq-gym": __version__}
    for name in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found
