"""What the single and the vector env have in common."""

import dataclasses
import json
from typing import TYPE_CHECKING, Any

from anticq_gym.envs._dynamics import LANE, Lanes
from anticq_gym.envs._setup import RENDER_MODES, Setup
from anticq_gym.model import _checks
from anticq_gym.model._problem import Problem

if TYPE_CHECKING:
    from anticq_gym.envs._render._viewer import Viewer

_BESIDE_THE_PROBLEM = {
    "autoreset_mode",
    "max_episode_steps",
    "num_envs",
    "observation",
    "render_mode",
    "reward",
    "vectorization_mode",
}


class CompiledEnv:
    """Holds lanes and the kernels that step them, and can be copied and pickled."""

    metadata: dict[str, Any]
    _setup: Setup
    _lanes: Lanes
    _spec: Any = None

    @property
    def problem(self) -> Problem:
        """The problem that this env simulates."""
        return self._setup.problem

    @property
    def spec(self) -> Any:
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        """Arguments that JSON cannot hold, such as arrays and agents, give way to the problem as data."""
        try:
            json.dumps(spec and spec.kwargs)
        except TypeError:
            names = spec.kwargs.keys() & _BESIDE_THE_PROBLEM
            kept = {name: getattr(spec.kwargs[name], "value", spec.kwargs[name]) for name in names}
            spec = dataclasses.replace(spec, kwargs={**kept, "problem": self.problem._to_dict()})
        self._spec = spec

    def _make_viewers(self, render_mode: str | None, count: int) -> list["Viewer"]:
        if render_mode is None:
            return []
        from anticq_gym.envs._render._viewer import Viewer  # Imported late, because it loads Pillow.

        mode = _checks.choice("render_mode", render_mode, RENDER_MODES)
        # There is one window, so a person watches the first env.
        return [Viewer(self._setup, mode, self.metadata["render_fps"]) for _ in range(1 if mode == "human" else count)]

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
