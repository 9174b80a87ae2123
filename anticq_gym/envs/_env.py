"""The single env."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._tasks import STEP_LIMIT
from anticq_gym.envs._base import CompiledEnv
from anticq_gym.envs._dynamics import LANE
from anticq_gym.envs._loops import make_scratch, reset_one, step_one
from anticq_gym.envs._observe import Observations
from anticq_gym.envs._setup import (
    RENDER_MODES,
    Setup,
    as_actions,
    check_options,
    seed_streams,
)
from anticq_gym.model import _checks
from anticq_gym.model._jit import specialise

_PLAIN_ACTIONS = frozenset({int, np.int64, np.int32, bool})
_FLOAT32 = np.dtype(np.float32)


class DetectionEnv(CompiledEnv, gym.Env[Any, Any]):
    """Watch agents act, and raise the alarm soon after a hidden change, but not before it.

    ## Actions
    0 continues: the change may happen, and one more agent acts. 1 stops, raising the alarm.

    ## Observations
    - `observation="belief"`: the public belief that the change has happened; its log-odds, clipped
      to ±10 and divided by 10; and, if the physical state has several bins, the bin one-hot.
    - `observation="memory"`: the last public event, all zeros at reset: the first action one-hot,
      then, where they exist, the second action one-hot, the physical state, and its bin one-hot.
      A public Gaussian signal appears as `[1, signal / (6 + |signal_shift|)]`, clipped to ±1.

    ## Rewards
    Continuing after the change costs `delay_cost`, and stopping before it costs `false_alarm_cost`.
    `reward="realized"` pays on the hidden state; `"expected"` pays the mean under the public belief.

    ## Start and end
    The belief starts at `initial_belief`, and the hidden state is drawn from it. Stopping terminates
    the episode, and `max_episode_steps` continues truncate it. Only the last step has an `info`:
    `delay`, the steps continued after the change, and `false_alarm`, whether it is still to come.

    ## Arguments
    `problem` is a `Problem`, a task's name or a problem file. Other keywords replace its fields
    (`change_rate`, `signal_matrix`, `agent`, ...) or its agent's parameters (`alpha`, `beta`, ...).
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        problem: Any,
        *,
        observation: str = "belief",
        reward: str = "expected",
        max_episode_steps: int | None = STEP_LIMIT,
        render_mode: str | None = None,
        **changes: Any,
    ) -> None:
        self._setup = Setup.parse(problem, observation, reward, _limit_of_make(max_episode_steps), changes)
        self.observation_space = space = self._setup.observation_space()
        self.action_space = gym.spaces.Discrete(2)
        self.render_mode = render_mode
        self._viewer = next(iter(self._make_viewers(render_mode, 1)), None)
        self._size = space.shape[0]
        self._lanes = np.zeros(1, LANE)
        self._stream_source: np.random.Generator | None = None
        self._running = False
        self._bind()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        if options:
            check_options(options)
        if seed is not None:
            super().reset(seed=_checks.integer("seed", seed, 0))
            self._start_stream(seed)
        elif self._np_random is not self._stream_source or self._np_random is None:
            self._start_stream(self.np_random.integers(2**63))  # Never seeded, or given a new generator.
        observation = np.zeros(self._size, _FLOAT32)
        self._reset(self._options, self._lanes, observation)
        self._running = True
        if self._viewer is not None:
            self._viewer.begin(self._lanes[0])
        return observation, {}

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        if type(action) not in _PLAIN_ACTIONS or not 0 <= (action := int(action)) <= 1:
            action = int(as_actions(action, ()))
        if not self._running:
            raise gym.error.ResetNeeded("call reset() before the first step and after an episode ends")
        stop = action == 1
        observation = np.zeros(self._size, _FLOAT32)
        reward, delay, early = self._step(self._tables, self._options, self._lanes, self._scratch, stop, observation)
        self._running = delay < 0
        if self._viewer is not None:
            self._viewer.record(self._lanes[0], stop)
        if delay < 0:
            return observation, reward, False, False, {}
        return observation, reward, stop, not stop, {"delay": delay, "false_alarm": early}

    def render(self) -> Any:
        if self._viewer is None:
            gym.logger.warn("render() needs a render_mode, as in gym.make(..., render_mode='ansi')")
            return None
        return self._viewer.render()

    def close(self) -> None:
        if self._viewer is not None:
            self._viewer.close()

    def _start_stream(self, seed: Any) -> None:
        seed_streams(self._lanes, [0], [seed])
        self._stream_source = self._np_random

    def _bind(self) -> None:
        self._tables, self._options = self._setup.tables, self._setup.options
        self._scratch = make_scratch(self._tables, 1).likelihoods
        observation = np.zeros(self._size, _FLOAT32)
        self._reset = specialise(reset_one, self._options, self._lanes, observation)
        self._step = specialise(step_one, self._tables, self._options, self._lanes, self._scratch, False, observation)


def _limit_of_make(default: int | None) -> int | None:
    """The step limit of the `gym.make` call that is building this env, if one is.

    `gym.make` gives its limit to a `TimeLimit` wrapper and has no way to tell the env. But only the
    env can report the delay on a truncated step and refuse a step after it, so it looks the limit up.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name in ("_limit_of_make", "__init__"):
        frame = frame.f_back
    if frame is None or frame.f_code is not gym.make.__code__:
        return default
    given = frame.f_locals["max_episode_steps"]
    return frame.f_locals["env_spec"].max_episode_steps if given is None else given
