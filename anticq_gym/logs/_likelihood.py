"""How likely a log is under a problem.

Two beliefs are at work. The agents go by the public belief, which the actions alone decide, so each row has a
likelihood before the change and one after it, whatever the log says of `changed`. We, who read the log, know more than
they did: this file follows the chance of the change given `changed` too. That is the forward algorithm of a hidden
Markov model, and it gives the joint chance of the actions and of what is known of the change.
"""

import copy
import math
from typing import Any

import numpy as np

from anticq_gym._support._checks import Flags, Floats, Integers, warn
from anticq_gym._support._jit import kernel
from anticq_gym.logs._events import changes_back, events_of, model_for_logs, words_of
from anticq_gym.logs._log import UNKNOWN, Log
from anticq_gym.logs._read import Reader
from anticq_gym.model._events import Lanes, make_scratch
from anticq_gym.model._follow import TRACK, restart, take_as_unseen, take_record
from anticq_gym.model._packing import PublicGaussian, layout_of, pack
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._detector import IMPOSSIBLE
from anticq_gym.tasks._table import as_problem

ALMOST_ONE = 1 - 1e-12
"""A problem may be sure of the change where a log says that it has not come. The log then has the last word."""
_LEAST_CHANCE = 1e-200
"""The chance of no change so far stays above this, so that a float can still hold it."""


@kernel
def _row_chances(
    likelihoods: Floats, known: Integers, starts: Flags, change_rate: float, initial_belief: float, chances: Floats
) -> None:
    """The forward algorithm. `likelihoods` are by hidden state and row, and `known` is each row's `changed`."""
    unchanged = changed = 0.0
    for row in range(len(known)):
        if starts[row]:
            unchanged, changed = 1.0 - initial_belief, initial_belief
        if unchanged > 0.0 or known[row] == 0:
            unchanged = max(unchanged, _LEAST_CHANCE)
        stays = 0.0 if known[row] == 1 else unchanged * (1.0 - change_rate)
        moves = 0.0 if known[row] == 0 else changed + unchanged * change_rate
        unchanged, changed = stays * likelihoods[0, row], moves * likelihoods[1, row]
        chances[row] = unchanged + changed
        if chances[row] == 0.0:  # An impossible event tells nothing of the state.
            unchanged, changed = stays, moves
        unchanged, changed = unchanged / (unchanged + changed), changed / (unchanged + changed)


@kernel
def _event_likelihoods(packed: Any, lanes: Lanes, scratch: Any, events: Any, starts: Flags, out: Floats) -> None:
    """Fill in the likelihood of each event before the change and after it, given the public belief."""
    lane = lanes[0]
    for row in range(len(events)):
        if starts[row]:
            restart(packed.problems, lane)
        if take_record(packed, lane, scratch, events[row]) == 0.0:
            take_as_unseen(packed, lane, events[row]["bin"])
        out[0, row], out[1, row] = lane["before"], lane["after"]


class Labels:
    """A log's rows, episode after episode, and what is known of the change in each.

    Attributes:
        order: For each row here, its index in the log.
        episodes: Each row's episode, numbered from 0.
        starts: Whether a row is the first of its episode.
        changed: 0, 1 or `UNKNOWN`. A change lasts, so it has come in every row after a 1, and in none before a 0.
    """

    def __init__(self, log: Log) -> None:
        episodes = log._number_episodes({})
        self.order = np.argsort(episodes, kind="stable")
        self.episodes, self.rows = episodes[self.order], log._rows[self.order]
        self.starts = np.diff(self.episodes, prepend=-1) > 0
        changed = log._changed()[self.order]
        # Each episode stands on a step above the last, so that a running extreme starts afresh in it.
        step = 2 * self.episodes
        since_a_one = np.maximum.accumulate(step + (changed == 1)) > step
        until_a_zero = np.minimum.accumulate((step - (changed == 0))[::-1])[::-1] < step
        if (back := since_a_one & (changed == 0)).any():
            raise ValueError(changes_back(self.rows[back.argmax()]))
        self.changed = np.where(since_a_one, 1, np.where(until_a_zero, 0, UNKNOWN))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def episode_count(self) -> int:
        return int(self.starts.sum())

    @property
    def steps(self) -> Integers:
        """Each row's place in its episode, from 0."""
        return np.arange(len(self)) - np.flatnonzero(self.starts)[np.cumsum(self.starts) - 1]


