"""What the single and the vector env have in common."""

import dataclasses
import enum
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import RENDER_MODES, Setup
from anticq_gym.model._events import Lanes, as_lanes
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import BUILT_IN

if TYPE_CHECKING:
    from anticq_gym.envs._render._viewer import Viewer


class CompiledEnv:
    """Holds lanes and the kernels that step them, and can be copied and pickled."""

    metadata: dict[str, Any]
    _setup: Setup
    _lanes: Lanes
    _changed_names: tuple[str, ...]
    _spec: Any = None
    _meter: Meter | None = None

    @property
    def problem(self) -> Problem:
        """The problem that this env simulates; in a family, that of the episode in progress."""
        if self._setup.family and len(self._lanes) > 1:
            raise AttributeError("in a family each env has its own problem; get_attr('problem') lists them")
        return self._setup.pool.problems[self._lanes["problem"][0]]

    @property
    def family(self) -> Family | None:
        """The family from which each episode draws its problem, if there is one."""
        return self._setup.family

    @property
    def spec(self) -> Any:
        return self._spec

    @spec.setter
    def spec(self, spec: Any) -> None:
        self._take_spec(spec)

    def _take_spec(self, spec: Any) -> None:
        """A file, which may be edited, and what JSON cannot hold, such as arrays and agents, give way to data."""
        if spec is not None and "problem" in spec.kwargs and not _is_plain(spec.kwargs):
            kept = {name: _plain(value) for name, value in spec.kwargs.items() if name not in self._changed_names}
            spec = dataclasses.replace(spec, kwargs={**kept, "problem": self._setup.task._to_dict()})
        self._spec = spec

    def _full_info(self) -> dict[str, Any]:
        """For every lane. An alarm is false only once the episode has ended."""
        lanes = self._lanes
        changed: Flags = lanes["changed"] != 0
        belief, delay = lanes["belief"].copy(), lanes["delay"].copy()
        return {"belief": belief, "changed": changed, "delay": delay, "false_alarm": lanes["ended"] & ~changed}

    def _make_viewers(self, render_mode: str | None, count: int) -> list["Viewer"]:
        if render_mode is None:
            return []
        from anticq_gym.envs._render._viewer import Viewer  # Imported late, because it loads Pillow.

        mode = _checks.choice("render_mode", render_mode, RENDER_MODES)
        # There is one window, so a person watches the first env.
        return [Viewer(self._setup, mode, self.metadata["render_fps"]) for _ in range(1 if mode == "human" else count)]

    def _bind(self) -> None:
        """Set `_packed`, and `_reset` and `_step` as kernels specialised for them."""
        raise NotImplementedError

    def _metered(self, step: Any, restarts: bool) -> Any:
        """Only an env that is made inside a benchmark run pays for counting."""
        self._meter = self._meter or Meter.running()
        return self._meter.counting(step, self._lanes, restarts) if self._meter else step

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("_reset", "_step", "_packed", "_scratch")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)
        self._lanes = as_lanes(self._lanes)
        self._bind()


def one_info(info: dict[str, Any], index: int) -> dict[str, Any]:
    """One env's share of a full info. Gymnasium would gather a NumPy bool as an object, so those are 0-d arrays."""
    return {name: np.array(each[index]) if each.dtype == bool else each[index] for name, each in info.items()}


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value.value if isinstance(value, enum.Enum) else value


def _is_plain(keywords: dict[str, Any]) -> bool:
    if isinstance(keywords["problem"], str) and keywords["problem"] not in BUILT_IN:
        return False
    try:
        json.dumps(keywords)
    except TypeError:
        return False
    return True
