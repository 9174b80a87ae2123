"""What the single and the vector env have in common."""

import dataclasses
import enum
import json
from typing import TYPE_CHECKING, Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Integers
from anticq_gym.envs import _loops, _streams
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._setup import OWN_KEYWORDS, RENDER_MODES, Setup
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import BUILT_IN

if TYPE_CHECKING:
    from anticq_gym.envs._render._viewer import Viewer

_KEPT_IN_SPEC = {*OWN_KEYWORDS, "num_envs", "vectorization_mode", "autoreset_mode", "max_episode_steps"}
"""The keywords that are not folded into the problem."""


class CompiledEnv:
    """Holds lanes and the kernels that step them, and can be copied and pickled.

    There is a lane for each stream of each env. With several streams, each env also has a record of their turns.
    """

    metadata: dict[str, Any]
    _setup: Setup
    _lanes: Lanes
    _turns: Any = None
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
        """A file, which may be edited, and what JSON cannot hold, such as arrays and agents, give way to data."""
        if spec is not None and "problem" in spec.kwargs and not _is_plain(spec.kwargs):
            kept = {name: _plain(value) for name, value in spec.kwargs.items() if name in _KEPT_IN_SPEC}
            spec = dataclasses.replace(spec, kwargs={**kept, "problem": self._setup.task._to_dict()})
        self._spec = spec

    def _make_lanes(self, num_envs: int) -> None:
        streams = self._setup.streams
        turns = np.zeros(num_envs, _streams.TURNS) if streams > 1 else None
        self._adopt(np.zeros(num_envs * streams, LANE), turns)

    def _adopt(self, lanes: Lanes, turns: Any) -> None:
        """Keep the state in these arrays from now on. They may be slices of another env's."""
        self._lanes, self._turns = lanes, turns
        self._bind()

    @property
    def _episodes(self) -> Any:
        """A record for each env, with its generator, its `steps`, and whether its episode has `ended`."""
        return self._lanes if self._turns is None else self._turns

    @property
    def _shown(self) -> Integers:
        """Which stream each env shows."""
        return np.zeros(len(self._lanes), np.int64) if self._turns is None else self._turns["shown"].copy()

    def _lanes_by_env(self) -> Lanes:
        """A view with a row for each env and a column for each stream."""
        return self._lanes.reshape(-1, self._setup.streams)

    def _shown_lanes(self) -> Lanes:
        """A copy of the lane that each env shows."""
        return self._lanes_by_env()[np.arange(len(self._episodes)), self._shown]

    def _kernels_and_state(self) -> tuple[Any, Any]:
        """The module whose kernels step this env, and the state that they take."""
        if self._turns is None:
            return _loops, self._lanes
        return _streams, _streams.Streams(self._lanes, self._turns, self._setup.streams)

    def _full_info(self) -> dict[str, Any]:
        """A row for each env, with a column for each stream if there are several. An alarm is false only at the end."""
        lanes = self._lanes if self._turns is None else self._lanes_by_env()
        changed: Flags = lanes["changed"] != 0
        belief, delay = lanes["belief"].copy(), lanes["delay"].copy()
        info = {"belief": belief, "changed": changed, "delay": delay, "false_alarm": lanes["ended"] & ~changed}
        return info if self._turns is None else {**info, "stream": self._shown}

    def _make_viewers(self, render_mode: str | None, count: int) -> list["Viewer"]:
        if render_mode is None:
            return []
        from anticq_gym.envs._render._viewer import Viewer  # Imported late, because it loads Pillow.

        mode = _checks.choice("render_mode", render_mode, RENDER_MODES)
        # There is one window, so a person watches the first env.
        return [Viewer(self._setup, mode, self.metadata["render_fps"]) for _ in range(1 if mode == "human" else count)]

    def _bind(self) -> None:
        """Set `_packed` and `_state`, and `_reset` and `_step` as kernels specialised for them."""
        raise NotImplementedError

    def _metered(self, step: Any, restarts: bool) -> Any:
        """Only an env that is made inside a benchmark run pays for counting."""
        self._meter = self._meter or Meter.running()
        return self._meter.counting(step, self._episodes, restarts) if self._meter else step

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("_reset", "_step", "_packed", "_state", "_scratch", "_delays", "_changes")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, value)
        # A copy makes the arrays writable and aligned, whatever kind of pickle they came from.
        self._adopt(self._lanes.copy(), None if self._turns is None else self._turns.copy())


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
