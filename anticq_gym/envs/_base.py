"""What the single and the vector env have in common: their state, their spec, and the checks of their inputs."""

import dataclasses
import enum
import json
import reprlib
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Integers
from anticq_gym.envs import _loops, _streams
from anticq_gym.envs._meter import Meter
from anticq_gym.envs._render._viewer import Viewer
from anticq_gym.envs._setup import RENDER_MODES, Setup
from anticq_gym.model._events import LANE, Lanes
from anticq_gym.model._family import Family
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import BUILT_IN


class CompiledEnv:
    """Holds lanes and the kernels that step them, and can be copied and pickled.

    There is a lane for each stream of each env. With several streams, each env also has a record of their turns.
    """

    metadata: dict[str, Any]
    _spec: Any = None
    _meter: Meter | None = None

    def _set_up(self, setup: Setup, num_envs: int, render_mode: str | None) -> None:
        self._setup, self._full, self.render_mode = setup, setup.info == "full", render_mode
        self._viewers: list[Viewer] = []
        if render_mode is not None:
            mode = _checks.choice("render_mode", render_mode, RENDER_MODES)
            watched = 1 if mode == "human" else num_envs  # There is one window, so a person watches the first env.
            self._viewers = [Viewer(setup, mode, self.metadata["render_fps"]) for _ in range(watched)]
        turns = np.zeros(num_envs, _streams.TURNS) if setup.streams > 1 else None
        self._adopt(np.zeros(num_envs * setup.streams, LANE), turns)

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
            folded = self._setup.pool.problems[0]._keywords({})
            kept = {name: _plain(value) for name, value in spec.kwargs.items() if name not in folded}
            spec = dataclasses.replace(spec, kwargs={**kept, "problem": self._setup.task._to_dict()})
        self._spec = spec

    def _adopt(self, lanes: Lanes, turns: Any) -> None:
        """Keep the state in these arrays from now on. They may be slices of another env's."""
        self._lanes, self._turns = lanes, turns
        self._packed, self._options = self._setup.packed, self._setup.options
        self._state = lanes if turns is None else _streams.Streams(lanes, turns, self._setup.streams)
        self._bind(_loops if turns is None else _streams)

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

    def _full_info(self) -> dict[str, Any]:
        """A row for each env, with a column for each stream if there are several. An alarm is false only at the end."""
        lanes = self._lanes if self._turns is None else self._lanes_by_env()
        changed: Flags = lanes["changed"] != 0
        belief, delay = lanes["belief"].copy(), lanes["delay"].copy()
        info = {"belief": belief, "changed": changed, "delay": delay, "false_alarm": lanes["ended"] & ~changed}
        return info if self._turns is None else {**info, "stream": self._shown}

    def _update_viewers(self, chosen: Any = True) -> None:
        """Those of the envs that have just been reset or stepped, which a mask may pick."""
        for index in np.flatnonzero(np.broadcast_to(chosen, len(self._episodes))[: len(self._viewers)]):
            self._viewers[index].follow(self._lanes_by_env()[index])

    def _frames(self) -> tuple[Any, ...]:
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode, as in gym.make(..., render_mode='ansi')")
            return (None,)
        return tuple(viewer.render() for viewer in self._viewers)

    def _is_altered(self) -> bool:
        """A method, so that an env in another process can be asked."""
        return is_altered(self)

    def _bind(self, kernels: Any) -> None:
        """Set `_reset` and `_step` to those of the module `kernels`, specialised for `_packed` and `_state`."""
        raise NotImplementedError

    def _metered(self, step: Any, restarts: bool) -> Any:
        """Only an env that is made inside a benchmark run pays for counting."""
        self._meter = self._meter or Meter.running()
        return self._meter.counting(step, self._episodes, restarts) if self._meter else step

    def __getstate__(self) -> dict[str, Any]:
        rebuilt = ("_reset", "_step", "_packed", "_state", "_scratch", "_work", "_delays", "_changes")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # A copy makes the arrays writable and aligned, whatever kind of pickle they came from.
        self._adopt(self._lanes.copy(), None if self._turns is None else self._turns.copy())


def is_altered(env: Any) -> bool:
    """Whether a user's subclass or patch has a `step` or a `reset` of its own."""
    known = ("anticq_gym", "gymnasium", "stable_baselines3")
    foreign = [vars(cls) for cls in type(env).__mro__ if cls.__module__.partition(".")[0] not in known]
    return any(own.keys() & {"step", "reset", "step_wait", "step_async"} for own in [vars(env), *foreign])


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


def check_options(options: dict[str, Any] | None) -> None:
    if options:
        raise ValueError(f"reset takes no option {next(iter(options))!r}; give parameters to gym.make")


def bad_action(actions: Any, count: int) -> ValueError:
    nudges = "2 (the nudge)" if count == 3 else f"2 to {count - 1} (a nudge)"
    allowed = "0 (continue) or 1 (stop)" if count == 2 else f"0 (continue), 1 (stop) or {nudges}"
    return ValueError(f"an action must be {allowed}, got {reprlib.repr(actions)}")


def as_actions(actions: Any, shape: tuple[int, ...], count: int = 2) -> Integers:
    """Return `actions` as integers below `count`, of the given shape, or raise."""
    try:
        array = np.asarray(actions.tolist() if hasattr(actions, "detach") else actions)
    except ValueError:
        array = np.asarray(None)
    whole = array.dtype.kind in "biu" or (array.dtype.kind == "f" and (array == np.floor(array)).all())
    if not (whole and ((array >= 0) & (array < count)).all()):
        raise bad_action(actions, count)
    if array.shape != shape:
        wanted = f"a batch of actions of shape {shape}" if shape else "a single action"
        raise ValueError(f"expected {wanted}, got shape {array.shape}")
    return array.astype(np.int64, order="C")
