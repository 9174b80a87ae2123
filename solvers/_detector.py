"""A stopping rule as a streaming object, for a loop of the user's own."""

import functools
import math
import numbers
from typing import Any

import numpy as np

from anticq_gym._stored._policies import DETECTOR_FORMAT, MIXTURE_FORMAT, upgrade_detector, upgrade_mixture_rule
from anticq_gym._support import _checks
from anticq_gym._support._checks import Flags, Floats, warn
from anticq_gym._support._jit import specialise
from anticq_gym.model._events import make_scratch
from anticq_gym.model._follow import EVENT, TRACK, follow_one, require_known_start, restart
from anticq_gym.model._mixture import Mixture
from anticq_gym.model._nudge import FIRST_NUDGE, STOP
from anticq_gym.model._packing import Layout, PublicGaussian, layout_of, packed_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._false_alarm_rate import quickest_within
from anticq_gym.solvers._optimal_policy import MemoryPolicy, MixturePolicy
from anticq_gym.solvers._policy import IntervalPolicy, Intervals, regions_of
from anticq_gym.solvers._solution import AccuracyWarning
from anticq_gym.solvers._solve import optimum, vouched
from anticq_gym.tasks._table import as_problem, as_problem_or_mixture

IMPOSSIBLE = (
    "has likelihood zero: {when} no agent of this problem acts so. Real people slip, so give the "
    "problem a lapse, such as lapse=0.02"
)
_STORED_FIELDS = ("belief", "sure_log_odds", "bin", "steps", "peak", "peak_step")
_INTEGERS = frozenset({int, np.int64, np.int32, np.uint8, bool})
_NOT_SAID: Any = ...


