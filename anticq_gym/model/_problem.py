"""The detection problem: immutable, validated, and convertible to plain data."""

import dataclasses
import functools
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import tomli_w

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym._support._text import read_toml
from anticq_gym.model._agents import ParametricAgent, Population, SignalAgent, as_agent
from anticq_gym.model._agents._population import Widened
from anticq_gym.model._agents._table import Agent, Member
from anticq_gym.model._calibration import as_calibration
from anticq_gym.model._limits import MAX_BINS, MAX_NUDGES, MAX_SIGNALS
from anticq_gym.model._nudge import Nudge
from anticq_gym.model._physical import gaussian_levels

FORMAT = 4
"""The newest format of a problem file. A problem is written in the oldest that can hold it: see `Problem._format`."""
MAX_TABLE_ENTRIES = 4_000_000
MAX_GAUSSIAN_LOTTERY = 100_000
"""With Gaussian signals, every step of the env and the solver goes through this many entries of a table."""
_STILL = np.ones((2, 1, 1))
_STANDARD_UNITS = {"signal_mean": 0.0, "signal_scale": 1.0}


@dataclass(frozen=True, kw_only=True, eq=False)
class Problem:
    """Everything that fixes the optimal detector. Every matrix has the state before the change first.

    Attributes:
        agent: How the agents turn a private belief into public actions.
        change_rate: The chance of the change in each step.
        delay_cost: Paid for each step that continues after the change.
        false_alarm_cost: Paid for stopping before the change.
        initial_belief: The chance that the change has happened at the start, or "uniform" to draw
            that chance anew for each episode.
        signal_matrix: The chance of each private signal, as 2 rows.
        signal_shift: In place of the matrix, signals are N(0, 1) before and N(shift, 1) after.
        signal_levels: How many levels Gaussian signals are cut into when there is a physical state.
        bin_matrices: The transition matrices of the physical state's bin, before and after.
        initial_bin: The bin at the start.
        nudges: Up to 14 other ways to continue, each a `Nudge`. Nudge i is action 2 + i.
        signal_mean: The mean, before the change, of a public Gaussian signal as it is written in a log or given to
            a `Detector`. Envs and the solver work in standard units, and do not read it.
        signal_scale: Its standard deviation, likewise. `signal_shift` counts in standard deviations.
        action_words: What a log calls the actions, in order from 0. `fit` sets them from its log, and only the log
            tools read them.
        second_action_words: The same for the second actions.
        calibration: What `fit` kept of a labelled log, by which a false-alarm rate is calibrated; or None. It serves
            only while nothing but the costs has changed, and it has no part in whether two problems are equal.
    """

    agent: Agent
    change_rate: float
    delay_cost: float
    false_alarm_cost: float
    initial_belief: float | str = 0.0
    signal_matrix: Any = None
    signal_shift: float | None = None
    signal_levels: int = 16
    bin_matrices: Any = None
    initial_bin: int = 0
    nudges: Any = ()
    signal_mean: float = 0.0
    signal_scale: float = 1.0
    action_words: tuple[str, ...] = ()
    second_action_words: tuple[str, ...] = ()
    calibration: Any = None

    def __post_init__(self) -> None:
        checked = {
            "agent": as_agent(self.agent),
            "change_rate": _checks.number("change_rate", self.change_rate, 1e-9, 1),
            "delay_cost": _checks.number("delay_cost", self.delay_cost, 1e-12),
            "false_alarm_cost": _checks.number("false_alarm_cost", self.false_alarm_cost, 0),
            "initial_belief": _initial_belief(self.initial_belief),
            "signal_levels": _checks.integer("signal_levels", self.signal_levels, 2, MAX_SIGNALS),
            "bin_matrices": _bin_matrices(self.bin_matrices),
            "nudges": _nudges(self.nudges),
            "signal_mean": _checks.number("signal_mean", self.signal_mean),
            "signal_scale": _checks.number("signal_scale", self.signal_scale, 0, above=True),
            "action_words": _words("action_words", self.action_words),
            "second_action_words": _words("second_action_words", self.second_action_words),
            "calibration": as_calibration(self.calibration),
            **_signals(self.signal_matrix, self.signal_shift),
        }
        vars(self).update(checked)
        vars(self).update(initial_bin=_checks.integer("initial_bin", self.initial_bin, 0, self.bins - 1))
        if self.signal_shift is None and (self.signal_mean, self.signal_scale) != (0, 1):
            raise ValueError("signal_mean and signal_scale are for Gaussian signals; this problem has a signal_matrix")
        for name in (name for agent in self._parametric_agents for name in agent.parameters):
            if name in (*_FIELDS, "lapse", "members", "shares"):
                raise ValueError(f"the agent's parameter {name} has the name of one of the problem's own; rename it")
        self._check_size()
        if self.nudges:
            self._check_ways()

    @property
    def bins(self) -> int:
        """The number of bins of the physical state; 1 where there is none."""
        return 1 if self.bin_matrices is None else len(self.bin_matrices[0])

    def replace(self, **changes: Any) -> "Problem":
        """Return a copy with other values for the problem's fields or for its agent's parameters."""
        known, agent = self._keywords(changes), as_agent(changes.pop("agent", self.agent))
        for name in changes:
            _checks.choice("parameter", name, known)
        if "lapse" in changes and not isinstance(agent, Population):
            agent = Population([agent])
        if for_agent := {name: changes.pop(name) for name in agent._parameters() if name in changes}:
            agent = agent._replace(**for_agent)
        for given, other in (("signal_matrix", "signal_shift"), ("signal_shift", "signal_matrix")):
            if changes.get(given) is not None:
                changes.setdefault(other, None)
        if changes.get("signal_matrix") is not None:
            changes = _STANDARD_UNITS | changes
        if "bin_matrices" in changes and changes["bin_matrices"] is None:
            changes.setdefault("initial_bin", 0)
        return dataclasses.replace(self, agent=agent, **changes)

    def to_toml(self) -> str:
        """Return the text of a problem file. An agent written in Python is stored as its table."""
        past = {"calibration": vars(self.calibration)} if self.calibration else {}
        return tomli_w.dumps({"format": self._format, **self._to_dict(), **past})

    @classmethod
    def from_toml(cls, text: str) -> "Problem":
        """Read what `to_toml` wrote. `anticq_gym.load_problem` reads files that people write."""
        return from_dict(parse_toml(text))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Problem) and self._json == other._json

    def __hash__(self) -> int:
        return hash(self._json)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self

    def _keywords(self, changes: Mapping[str, Any]) -> list[str]:
        """The names that `replace` takes beside `changes`, which may bring another agent."""
        agent = as_agent(changes.get("agent", self.agent))
        return list(dict.fromkeys([*_FIELDS, *agent._parameters(), "lapse"]))

    def _to_dict(self) -> dict[str, Any]:
        return dict(json.loads(self._json))

    @functools.cached_property
    def _json(self) -> str:
        """Run folders know a problem by this text, so fields that format 1 lacked appear only where they are used."""
        unused = {"nudges": (), "action_words": (), "second_action_words": (), **_STANDARD_UNITS}
        data = {name: value for name in _FIELDS if (value := getattr(self, name)) != unused.get(name)}
        data.pop("calibration", None)
        data["agent"] = self.agent._as_data(self._moves, self._signal_count)
        if self.nudges:
            data["nudges"] = [
                {"cost": nudge.cost, "agent": nudge.agent._as_data(self._moves, self._signal_count)}
                for nudge in self.nudges
            ]
        return json.dumps(data)

    @property
    def _belief_digest(self) -> str:
        """Of all that turns a log into beliefs, which is all but the costs. Fitted files hold it, so it must last."""
        data = {name: value for name, value in self._to_dict().items() if not name.endswith("_cost")}
        return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def _format(self) -> int:
        """Format 2 added nudges; 3 planners, log words and nudges with a physical state; 4 calibration and dread."""
        data = self._to_dict()
        ways = [data, *data.get("nudges", [])]
        agents = [member for way in ways for member in way["agent"].get("members", [way["agent"]])]
        if self.calibration or any("dread_power" in agent for agent in agents):
            return 4
        planners = any(agent["kind"] in ("deadline", "lottery") for agent in agents)
        if planners or self.action_words or self.second_action_words or (self.nudges and self._physical):
            return 3
        return 2 if self.nudges else 1

    @property
    def _agents(self) -> list[Agent]:
        """The problem's own agent and its nudges', with each population replaced by its members."""
        agents = [self.agent, *(nudge.agent for nudge in self.nudges)]
        return [each for agent in agents for each in (agent.members if isinstance(agent, Population) else [agent])]

    @property
    def _parametric_agents(self) -> list[ParametricAgent]:
        """Those whose parameters would be lost if the problem were turned into data."""
        return [agent for agent in self._agents if isinstance(agent, ParametricAgent)]

    @property
    def _anticipates(self) -> bool:
        """Whether any agent gives weight to a term for anticipation. Tables and `PlanningAgent` show no such term."""
        return any(agent._anticipates for agent in self._agents)

    @property
    def _ways(self) -> tuple["Problem", ...]:
        """For each way to continue, the problem without nudges in which that way's agent always acts."""
        return self._nudged_ways if self.nudges else (self,)

    @property
    def _way_costs(self) -> tuple[float, ...]:
        return (0.0, *(nudge.cost for nudge in self.nudges))

    @functools.cached_property
    def _nudged_ways(self) -> tuple["Problem", ...]:
        """Where the problem's agent takes a second action, all ways get as many second actions as the widest has."""
        agents = [self.agent, *(nudge.agent for nudge in self.nudges)]
        ways = [self._way(index, agent=agent) for index, agent in enumerate(agents)]
        if self._second_actions:
            seconds, moves = max(way._second_actions for way in ways), self.bin_matrices or _STILL
            for index, agent in enumerate(agents):
                if ways[index]._second_actions < seconds:
                    ways[index] = self._way(index, agent=Widened(agent, seconds), bin_matrices=moves)
        return tuple(ways)

    def _way(self, index: int, **changes: Any) -> "Problem":
        try:
            return dataclasses.replace(self, nudges=(), **changes)
        except ValueError as error:
            raise ValueError(f"nudges[{index - 1}]: {error}" if index else str(error)) from None

    @property
    def _moves(self) -> Floats:
        return _STILL if self.bin_matrices is None else _normalised(self.bin_matrices)

    @property
    def _signal_count(self) -> int:
        if self.signal_matrix is not None:
            return len(self.signal_matrix[0])
        return 1 if self.bin_matrices is None else self.signal_levels

    @functools.cached_property
    def _members(self) -> tuple[Member, ...]:
        return self.agent._members(self._moves, self._signal_count)

    @property
    def _second_actions(self) -> int:
        """How many the problem's own agent has; 0 without a second stage."""
        return self._members[0].table.second_actions

    @property
    def _physical(self) -> bool:
        return self.bin_matrices is not None or self._second_actions > 0

    @property
    def _reveals_signal(self) -> bool:
        return isinstance(self.agent._built if isinstance(self.agent, ParametricAgent) else self.agent, SignalAgent)

    @property
    def _finite_signals(self) -> Floats | None:
        """The signal matrix that the simulator and the solver use; None for uncut Gaussian signals."""
        if self.signal_shift is None:
            return _normalised(self.signal_matrix)
        if self._physical:
            return gaussian_levels(self.signal_shift, self.signal_levels)
        return np.ones((2, 1)) if self.signal_shift == 0 else None

    def _check_ways(self) -> None:
        for index, way in enumerate(self._ways):
            whose = f"the agent of nudges[{index - 1}]" if index else "the problem's agent"
            if way._second_actions and not self._second_actions:
                raise ValueError(
                    f"{whose}, a {type(way.agent).__name__}, takes a second action, "
                    "which a nudge's agent may do only where the problem's own does"
                )
            if way._reveals_signal and way.signal_shift and not way._physical:
                raise ValueError(
                    f"nudges are not supported with a public Gaussian signal, and {whose} is a SignalAgent, which "
                    "would show it. Give a signal_matrix, or use a ThresholdAgent with several switch points"
                )

    def _check_size(self) -> None:
        members = self._members
        switches = _switch_count(members)
        if self.signal_shift and not self._physical:
            if not self._reveals_signal and any(member.reads == "signal" for member in members):
                raise ValueError(
                    "a SignalAgent shows a Gaussian signal as a real number, which a population cannot mix with "
                    "numbered actions or lapses; give a signal_matrix"
                )
            if any(member.weights for member in members) and switches**2 * (len(members) - 1) > MAX_GAUSSIAN_LOTTERY:
                raise ValueError(
                    f"a lottery with {switches:,} switch points is too large for Gaussian signals: their number² × "
                    f"(the actions - 1) may be {MAX_GAUSSIAN_LOTTERY:,}. Give a signal_matrix"
                )
            return
        if (signals := self._table_signals[1]) > MAX_SIGNALS and members[0].table.knots:
            raise ValueError(
                f"the population is too large: with a second stage, members × signals + the outcomes of a lapse "
                f"may be {MAX_SIGNALS}, and is {signals}"
            )
        if (entries := self._table_entries) > MAX_TABLE_ENTRIES:
            raise ValueError(
                f"the problem is too large: bins × the agent's switch points × signals² is {entries:,}, "
                f"and the limit is {MAX_TABLE_ENTRIES:,}"
            )

    @property
    def _table_signals(self) -> tuple[int, int]:
        """How many values a private signal has in the tables, and how many pairs of a member and one that it sees."""
        levels = self.signal_levels if self.signal_shift is not None and self._physical else self._signal_count
        return levels, sum(1 if member.reads == "nothing" else levels for member in self._members)

    @property
    def _table_entries(self) -> int:
        """Each signal has a region for each switch point, and each region a response to each of those pairs."""
        levels, pairs = self._table_signals
        return self.bins * _switch_count(self._members) * levels * pairs


