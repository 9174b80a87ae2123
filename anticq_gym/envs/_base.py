"""What the single and the vector env have in common."""

from typing import Any

from anticq_gym.envs._dynamics import LANE, Lanes
from anticq_gym.envs._setup import Setup
from anticq_gym.model._problem import Problem


class CompiledEnv:
    """Holds lanes and the kernels that step them, and can be copied and pickled."""

    _setup: Setup
    _lanes: Lanes

    @property
    def problem(self) -> Problem:
        """The problem that this env simulates."""
        return self._setup.problem

    def _bind(self) -> None:
        """Set `_tables`, and `_reset` and `_step` as kernels specialised for them."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_reset", "_step", "_tables")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)
        self._lanes = self._lanes.astype(LANE)  # A pickled dtype is equal to ours, but numba is slow to see that.
        self._bind()
