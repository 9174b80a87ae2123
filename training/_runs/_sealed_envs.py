"""The envs that a learner is given on an open task, or with a teacher. They hand over only what it has asked for.

An ordinary env also offers its `problem`, from which the exact belief follows, and its last info tells when the
change came. Here the first is withheld, and the second too unless the learner has asked for hindsight.
"""

import functools
from typing import Any

import numpy as np

from anticq_gym.envs import DetectionEnv, DetectionVectorEnv
from anticq_gym.envs._base import CompiledEnv
from anticq_gym.envs._setup import Setup
from anticq_gym.model._nudge import STOP
from anticq_gym.solvers._gaps import Advantages
from anticq_gym.solvers._solve import optima


@functools.lru_cache(maxsize=2)
def advantages_of(setup: Setup) -> dict[int, Advantages]:
    """By action, for each that continues. It solves every problem that the env can draw."""
    solutions = optima(setup.pool)
    return {action: Advantages.of(solutions, action) for action in range(setup.action_count) if action != STOP}


def lesson(setup: Setup, problem: Any, bin: Any, belief: Any, xp: Any = np) -> dict[str, Any]:
    """What a teacher puts in an info, given the state of the stream on show. `xp` is NumPy or `jax.numpy`."""
    costs = [each.at(problem * setup.layout.bins + bin, belief, xp) for each in advantages_of(setup).values()]
    costs.insert(STOP, xp.zeros_like(belief))
    by_action = xp.stack(costs, axis=-1)
    return {"belief": belief, "gaps": by_action - by_action.min(axis=-1, keepdims=True)}


class Withheld:
    """Stands in for an attribute that would give the answer away."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, env: Any, owner: type | None = None) -> Any:
        if env is None:
            return self
        raise AttributeError(
            f"on an open task, or with a teacher, a learner may not read the env's {self._name}, since the exact "
            "belief follows from it. A learner that needs the model can run on the belief task"
        )


class _Sealed(CompiledEnv):
    """What the single and the vector env have in common."""

    problem: Any = Withheld()
    family: Any = Withheld()

    def __init__(self, *, hindsight: bool, teacher: bool, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._hindsight, self._full = hindsight, teacher

    def _full_info(self) -> dict[str, Any]:
        """With a teacher, every step has an info. Hindsight's keys are zero in it until the episode has ended."""
        shown = self._lanes_by_env()[np.arange(len(self._episodes)), self._shown]
        info, full = lesson(self._setup, shown["problem"], shown["bin"], shown["belief"]), super()._full_info()
        told = ("delay", "false_alarm") if self._hindsight else ()
        return info | {name: (full[name].T * self._episodes["ended"]).T for name in told}


class SealedEnv(_Sealed, DetectionEnv):
    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, terminated, truncated, info if self._hindsight or self._full else {}


class SealedVectorEnv(_Sealed, DetectionVectorEnv):
    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = super().step(actions)
        if not (self._hindsight or self._full):
            # An env that resets within the step has no other place for an episode's last observation.
            info = {**info, "final_info": {}} if "final_obs" in info else {}
        return observations, rewards, terminated, truncated, info