_FIELDS = [item.name for item in dataclasses.fields(Problem)]


def _switch_count(members: tuple[Member, ...]) -> int:
    """In the bin that has the most. Members who have the same switch points, as those of a lottery do, count once."""
    return sum(max(map(len, by_bin)) for by_bin in {member.table.switch_points for member in members})


def parse_toml(text: str) -> dict[str, Any]:
    """Return the keys of a problem file, once its format is known to be readable."""
    data = read_toml(text)
    if _checks.integer("format", data.pop("format", FORMAT), 1) > FORMAT:
        raise ValueError(f"the file's format is newer than format {FORMAT}; upgrade anticq-gym to read it")
    return data


def from_dict(data: Mapping[str, Any]) -> Problem:
    return _checks.build(Problem, data, "key")


def _nudges(given: Any) -> tuple[Nudge, ...]:
    given = () if given is None else given
    if not isinstance(given, list | tuple):
        raise ValueError(f"nudges must be a list, such as [Nudge(agent, cost)], got {_checks.brief(given)}")
    if len(given) > MAX_NUDGES:
        raise ValueError(f"a problem may have up to {MAX_NUDGES} nudges, got {len(given)}")
    return tuple(
        _checks.instance(f"nudges[{index}]", Nudge, nudge, "a Nudge(agent, cost)", "nudge key")
        for index, nudge in enumerate(given)
    )


