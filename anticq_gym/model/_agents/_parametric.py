"""A user's agent with named parameters, which can be changed, swept and fitted like a built-in agent's."""

from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.model._agents._table import Agent, Member


class ParametricAgent(Agent):
    """The agent `build(**parameters)`, which is built anew whenever a parameter changes.

    The parameters are keywords of `gym.make` and `Problem.replace`, and names for `--param` and for `fit`'s `free`. One
    named `beta` is what the anticipation-blind detector sets to 0. A problem file holds only the agent that was built.

    A public action keeps its number at all values, so actions that are never taken are numbered too. A two-stage
    agent's go in the order of `first_actions`. A planner without `public` numbers all possible tuples, in sorted order.
    """

    def __init__(self, build: Callable[..., Agent], /, **parameters: Any) -> None:
        if not callable(build):
            raise ValueError(f"build must be a function that returns an agent, got {_checks.brief(build)}")
        self._build, self._values = build, parameters
        try:
            built = build(**parameters)
        except Exception as error:
            raise ValueError(f"{self!r} could not be built: {type(error).__name__}: {error}") from error
        if not isinstance(built, Agent):
            hint = "; wrap a function in anticq_gym.FunctionAgent" if callable(built) else ""
            raise ValueError(f"build must return an agent, got {_checks.brief(built)}{hint}")
        self._built: Agent = built._built if isinstance(built, ParametricAgent) else built._with_fixed_numbers()

    @property
    def parameters(self) -> dict[str, Any]:
        """The values that it was built with, by name."""
        return dict(self._values)

    def _parameters(self) -> list[str]:
        return list(self._values)

    def _replace(self, **changes: Any) -> "ParametricAgent":
        return ParametricAgent(self._build, **self._values | changes)

    @property
    def _anticipates(self) -> bool:
        return bool(np.any(self._values["beta"])) if "beta" in self._values else self._built._anticipates

    def _members(self, bin_matrices: Floats, signals: int) -> tuple[Member, ...]:
        return self._built._members(bin_matrices, signals)

    def _as_data(self, bin_matrices: Floats, signals: int) -> dict[str, Any]:
        return self._built._as_data(bin_matrices, signals)

    def __repr__(self) -> str:
        values = [f"{name}={_checks.brief(value)}" for name, value in self._values.items()]
        return f"ParametricAgent({', '.join([getattr(self._build, '__name__', 'build'), *values])})"

    def __getstate__(self) -> bytes:
        return bytes(cloudpickle.dumps(vars(self)))  # Plain pickle refuses lambdas.

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))
