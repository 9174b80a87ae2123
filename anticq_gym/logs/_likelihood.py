"""How likely a log is under a problem."""

import math
import warnings
from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.logs._events import changes_back, events_of, number_episodes
from anticq_gym.logs._log import UNKNOWN, Log
from anticq_gym.logs._read import read_log
from anticq_gym.model._events import Lanes, make_scratch, predicted_belief
from anticq_gym.model._filter import predict
from anticq_gym.model._follow import TRACK, restart, take_record
from anticq_gym.model._packing import PublicGaussian, layout_of, pack
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._detector import IMPOSSIBLE
from anticq_gym.tasks._table import as_problem


@kernel
def _chances(
    packed: Any, lanes: Lanes, scratch: Any, events: Any, starts: Flags, changed: Integers, out: Floats
) -> None:
    """Fill in each row's chance. Agents go by the public belief, while `changed` tells us more than they knew."""
    lane, ours = lanes[0], 0.0
    for row in range(len(events)):
        if starts[row]:
            restart(packed.problems, lane)
            ours = lane["belief"]
        event, drifted = events[row], predicted_belief(packed, lane)
        if take_record(packed, lane, scratch, event) == 0.0:
            lane["belief"], lane["bin"] = drifted, event["bin"]
        ours = predict(ours, packed.problems[0]["change_rate"]) if changed[row] < 0 else float(changed[row])
        out[row] = (1.0 - ours) * lane["before"] + ours * lane["after"]
        if changed[row] < 0 and out[row] > 0.0:
            ours = ours * lane["after"] / out[row]


class Sample:
    """A log's events, episode after episode, ready to be weighed under many problems of one layout."""

    def __init__(self, log: Log, problem: Problem) -> None:
        events, fault = events_of(log, problem)
        if fault:
            raise ValueError(fault)
        episodes, self.layout = number_episodes(log, {}), layout_of(problem)
        order = np.argsort(episodes, kind="stable")
        self.events, self.episodes, self.rows = events[order], episodes[order], log._rows[order]
        self.starts = np.diff(self.episodes, prepend=-1) > 0
        self.changed = self._completed(log._roles.get("changed", np.full(len(log), UNKNOWN))[order])
        self._sign, self._lanes = np.sign(problem.signal_shift or 1), np.zeros(1, TRACK)

    def _completed(self, changed: Integers) -> Integers:
        """A change lasts, so it has come in every row after a 1, and in none before a 0."""
        shift = 2 * self.episodes
        since = np.maximum.accumulate(shift + (changed == 1)) > shift
        until = np.minimum.accumulate((shift - (changed == 0))[::-1])[::-1] < shift
        if (back := since & (changed == 0)).any():
            raise ValueError(changes_back(self.rows[back.argmax()]))
        return np.where(since, 1, np.where(until, 0, UNKNOWN))

    def part(self, rows: Flags) -> "Sample":
        """`rows` must hold the start of each episode that it touches."""
        part = Sample.__new__(Sample)
        own = ("events", "episodes", "rows", "starts", "changed")
        vars(part).update(vars(self), **{name: getattr(self, name)[rows] for name in own})
        return part

    def row_logs(self, problem: Problem) -> Floats:
        """The log-likelihood of each row. Minus infinity marks an impossible one."""
        packed, chances, events = pack([problem]), np.empty(len(self.events)), self.events
        if (gaussian := isinstance(packed, PublicGaussian)) and np.sign(problem.signal_shift or 1) != self._sign:
            events = events.copy()
            events["reading"] *= -1
        _chances(
            packed,
            self._lanes,
            make_scratch(packed, layout_of(problem).actions, 1),
            events,
            self.starts,
            self.changed,
            chances,
        )
        with np.errstate(divide="ignore"):
            logs = np.log(chances)
        if gaussian:  # The chances were relative to the density after the change.
            logs -= 0.5 * (events["reading"] - abs(problem.signal_shift or 0)) ** 2 + 0.5 * math.log(2 * math.pi)
        return logs

    def impossible(self, logs: Floats) -> str:
        rows = self.rows[np.isinf(logs)]
        more = f", like {len(rows) - 1:,} more," * (len(rows) > 1)
        return f"row {rows.min()}{more} " + IMPOSSIBLE.format(when="at that point") if len(rows) else ""


def log_likelihood(problem: Problem | str, log: Any) -> float:
    """Of the public events, summed over the rows; given `changed` where the log has it.

    `log` is anything that `read_log` takes. If a row is impossible, a warning names it, and the result is -inf.
    """
    problem = as_problem(problem)
    sample = Sample(read_log(log), problem)
    logs = sample.row_logs(problem)
    if fault := sample.impossible(logs):
        warnings.warn(fault, RuntimeWarning, stacklevel=2)
    return float(logs.sum())
