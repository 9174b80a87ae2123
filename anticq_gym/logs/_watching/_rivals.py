"""Run CUSUM, Shiryaev's rule and a timer over a log, at a whole ladder of thresholds at once.

Delays compare fairly only at equal false alarms, and which threshold gives a rival as many as ours is known only at the
end of the log. So each episode keeps its *level*: how many thresholds of the ladder its statistic has ever been above.
The rival with threshold j has raised the alarm once the level exceeds j. Each step of waiting after the change is
counted at its level, and the delay at threshold j is the sum of the counts up to level j.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.baselines._likelihoods import Evidence
from anticq_gym.baselines._recursions import recursion_of
from anticq_gym.logs._watching._tracker import Part, grown
from anticq_gym.model._filter import interval_of

RIVALS = {"cusum": "CUSUM", "shiryaev": "Shiryaev's rule", "timer": "a timer"}
GROUPS = 200
"""Waiting is counted for so many groups of episodes, which is enough to resample them and bounds the memory."""
_LOG_RATIOS = np.array([-np.inf, *np.sinh(np.linspace(-3, 9, 1000)), np.inf])
"""From -10 to 4,000 on the log scale of the statistic, in steps of about 0.01 or 1%."""
_STEPS = np.array([-np.inf, 0, *np.unique(np.geomspace(1, 1e7, 3000).round()), np.inf])
"""Every step up to about 200, and then steps of half a percent."""
_STATE = np.dtype([("level", "i8"), ("level_before_change", "i8")])


class Summed:
    """The statistic of CUSUM or of Shiryaev's rule, in each episode of a log."""

    ladder = _LOG_RATIOS

    def __init__(self, name: str, evidence: Evidence) -> None:
        self.evidence, self._recursion = evidence, recursion_of(name, evidence.problem)
        self.start, self._latest = self._recursion.start, np.zeros(0)

    def after_each_row(self, part: Part, episode_count: int) -> Floats:
        self._latest = grown(self._latest, episode_count, self.start)
        ratios = self.evidence.of_events(part.events, part.rows["last_bin"])
        return self._recursion.run(self._latest, part.episodes, ratios)


class Elapsed:
    """The statistic of a timer. It is hard to beat where the change comes at a fixed round, as in many experiments."""

    ladder, start = _STEPS, 0.0

    def after_each_row(self, part: Part, episode_count: int) -> Floats:
        return np.asarray(part.rows["step"], float)


Statistic = Summed | Elapsed


def statistics_of(name: str, designs: Sequence[Evidence]) -> list[Statistic]:
    """For one of the `RIVALS`, its statistic under each design. A timer has only the one."""
    return [Elapsed()] if name == "timer" else [Summed(name, evidence) for evidence in designs]


def lowest_threshold(highest_before_change: Any, false_alarms: Any) -> Any:
    """Given each episode's highest statistic before its change, the lowest threshold that at most so many are above."""
    return np.sort(highest_before_change)[-1 - false_alarms]


class Rival:
    """Raises the alarm when a statistic is above a threshold.

    Attributes:
        own: The place in `thresholds` of the one that was given, if one was.
        states: For each episode, its `level`, and its `level_before_change`.
        waiting: By group of episodes and by level, the steps of waiting after a change.
    """

    def __init__(self, statistic: Statistic, threshold: float | None = None) -> None:
        self._statistic = statistic
        self.thresholds = statistic.ladder if threshold is None else np.union1d(statistic.ladder, threshold)
        self.own = None if threshold is None else int(np.searchsorted(self.thresholds, threshold))
        self.states = np.zeros(0, _STATE)
        self.waiting = np.zeros((GROUPS, len(self.thresholds)), np.int64)

    def take(self, part: Part, episode_count: int) -> Floats:
        """Return the statistic after each row."""
        first_level = np.searchsorted(self.thresholds, self._statistic.start)
        self.states = grown(self.states, episode_count, (first_level, first_level))
        statistics = self._statistic.after_each_row(part, episode_count)
        _climb_ladder(self.thresholds, statistics, part.episodes, part.rows, self.states, self.waiting)
        return statistics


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