class Sample(Labels):
    """A log's events, ready to be weighed under many problems of one layout."""

    def __init__(self, log: Log, problem: Problem) -> None:
        events, faults = events_of(log, problem)
        if faults:
            raise ValueError(faults[min(faults)])
        super().__init__(log)
        self.layout = layout_of(problem)
        self.events, self.actions = events[self.order], log._roles["action"][self.order]
        self.last_action = int(self.events["first_action"].max(initial=0))
        self._lanes = np.zeros(1, TRACK)

    def part(self, rows: Flags) -> "Sample":
        """Some of the rows. They must include all that come before them in their episodes."""
        part = copy.copy(self)
        for name in ("order", "episodes", "rows", "starts", "changed", "events", "actions"):
            setattr(part, name, getattr(self, name)[rows])
        return part

    def joint_logs(self, problem: Problem) -> Floats:
        """For each row, the log of the chance of its event and its `changed`, given the rows above it.

        Minus infinity marks an impossible row.
        """
        if self.layout.kind is PublicGaussian:
            likelihoods, log_factors = self._gaussian_likelihoods(problem)
            return self._forward(likelihoods, problem) + log_factors
        packed, likelihoods = pack([problem]), np.empty((2, len(self)))
        scratch = make_scratch(packed, layout_of(problem).actions, 1)
        _event_likelihoods(packed, self._lanes, scratch, self.events, self.starts, likelihoods)
        return self._forward(likelihoods, problem)

    def row_logs(self, problem: Problem) -> Floats:
        """Over an episode, these sum to the log-likelihood of its events given all that is known of its change."""
        of_changed_alone = self._forward(np.ones((2, len(self))), problem)
        return self.joint_logs(problem) - of_changed_alone

    def impossible(self, logs: Floats) -> str:
        """A message on the rows that are marked impossible, if any are."""
        rows = self.rows[np.isinf(logs)]
        more = f", like {len(rows) - 1:,} more," * (len(rows) > 1)
        return f"row {rows.min()}{more} " + IMPOSSIBLE.format(when="at that point") if len(rows) else ""

    def _forward(self, likelihoods: Floats, problem: Problem) -> Floats:
        chances = np.empty(len(self))
        rate, belief = min(problem.change_rate, ALMOST_ONE), min(float(problem.initial_belief), ALMOST_ONE)
        _row_chances(likelihoods, self.changed, self.starts, rate, belief, chances)
        with np.errstate(divide="ignore"):
            return np.log(chances)

    def _gaussian_likelihoods(self, problem: Problem) -> tuple[Floats, Floats]:
        """Far from the mean a density underflows, so each row's pair comes as a factor's log and what is left."""
        signals = (self.actions - problem.signal_mean) / problem.signal_scale
        logs = -0.5 * np.array([signals, signals - problem.signal_shift]) ** 2
        logs[0, self.changed == 1] = logs[1, self.changed == 0] = -np.inf
        largest = logs.max(axis=0)
        likelihoods = np.maximum(np.exp(logs - largest), math.sqrt(_LEAST_CHANCE))
        return likelihoods, largest - math.log(problem.signal_scale * math.sqrt(2 * math.pi))


def log_likelihood(problem: Problem | str, log: Any) -> float:
    """The log of the chance of a log's public events, given whatever its column `changed` says.

    `log` is anything that `read_log` takes. If a row is impossible, a warning names it, and the result is -inf.
    """
    problem = as_problem(model_for_logs(problem))
    sample = Sample(Reader(log, known_words=words_of(problem)).whole(warn_of_notes=True), problem)
    logs = sample.row_logs(problem)
    if fault := sample.impossible(logs):
        warn(fault, RuntimeWarning)
    return float(logs.sum())