def _words(name: str, given: Any) -> tuple[str, ...]:
    words = () if given is None else given
    is_text = isinstance(words, list | tuple) and all(isinstance(word, str) for word in words)
    if not is_text or len(set(words)) < len(words):
        raise ValueError(f"{name} must be a list of different words, got {_checks.brief(given)}")
    return tuple(words)


def _initial_belief(value: Any) -> float | str:
    if not isinstance(value, str):
        return _checks.number("initial_belief", value, 0, 1)
    if value != "uniform":
        raise ValueError(f"initial_belief must be a number in [0, 1] or 'uniform', got {_checks.brief(value)}")
    return value


def _signals(matrix: Any, shift: Any) -> dict[str, Any]:
    if (matrix is None) == (shift is None):
        raise ValueError("give exactly one of signal_matrix and signal_shift")
    if matrix is None:
        shift = _checks.number("signal_shift", shift, -30, 30)
        if 0 < abs(shift) < 1e-6:
            raise ValueError(f"signal_shift must be 0 or at least 1e-6 in size, got {shift!r}")
        return {"signal_shift": shift}
    matrix = _checks.state_matrix("signal_matrix", matrix, MAX_SIGNALS)
    _checks.probability_rows("signal_matrix", matrix)
    return {"signal_matrix": _checks.frozen(matrix)}


def _bin_matrices(value: Any) -> Any:
    if value is None:
        return None
    shape = f"two square matrices (before, after) of 1 to {MAX_BINS} bins"
    matrices = _checks.array(
        "bin_matrices", value, 3, shape, lambda states, rows, columns: states == 2 and 1 <= rows == columns <= MAX_BINS
    )
    _checks.probability_rows("bin_matrices", matrices)
    return _checks.frozen(matrices)


def _normalised(rows: Any) -> Floats:
    array = np.array(rows)
    return array / array.sum(axis=-1, keepdims=True)