class Detector:
    """Feed it each agent's action in turn, and it says when to raise the alarm.

    By default it is the optimal rule for the problem's own costs. It keeps a few numbers however long the stream is,
    and can be pickled at any point.

    Args:
        problem: A `Problem`, a `Mixture`, a task's name or a problem file. A mixture's detector also has `chances`.
        false_alarm_rate: The chance of an alarm before the change that you can bear. It takes the place of the
            problem's false-alarm cost. The detector keeps within it, and is at least as quick as every plain
            threshold that does. On a problem that was fitted to a labelled log, a threshold is calibrated on that log's
            episodes instead, so the rate holds even if the model is wrong.
        threshold: Raise the alarm once the belief is strictly above this, whatever the costs, and never nudge.
            Nothing is solved.

    Attributes:
        problem: The problem; with `false_alarm_rate`, at the false-alarm cost that comes nearest to that rate.
        false_alarm_rate: The rate that was asked for, or None.
        threshold: The threshold that was given or calibrated, or None.
        calibration: None, or the `threshold` and on how many `episodes` it was set. The rate holds on average over
            past logs, and for this threshold it is under `rate_bound` with 95% confidence.
        belief: The chance that the change has happened.
        alarm: Whether the rule has said stop since the last `reset`.
        alarm_step: After how many updates it first did, or None.
    """

    _one_stream = True

    def __new__(
        cls, problem: Any = None, false_alarm_rate: Any = None, *rest: Any, threshold: Any = None, **more: Any
    ) -> "Detector":
        """Choose the class. Unpickling gives no arguments, and a user's subclass may take others."""
        is_mixture = cls is Detector and problem is not None and isinstance(as_problem_or_mixture(problem), Mixture)
        return super().__new__(MixtureDetector if is_mixture else cls)

    def __init__(
        self, problem: Problem | Mixture | str, false_alarm_rate: float | None = None, *, threshold: float | None = None
    ) -> None:
        self.problem: Any = as_problem(problem)
        require_known_start(self.problem)
        self.false_alarm_rate: float | None = None
        self.threshold: float | None = None
        self.calibration: dict[str, Any] | None = None
        if threshold is not None and false_alarm_rate is not None:
            raise ValueError("give false_alarm_rate or threshold, not both")
        warning = ""
        if false_alarm_rate is not None:
            self.false_alarm_rate = _checks.number("false_alarm_rate", false_alarm_rate, 0, 1, above=True)
            if past := self.problem.calibration:
                self.calibration, warning = past.at_rate(self.false_alarm_rate, self.problem._belief_digest)
                threshold = self.calibration["threshold"]
        if threshold is not None:
            self.threshold = _checks.number("threshold", threshold, 0, 1)
            policy = IntervalPolicy([[(math.nextafter(self.threshold, 2), 1.0)]] * self.problem.bins)
        elif self.false_alarm_rate is not None:
            policy, false_alarm_cost, warning = quickest_within(self.problem, self.false_alarm_rate)
            self.problem = self.problem.replace(false_alarm_cost=false_alarm_cost)
        else:
            policy = vouched(optimum(self.problem)).policy
        if warning:
            warn(warning, AccuracyWarning)
        self._prepare(policy)
        self.reset()

    def reset(self) -> None:
        """Start again from the problem's initial belief, to watch for another change."""
        restart(self._packed.problems, self._track[0])
        self.belief = float(self.problem.initial_belief)
        self.alarm = self._advice(self.belief, self.problem.initial_bin) == STOP
        self.alarm_step: int | None = 0 if self.alarm else None

    def update(self, action: Any, second_action: Any = None, physical: Any = None, *, nudge: Any = _NOT_SAID) -> bool:
        """Take in one agent, and return `alarm`. An event that is refused changes nothing.

        Args:
            action: What the agent did. Where a Gaussian signal is public it is that signal, in the units of the
                problem's `signal_mean` and `signal_scale`.
            second_action: Its second action, if the problem has a second stage.
            physical: The physical state, from 0 to 1, if the problem has one.
            nudge: Which of the problem's nudges this agent was given, counting from 0, or None for none. It need not
                be the one that the detector advised. It may be left out whenever the detector advised none.
        """
        # Checks would take longer than the update itself, so the usual event passes without a call to any.
        if type(action) in _INTEGERS and 0 <= action < self._usual_actions and second_action is physical is None:
            second, reading, bin = 0, 0.0, 0
        else:
            action, second, reading, bin = self._checked_event(action, second_action, physical)
        way = 0 if nudge is _NOT_SAID and not self._has_nudges else self._checked_way(nudge)

        belief = self._follow(self._packed, self._track, self._scratch, way, action, second, reading, bin)
        if belief != belief:  # NaN marks an impossible event.
            when = f"at the belief {self.belief:.4g}" + (f", and given nudge {way - 1}," if way else "")
            raise ValueError(f"the event at step {self.steps + 1} " + IMPOSSIBLE.format(when=when))
        self.belief = belief
        if not self.alarm and self._advice(belief, bin) == STOP:
            self.alarm, self.alarm_step = True, self.steps
        return self.alarm

    @property
    def nudge(self) -> int | None:
        """Which of the problem's nudges to give the next agent, counting from 0, or None for none."""
        advice = self._advice(self.belief, self._track["bin"][0])
        return advice - FIRST_NUDGE if advice >= FIRST_NUDGE and not self.alarm else None

    @property
    def steps(self) -> int:
        """How many updates there have been since the last `reset`."""
        return int(self._track["steps"][0])

    @property
    def change_step(self) -> int | None:
        """If the change has happened, the likeliest first update after it, from 1; 0 is before the start."""
        return int(self._track["peak_step"][0]) if self.belief > 0 else None

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Any, Any]:
        """Play the problem's Memory task, for one observation or a batch. This leaves the stream alone.

        `update` refuses an event that the problem rules out. A policy must go on, so this takes such actions as unseen.
        """
        return self._memory_policy.predict(observation, state, episode_start, deterministic)

    def __repr__(self) -> str:
        return f"<Detector at step {self.steps}: belief {self.belief:.4g}, {'alarm' if self.alarm else 'no alarm'}>"

    def _prepare(self, policy: IntervalPolicy) -> None:
        """Make all that follows from the problem and the policy, which a pickle leaves out."""
        layout, self._policy, self._packed = layout_of(self.problem), policy, packed_of(self.problem)
        self._advice = policy.table.action
        self._expect(layout)
        self._track, self._scratch = np.zeros(1, TRACK), make_scratch(self._packed, layout.actions, 1)
        self._follow = specialise(follow_one, self._packed, self._track, self._scratch, 0, 0, 0, 0.0, 0)

    def _expect(self, layout: Layout) -> None:
        """Set what events are checked against."""
        self._actions, self._second_actions, self._bins = layout.actions, layout.second_actions, layout.bins
        self._has_physical, self._has_signal = layout.physical, layout.kind is PublicGaussian
        self._has_nudges = layout.ways > 1
        self._usual_actions = 0 if self._has_physical or self._has_signal else layout.actions

    @functools.cached_property
    def _memory_policy(self) -> MemoryPolicy | MixturePolicy:
        return MemoryPolicy(self.problem, lambda problem: self._policy)

    @property
    def _sets(self) -> list[Intervals]:
        """For each bin, the intervals of the belief on which the alarm is raised."""
        return self._policy.intervals

    def _alarms_at(self, states: Any, bins: Any) -> Flags:
        """Whether the alarm is raised at each of many records with a `belief`."""
        return np.asarray(self._policy.table.actions(states["belief"], bins) == STOP)

    def _checked_event(self, action: Any, second: Any, physical: Any) -> tuple[int, int, float, int]:
        """Return the first action, the second, the reading and the bin."""
        actions, seconds, bins = self._actions, self._second_actions, self._bins
        if (second is None) == (seconds > 0) or (physical is None) == self._has_physical:
            needs = ["action", *["second_action"] * (seconds > 0), *["physical"] * self._has_physical]
            raise ValueError(f"an event of this problem is its {' and '.join(needs)}, no more and no less")
        if self._has_signal:
            return 0, 0, self._standard_signal(action), 0
        if type(action) is not int or not 0 <= action < actions:
            action = _index("action", action, actions)
        if seconds and (type(second) is not int or not 0 <= second < seconds):
            second = _index("second_action", second, seconds)
        if physical is None:
            return action, 0, 0.0, 0
        if type(physical) is not float or not 0 <= physical < 1:
            physical = min(_checks.number("physical", physical, 0, 1), math.nextafter(1, 0))  # 1 is in the last bin.
        return action, second or 0, physical, int(physical * bins)

    def _standard_signal(self, signal: Any) -> float:
        """In standard deviations from the mean before the change, and turned so that the change raises it."""
        signal = _checks.number("action, which here is the Gaussian signal,", signal)
        standard = (signal - self.problem.signal_mean) / self.problem.signal_scale
        return standard if (self.problem.signal_shift or 0) > 0 else -standard

    def _checked_way(self, nudge: Any) -> int:
        if nudge is _NOT_SAID and self.nudge is not None:
            raise ValueError(
                f"the detector advised nudge {self.nudge}, so it must be told what this agent was given: "
                f"nudge={self.nudge}, another nudge's number, or nudge=None for none"
            )
        if nudge is _NOT_SAID or nudge is None:
            return 0
        if not self._has_nudges:
            raise ValueError(f"this problem has no nudges, so nudge must be None, got {_checks.brief(nudge)}")
        if isinstance(nudge, bool | np.bool_):  # False would be taken for nudge 0.
            raise ValueError(f"nudge must be the number of a nudge, counting from 0, or None for none; got {nudge}")
        return 1 + _index("nudge", nudge, len(self.problem.nudges))

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": DETECTOR_FORMAT,
            "problem": self.problem.to_toml(),
            "regions": self._policy.regions,
            "false_alarm_rate": self.false_alarm_rate,
            "threshold": self.threshold,
            "calibration": self.calibration,
            "lane": {name: self._track[name][0].item() for name in _STORED_FIELDS},
            "alarm_step": self.alarm_step,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgrade_detector(state, regions_of)
        self.problem = Problem.from_toml(state["problem"])
        self.false_alarm_rate, self.threshold = state["false_alarm_rate"], state["threshold"]
        self.calibration = state["calibration"]
        self._prepare(IntervalPolicy.from_regions(state["regions"]))
        for name, value in state["lane"].items():
            self._track[name] = value
        self.belief, self.alarm_step = state["lane"]["belief"], state["alarm_step"]
        self.alarm = self.alarm_step is not None


