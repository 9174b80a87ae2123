"""Run the baselines' CUSUM, Shiryaev's rule and timer over a log, at a whole ladder of thresholds at once.

Delays compare fairly only at equal false alarms, and which threshold gives a rival as many as ours is known only at the
end of the log. So each episode keeps its *level*: how many thresholds of the ladder its statistic has ever been above.
The rival with threshold j has raised the alarm once the level exceeds j. Each step of waiting after the change is
counted at its level, and the delay at threshold j is the sum of the counts up to level j.
"""

import math
from typing import Any

import numpy as np

from anticq_gym import baselines
from anticq_gym._support._checks import Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.baselines._likelihoods import Evidence, designs_of
from anticq_gym.baselines._recursions import Recursion, recursion_of
from anticq_gym.logs._watching._tracker import Part, grown
from anticq_gym.model._filter import interval_of
from anticq_gym.model._problem import Problem

RIVALS = {"cusum": "CUSUM", "shiryaev": "Shiryaev's rule", "timer": "a timer"}
GROUPS = 200
"""Waiting is counted for so many groups of episodes, which is enough to resample them and bounds the memory."""
_LOG_RATIOS = np.array([-np.inf, *np.sinh(np.linspace(-3, 9, 1000)), np.inf])
"""From -10 to 4,000 on the log scale of the statistic, in steps of about 0.01 or 1%."""
_STEPS = np.array([-np.inf, 0, *np.unique(np.geomspace(1, 1e7, 3000).round()), np.inf])
"""Every step up to about 200, and then steps of half a percent."""
_STATE = np.dtype([("level", "i8"), ("level_before_change", "i8")])


class Rival:
    """Raises the alarm when a statistic is above a threshold. With no `evidence` it counts steps, as a timer does.

    Attributes:
        own: The place on the ladder of the baseline's `threshold`, if one was given.
        states: For each episode, its `level`, and its `level_before_change`.
        waiting: By group of episodes and by level, the steps of waiting after a change.
    """

    def __init__(self, recursion: Recursion, evidence: Evidence | None, threshold: float | None = None) -> None:
        self._recursion, self._evidence, self._ladder = recursion, evidence, _LOG_RATIOS if evidence else _STEPS
        self.own: int | None = None
        if threshold is not None:  # A baseline stops at its threshold, and a rival only above it.
            self._ladder = np.union1d(self._ladder, just_under := math.nextafter(threshold, -math.inf))
            self.own = int(np.searchsorted(self._ladder, just_under))
        self._statistics, self.states = np.zeros(0), np.zeros(0, _STATE)
        self.waiting = np.zeros((GROUPS, len(self._ladder)), np.int64)

    def take(self, part: Part, episode_count: int) -> None:
        first_level = np.searchsorted(self._ladder, self._recursion.start)
        self.states = grown(self.states, episode_count, (first_level, first_level))
        self._statistics = grown(self._statistics, episode_count, self._recursion.start)
        gains = (
            self._evidence.of_events(part.events, part.rows["last_bin"]) if self._evidence else np.ones(len(part.rows))
        )
        statistics = self._recursion.run(self._statistics, part.episodes, gains)
        _climb_ladder(self._ladder, statistics, part.episodes, part.rows, self.states, self.waiting)


def rivals_of(problem: Problem, by_costs: bool) -> dict[str, list[Rival]]:
    """For each of the `RIVALS`, one in each design. `by_costs`, the first has its baseline's tuned threshold."""
    steps = baselines.timer(problem).steps if by_costs else None
    rivals, (first, *others) = {}, designs_of(problem)
    for name in ("cusum", "shiryaev"):
        recursion = recursion_of(name, problem)
        threshold = getattr(baselines, name)(problem).threshold if by_costs else None
        rivals[name] = [Rival(recursion, first, threshold), *(Rival(recursion, design) for design in others)]
    return rivals | {"timer": [Rival(recursion_of("cusum", problem), None, steps)]}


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
