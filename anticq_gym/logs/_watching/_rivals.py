"""Run CUSUM and Shiryaev's rule over a log, at a whole ladder of thresholds at once.

Delays compare fairly only at equal false alarms, and which threshold gives a rival as many as ours is known only at the
end of the log. So each episode keeps its *level*: how many thresholds of the ladder its statistic has ever been above.
The rival with threshold j has raised the alarm once the level exceeds j. Each step of waiting after the change is
counted at its level, and the delay at threshold j is the sum of the counts up to level j.
"""

from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.baselines._likelihoods import AFTER_CHANGE, Evidence
from anticq_gym.baselines._recursions import recursion_of
from anticq_gym.logs._log import UNKNOWN
from anticq_gym.logs._watching._tracker import Part, Tracker, grown
from anticq_gym.model._filter import interval_of
from anticq_gym.model._packing import layout_of
from anticq_gym.model._problem import Problem

RIVALS = {"cusum": "CUSUM", "shiryaev": "Shiryaev's rule"}
GROUPS = 200
"""Waiting is counted for so many groups of episodes, which is enough to resample them and bounds the memory."""
_LADDER = np.array([-np.inf, *np.sinh(np.linspace(-3, 9, 1000)), np.inf])
"""From -10 to 4,000 on the log scale of the statistic, in steps of about 0.01 or 1%."""
_STATE = np.dtype([("level", "i8"), ("level_before_change", "i8")])


def counted_evidence(problem: Problem, part: Part, tracker: Tracker) -> Evidence:
    """The log-likelihood ratios of the actions, as a practitioner would get them: by counting in a labelled log."""
    layout, events = layout_of(problem), part.events
    counts = np.ones((2, layout.bins, layout.actions, max(layout.second_actions, 1)))  # So that no ratio is infinite.
    since_change = part.rows["step"] - tracker.changes[part.episodes]
    states = np.where(since_change >= 0, 1, part.log._changed())
    counted = (states != UNKNOWN) & (since_change < AFTER_CHANGE)
    places = states, events["bin"], events["first_action"], events["second_action"]
    np.add.at(counts, tuple(each[counted] for each in places), 1)
    before, after = np.log(counts / counts.sum(axis=(2, 3), keepdims=True))
    return Evidence(problem, after - before)


class Rival:
    """One of the `RIVALS`, which raises the alarm when its statistic is above a threshold.

    Attributes:
        own: The place in `thresholds` of the one that was given, if one was.
        states: For each episode, its `level`, and its `level_before_change`.
        waiting: By group of episodes and by level, the steps of waiting after a change.
    """

    def __init__(self, name: str, evidence: Evidence, threshold: float | None) -> None:
        self._evidence, self._recursion = evidence, recursion_of(name, evidence.problem)
        self.thresholds = _LADDER if threshold is None else np.union1d(_LADDER, threshold)
        self.own = None if threshold is None else int(np.searchsorted(self.thresholds, threshold))
        self.states, self._statistics = np.zeros(0, _STATE), np.zeros(0)
        self.waiting = np.zeros((GROUPS, len(self.thresholds)), np.int64)

    def take(self, part: Part, episode_count: int) -> None:
        first_level = np.searchsorted(self.thresholds, self._recursion.start)
        self.states = grown(self.states, episode_count, (first_level, first_level))
        self._statistics = grown(self._statistics, episode_count, self._recursion.start)
        evidence = self._evidence.of_events(part.events, part.rows["last_bin"])
        statistics = self._recursion.run(self._statistics, part.episodes, evidence)
        _climb_ladder(self.thresholds, statistics, part.episodes, part.rows, self.states, self.waiting)


@kernel
def _climb_ladder(
    thresholds: Floats, statistics: Floats, episodes: Integers, rows: Any, states: Any, waiting: Integers
) -> None:
    for index in range(len(rows)):
        state = states[episodes[index]]
        if rows[index]["delayed"]:
            waiting[episodes[index] % GROUPS, state["level"]] += 1
        if statistics[index] > thresholds[state["level"]]:
            reached = interval_of(thresholds, 0, len(thresholds), statistics[index])
            state["level"] = reached + (statistics[index] > thresholds[reached])
        if not rows[index]["changed"]:
            state["level_before_change"] = state["level"]