class MixtureDetector(Detector):
    """What `Detector` gives for a `Mixture`. It takes an event that rules out every kind as unseen, and goes on.

    Attributes:
        ruled_out: How many such events there have been since the last `reset`. The first draws a warning.
    """

    _memory_policy: MixturePolicy

    def __init__(self, problem: Any, false_alarm_rate: float | None = None, *, threshold: float | None = None) -> None:
        if false_alarm_rate is not None:
            raise ValueError(
                "a mixture takes no false_alarm_rate. Set its false_alarm_cost, or give Detector threshold=1 - rate, "
                "which keeps within that rate if the model is true"
            )
        threshold = threshold if threshold is None else _checks.number("threshold", threshold, 0, 1)
        mixture: Any = as_problem_or_mixture(problem)
        self._adopt(MixturePolicy(mixture, threshold))
        self.reset()

    def _adopt(self, policy: MixturePolicy) -> None:
        self._memory_policy, self._banks, self.problem = policy, policy.banks, policy.banks.mixture
        self.threshold, self.false_alarm_rate, self.calibration = policy.threshold, None, None
        self._expect(self.problem._layout)

    def reset(self) -> None:
        """Start again from the kinds' shares and initial beliefs."""
        self._bank, self.alarm_step, self.ruled_out = self._banks.start(1), None, 0
        self._judge(self._banks.first_summary)

    def update(self, action: Any, second_action: Any = None, physical: Any = None, *, nudge: Any = _NOT_SAID) -> bool:
        """Take in one agent, and return `alarm`."""
        first, second, reading, bin = self._checked_event(action, second_action, physical)
        event = np.array([(reading, first, second, bin, self._checked_way(nudge))], EVENT)
        self._judge(summaries := self._banks.follow(self._bank, np.zeros(1, np.int64), event))
        if summaries["event_chance"][0] == 0:
            self.ruled_out += 1
            if self.ruled_out == 1:
                warn(f"the event at step {self.steps} is taken as unseen, since it " + IMPOSSIBLE.format(when="here"))
        return self.alarm

    def _judge(self, summaries: Any) -> None:
        self._summary, self.belief = summaries[0], float(summaries["belief"][0])
        if self.alarm_step is None and self._memory_policy.stops(summaries)[0]:
            self.alarm_step = self.steps
        self.alarm = self.alarm_step is not None

    @property
    def chances(self) -> Floats:
        """The chance of each kind."""
        return np.array(self._bank["chance"][0])

    @property
    def nudge(self) -> None:
        """A mixture has no nudges."""

    @property
    def steps(self) -> int:
        """How many updates there have been since the last `reset`."""
        return int(self._bank["steps"].max())

    @property
    def change_step(self) -> int | None:
        """If the change has happened, the likeliest first update after it, under the likeliest kind."""
        return int(self._summary["peak_step"]) if self.belief > 0 else None

    @property
    def _sets(self) -> list[Intervals]:
        """Without a threshold, the belief alone does not decide."""
        return [[] if self.threshold is None else [(self.threshold, 1.0)]] * self._bins

    def _alarms_at(self, states: Any, bins: Any) -> Flags:
        return self._memory_policy.stops(states)

    def __getstate__(self) -> dict[str, Any]:
        counts = {"alarm_step": self.alarm_step, "ruled_out": self.ruled_out}
        return {"format": MIXTURE_FORMAT, "policy": self._memory_policy, "bank": self._bank.copy(), **counts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._adopt(upgrade_mixture_rule(state)["policy"])
        self._bank, self.alarm_step, self.ruled_out = state["bank"], state["alarm_step"], state["ruled_out"]
        self._judge(self._banks.summaries(self._bank))


def _index(name: str, value: Any, count: int) -> int:
    """Accept a whole number of any type, such as the 1.0 of a data frame's column, from 0 to `count` - 1."""
    value = value.item() if isinstance(value, np.generic | np.ndarray) and np.ndim(value) == 0 else value
    whole = isinstance(value, numbers.Real) and value in range(count)
    return _checks.integer(name, int(value) if whole else value, 0, count - 1)
