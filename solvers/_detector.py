"""The optimal rule as a streaming object."""

import bisect
import math
import numbers
import warnings
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._jit import specialise
from anticq_gym.model._events import make_scratch
from anticq_gym.model._follow import TRACK, follow_one, require_known_start, restart
from anticq_gym.model._packing import PublicGaussian, layout_of, packed_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._optimal_policy import MemoryPolicy, edges_of
from anticq_gym.solvers._policy import Intervals
from anticq_gym.solvers._solution import AccuracyWarning
from anticq_gym.solvers._solve import optimum, vouched
from anticq_gym.solvers._tradeoff import least_delay_within
from anticq_gym.tasks._table import as_problem

FORMAT = 1
_INTEGERS = frozenset({int, np.int64, np.int32, np.uint8, bool})
IMPOSSIBLE = (
    "has likelihood zero: {when} no agent of this problem acts so. Real people slip, so give the "
    "problem a lapse, such as lapse=0.02"
)


class Detector:
    """Feed it each agent's action in turn, and it says when to raise the alarm.

    Args:
        problem: A `Problem`, a task's name or a problem file.
        false_alarm_rate: The chance of an alarm before the change that you can bear. It takes the place of the
            problem's false-alarm cost: the detector has the least delay, of those that some cost makes optimal and
            that keep within it.
        threshold: Raise the alarm once the belief is strictly above this, whatever the costs. Nothing is solved.

    Attributes:
        problem: The problem; with `false_alarm_rate`, at the false-alarm cost that was found.
        threshold: The threshold that was given, or None.
        belief: The chance that the change has happened.
        alarm: Whether the rule has said stop since the last `reset`.
        alarm_step: After how many updates it first did, or None.
    """

    def __init__(
        self, problem: Problem | str, false_alarm_rate: float | None = None, *, threshold: float | None = None
    ) -> None:
        self.problem = as_problem(problem)
        require_known_start(self.problem)
        if threshold is not None and false_alarm_rate is not None:
            raise ValueError("give false_alarm_rate or threshold, not both")
        self.threshold = None if threshold is None else _checks.number("threshold", threshold, 0, 1)
        if self.threshold is not None:
            above = [(math.nextafter(self.threshold, 1), 1.0)] if self.threshold < 1 else []
            self._sets: list[Intervals] = [above] * self.problem.bins
        elif false_alarm_rate is None:
            self._sets = vouched(optimum(self.problem)).policy.intervals
        else:
            wanted = _checks.number("false_alarm_rate", false_alarm_rate, 0, 1, above=True)
            point, advice = least_delay_within(self.problem, wanted)
            self.problem, self._sets = self.problem.replace(false_alarm_cost=point.price), point.sets
            if advice:
                warnings.warn(advice, AccuracyWarning, stacklevel=2)
        self._lanes = np.zeros(1, TRACK)
        self._bind()
        self.reset()

    def reset(self) -> None:
        """Start again from the problem's initial belief."""
        restart(self._packed.problems, self._lanes[0])
        self.belief = float(self.problem.initial_belief)
        self.alarm = bisect.bisect_right(self._edges[self.problem.initial_bin], self.belief) % 2 == 1
        self.alarm_step: int | None = 0 if self.alarm else None

    def update(self, action: Any, second_action: Any = None, physical: Any = None) -> bool:
        """Take in one agent, and return `alarm`. An event that is refused changes nothing.

        `action` is the signal itself where a Gaussian signal is public. `second_action`, and the `physical` state
        from 0 to 1, are for problems that have them.
        """
        if (
            self._plain
            and type(action) in _INTEGERS
            and 0 <= action < self._actions
            and second_action is physical is None
        ):
            second, reading, bin = 0, 0.0, 0
        else:
            action, second, reading, bin = self._checked(action, second_action, physical)
        belief = self._follow(self._packed, self._lanes, self._scratch, 0, action, second, reading, bin)
        if belief != belief:
            raise ValueError(
                f"the event at step {self.steps + 1} " + IMPOSSIBLE.format(when=f"at the belief {self.belief:.4g}")
            )
        self.belief = belief
        if not self.alarm and bisect.bisect_right(self._edges[bin], belief) & 1:
            self.alarm, self.alarm_step = True, self.steps
        return self.alarm

    @property
    def steps(self) -> int:
        """How many updates there have been since the last `reset`."""
        return int(self._lanes["steps"][0])

    @property
    def change_step(self) -> int | None:
        """If the change has happened, the likeliest first update after it, from 1; 0 is before the start."""
        return int(self._lanes["peak_step"][0]) if self.belief > 0 else None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """Play the problem's Memory task, for one observation or a batch. This leaves the stream alone."""
        return self._policy.predict(observation, state, episode_start, deterministic)

    def __repr__(self) -> str:
        return f"<Detector at step {self.steps}: belief {self.belief:.4g}, {'alarm' if self.alarm else 'no alarm'}>"

    def _checked(self, action: Any, second: Any, physical: Any) -> tuple[int, int, float, int]:
        if (second is None) == (self._seconds > 0) or (physical is None) == self._physical:
            needs = ["action", *["second_action"] * (self._seconds > 0), *["physical"] * self._physical]
            raise ValueError(f"an event of this problem is its {' and '.join(needs)}, no more and no less")
        if self._sign:
            if not (type(action) is float and -1e12 < action < 1e12):
                action = _checks.number("action, which here is the Gaussian signal,", action)
            return 0, 0, self._sign * action, 0
        if not (type(action) is int and 0 <= action < self._actions):
            action = _index("action", action, self._actions)
        if second is not None and not (type(second) is int and 0 <= second < self._seconds):
            second = _index("second_action", second, self._seconds)
        if physical is None:
            return action, 0, 0.0, 0
        if not (type(physical) is float and 0 <= physical < 1):
            physical = min(_checks.number("physical", physical, 0, 1), 1 - 1e-16)
        return action, second or 0, physical, int(physical * self._bins)

    def _bind(self) -> None:
        layout, self._packed = layout_of(self.problem), packed_of(self.problem)
        self._actions, self._seconds, self._bins, self._physical = *layout[1:4], layout.physical
        self._sign = math.copysign(1, self.problem.signal_shift or 1) if layout.kind is PublicGaussian else 0.0
        self._plain, self._scratch = not (layout.physical or self._sign), make_scratch(self._packed, layout.actions, 1)
        self._follow = specialise(follow_one, self._packed, self._lanes, self._scratch, 0, 0, 0, 0.0, 0)
        self._edges = edges_of([self._sets])[0].tolist()
        self._policy = MemoryPolicy(self.problem, lambda problem: self._sets)

    def __getstate__(self) -> dict[str, Any]:
        lane = {name: self._lanes[name][0].item() for name in ("belief", "bin", "steps", "peak", "peak_step")}
        return {
            "format": FORMAT,
            "problem": self.problem.to_toml(),
            "sets": self._sets,
            "threshold": self.threshold,
            "lane": lane,
            "alarm_step": self.alarm_step,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] > FORMAT:
            raise ValueError(f"this detector was saved in format {state['format']}; upgrade anticq-gym to read it")
        self.problem, self._sets, self._lanes = Problem.from_toml(state["problem"]), state["sets"], np.zeros(1, TRACK)
        for name, value in state["lane"].items():
            self._lanes[name] = value
        self.belief, self.alarm_step = state["lane"]["belief"], state["alarm_step"]
        self.alarm, self.threshold = self.alarm_step is not None, state.get("threshold")
        self._bind()


def _index(name: str, value: Any, count: int) -> int:
    value = value.item() if isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0 else value
    whole = isinstance(value, numbers.Real) and value in range(count)
    return _checks.integer(name, int(value) if whole else value, 0, count - 1)
