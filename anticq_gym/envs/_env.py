"""The single env."""

import functools
from typing import Any

import gymnasium as gym
import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._jit import specialise
from anticq_gym.envs._base import CompiledEnv, as_actions, check_options, one_info
from anticq_gym.envs._dynamics import seed_generators
from anticq_gym.envs._observe import Observations
from anticq_gym.envs._setup import RENDER_MODES, Setup
from anticq_gym.model._events import make_scratch

_PLAIN_ACTIONS = frozenset({int, np.int64, np.int32, bool})


class DetectionEnv(CompiledEnv, gym.Env[Any, Any]):
    """Watch agents act, and raise the alarm soon after a hidden change, but not before it.

    **Actions**

    0 continues: the change may happen, and one more agent acts. 1 stops, raising the alarm. Where the
    problem has nudges, 2 + i continues with nudge i: its cost is paid, and its agent acts in place of the usual one.

    **Observations**

    - `observation="belief"`: the public belief that the change has happened; its log-odds, clipped
      to ±10 and divided by 10; and, if the physical state has several bins, the bin one-hot.
    - `observation="memory"`: the last public event, all zeros at reset: the first action one-hot,
      then, where they exist, the second action one-hot, the physical state, and its bin one-hot.
      A public Gaussian signal appears as `[1, signal / (6 + |signal_shift|)]`, clipped to ±1. With nudges, the
      whole event is followed by how the detector last continued, one-hot, with plain waiting first.

    In a family, the context of the episode's problem follows either, at reset too.

    **Rewards**

    Continuing after the change costs `delay_cost`, and stopping before it costs `false_alarm_cost`.
    There are four ways to pay, and all have the same mean total. The default is "expected" where the belief is
    observed, and "flat" where it is not.

    - `reward="expected"` pays the mean cost under the public belief, and so shows the belief.
    - `"realized"` pays on the hidden state, and so shows the change.
    - `"terminal"` pays the sum of the realized costs, nudges included, on the last step.
    - `"flat"` charges `delay_cost` for every step, and `false_alarm_cost` as realized. If the change came during
      the episode, the last step refunds `delay_cost / change_rate`. It is dense, and shows nothing before the end.

    **Start and end**

    The belief starts at `initial_belief`, and the hidden state is drawn from it. Stopping terminates the episode. So
    does the continue that reaches `step_limit`, which is followed by a stop within the same step. That limit is
    20 / `change_rate` by default, and at least 1,000; None means none. The env never truncates.

    Only the last step has an `info`: `delay`, the steps continued after the change, and `false_alarm`.
    With `info="full"` every step and reset has those, `belief` and `changed`, as NumPy values.

    An action may be an int, a NumPy number, a 0-d array or a scalar tensor. Any other, or a step after the end,
    raises an error and changes nothing.

    The env has a compiled generator of its own, which `reset(seed=...)` starts. Drawing from `np_random` does not
    move it. If you assign a new `np_random`, the generator restarts from that at the next reset.

    **Streams**

    With `streams=n`, from 2 to 64, n independent copies of the task take turns. Each step shows one of them, and the
    action and the reward are that stream's. A stop ends that stream alone, and the episode terminates when none is
    live. Stream 0 is shown first, and each next one is drawn uniformly from the live ones.

    The shown stream's usual observation is followed by that stream one-hot, and by a flag for each live stream. A
    belief task adds each stream's belief as it was last shown, or 0 before it is shown and once it is stopped.

    The step limit counts the steps of all streams, and is by default n times the single task's. There every live
    stream is stopped. Each value in an `info` is an array with an entry for each stream, and `info="full"` adds
    `stream`, the one that is shown.

    **Arguments**

    `problem` is a `Problem`, a `Family`, a task's name or a problem file. `observation`, `reward`, `step_limit`,
    `info` and `streams` are described above. A family takes `split`, "train" or "test", and `num_problems`, to use
    only the first of those. Other keywords replace the problem's fields (`change_rate`, `signal_matrix`, `agent`, ...)
    or its agent's parameters (`alpha`, `beta`, ...).
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012

    def __init__(self, problem: Any, *, render_mode: str | None = None, **keywords: Any) -> None:
        setup = Setup.parse(problem, **keywords)
        self.observation_space, self.action_space = setup.observation_space(), gym.spaces.Discrete(setup.action_count)
        self._blank = np.zeros(len(setup.bounds[0]), np.float32)  # An observation with only its context filled in.
        self._context_size = setup.pool.contexts.shape[1]
        self._stream_source: np.random.Generator | None = None
        self._running = False
        self._set_up(setup, 1, render_mode)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        if options:
            check_options(options)
        if seed is not None:
            super().reset(seed=_checks.integer("seed", seed, 0))
            self._start_generator(seed)
        elif self.np_random is not self._stream_source:
            self._start_generator(self.np_random.integers(2**63))  # Never seeded, or given a new generator.
        observation = self._blank.copy()
        self._reset(self._packed.problems, self._options, self._state, observation)
        if size := self._context_size:
            observation[-size:] = self._blank[-size:] = self._setup.pool.contexts[self._lanes["problem"].item()]
        self._running = True
        if self.render_mode:
            self._update_viewers()
        return observation, one_info(self._full_info(), 0) if self._full else {}

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        if type(action) not in _PLAIN_ACTIONS or not 0 <= (action := int(action)) < self._action_count:
            action = int(as_actions(action, (), self._action_count))
        if not self._running:
            raise gym.error.ResetNeeded("call reset() before the first step and after an episode ends")
        observation = self._blank.copy()
        reward, terminated = self._step(self._packed, self._options, self._state, self._scratch, action, observation)
        self._running = not terminated
        if self.render_mode:
            self._update_viewers()
        if self._full:
            return observation, reward, terminated, False, one_info(self._full_info(), 0)
        if self._running:
            return observation, reward, False, False, {}
        if self._turns is None:
            info = {"delay": self._delays.item(), "false_alarm": not self._changes.item()}
        else:
            info = {"delay": self._delays.copy(), "false_alarm": np.logical_not(self._changes)}
        return observation, reward, terminated, False, info

    def render(self) -> Any:
        return self._frames()[0]

    def close(self) -> None:
        for viewer in self._viewers:
            viewer.close()

    def _start_generator(self, seed: Any) -> None:
        seed_generators(self._episodes, [0], [seed])
        self._stream_source = self.np_random

    def _bind(self, kernels: Any) -> None:
        packed, options = self._packed, self._options
        self._action_count = options.action_count
        self._scratch = make_scratch(packed, self._setup.layout.actions, 1)
        self._delays, self._changes = self._lanes["delay"], self._lanes["changed"]
        # An env that only names a task, as for `evaluate`, never waits for its kernels.
        self._reset: Any = functools.partial(self._first_reset, kernels.reset_one)
        self._step = self._metered(functools.partial(self._first_step, kernels.step_one), restarts=False)

    def _first_reset(self, kernel: Any, *arguments: Any) -> None:
        self._reset = specialise(kernel, *arguments)
        self._reset(*arguments)

    def _first_step(self, kernel: Any, *arguments: Any) -> Any:
        step = specialise(kernel, *arguments)
        self._step = self._metered(step, restarts=False) if self._meter else step
        return step(*arguments)
