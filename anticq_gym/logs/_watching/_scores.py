"""Score the alarms on the episodes whose change is known, beside the baselines' CUSUM, Shiryaev's rule and timer.

Delays compare fairly only at equal false alarms, and which threshold gives a rival as many as ours is known only at the
end of the log. So a rival runs a whole ladder of thresholds, and each episode keeps its *level*: how many of them its
statistic has ever been above. The rival with threshold j has raised the alarm once the level exceeds j. Each step of
waiting after the change is counted at its level, and the delay at threshold j is the sum of the counts up to level j.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv

from anticq_gym import baselines
from anticq_gym._support._checks import Flags, Floats, Integers
from anticq_gym._support._jit import kernel
from anticq_gym.baselines._likelihoods import Evidence, designs_of
from anticq_gym.baselines._recursions import Recursion, recursion_of
from anticq_gym.logs._watching._tracker import NEVER, Part, grown
from anticq_gym.model._filter import interval_of
from anticq_gym.model._mixture import Mixture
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

    def take(self, part: Part) -> None:
        episode_count, first_level = len(part.histories), np.searchsorted(self._ladder, self._recursion.start)
        self.states = grown(self.states, episode_count, (first_level, first_level))
        self._statistics = grown(self._statistics, episode_count, self._recursion.start)
        last_bins = part.rows["last_bin"]
        gains = self._evidence.of_events(part.events, last_bins) if self._evidence else np.ones(len(last_bins))
        statistics = self._recursion.run(self._statistics, part.episodes, gains)
        _climb_ladder(self._ladder, statistics, part.episodes, part.rows, self.states, self.waiting)


def rivals_of(problem: Problem | Mixture, by_costs: bool) -> dict[str, list[Rival]]:
    """For each of the `RIVALS`, one in each design. `by_costs`, the first has its baseline's tuned threshold."""
    steps = baselines.timer(problem).steps if by_costs else None
    rivals, (first, *others) = {}, designs_of(problem)
    for name in ("cusum", "shiryaev"):
        recursion = recursion_of(name, first.problem)
        threshold = getattr(baselines, name)(problem).threshold if by_costs else None
        rivals[name] = [Rival(recursion, first, threshold), *(Rival(recursion, design) for design in others)]
    return rivals | {"timer": [Rival(recursion_of("cusum", first.problem), None, steps)]}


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


RESAMPLES = 400
FEWEST_FALSE_ALARMS = 5
"""Fewer say too little of our rate for a rival to be matched to it."""


class Scores:
    """For the episodes in which the step of the change is known, or known not to have come. There must be some.

    `rivals` has the designs of each. The one that is quickest at our number of false alarms is compared with us.
    """

    def __init__(self, problem: Problem, histories: Any, rivals: Mapping[str, Sequence[Rival]]) -> None:
        self._problem, self._rivals, self._episodes = problem, rivals, np.flatnonzero(histories["timed"])
        changes, lengths, alarms = (histories[name][self._episodes] for name in ("change", "rows", "alarm"))
        self._has_change, self._longest_delays = changes < NEVER, np.maximum(lengths - changes, 0)
        self._false, self._silent = alarms < changes, alarms == NEVER
        self._delays = np.maximum(np.minimum(alarms, lengths) - changes, 0)
        self._groups = self._episodes % GROUPS
        self._quickest = {
            name: min(designs, key=lambda rival: self._matched_delays(rival, np.ones((1, GROUPS)))[0])
            for name, designs in rivals.items()
        }

    def methods(self) -> dict[str, dict[str, Any]]:
        """`Detection.methods`. A rival without a threshold of its own gets the lowest with no more false alarms."""
        methods = {"optimal": self._method(self._false, self._silent, int(self._delays.sum()))}
        for name, designs in self._rivals.items():
            rival = self._quickest[name] if designs[0].own is None else designs[0]
            states, place = rival.states[self._episodes], rival.own
            if place is None:
                place = int(np.sort(np.append(states["level_before_change"], 0))[-1 - self._false.sum()])
            false, silent = states["level_before_change"] > place, states["level"] <= place
            methods[name] = self._method(false, silent, int(rival.waiting[:, : place + 1].sum()))
        return methods

    def comparison(self) -> dict[str, dict[str, Any]] | None:
        """`Detection.comparison`, by resampling groups of episodes. The first sample is the log itself."""
        if self._false.sum() < FEWEST_FALSE_ALARMS or not self._has_change.any():
            return None
        present = np.unique(self._groups)
        weights = np.zeros((1 + RESAMPLES, GROUPS))
        weights[0, present] = 1
        even = np.full(len(present), 1 / len(present))
        weights[1:, present] = np.random.default_rng(0).multinomial(len(present), even, RESAMPLES)
        delays, changes = self._totals(self._delays, weights), self._totals(self._has_change, weights)
        comparison = {}
        for name, rival in self._quickest.items():
            saved = (self._matched_delays(rival, weights) - delays) / np.maximum(changes, 1)
            low, high = np.quantile(saved[1:], [0.025, 0.975]).tolist()
            comparison[name] = {"steps_saved": float(saved[0]), "interval": (low, high)}
        return comparison

    def _totals(self, by_episode: Any, weights: Floats) -> Floats:
        """One for each sample. `weights` says, by sample and by group of episodes, how often the group was drawn."""
        return np.asarray(weights @ np.bincount(self._groups, by_episode, GROUPS))

    def _matched_delays(self, rival: Rival, weights: Floats) -> Floats:
        """For each sample, a rival's total delay when it has as many false alarms as we do."""
        levels = np.zeros(rival.waiting.shape)
        np.add.at(levels, (self._groups, rival.states["level_before_change"][self._episodes]), 1)
        curves = (weights @ levels).cumsum(axis=1), (weights @ rival.waiting).cumsum(axis=1)
        return np.array([_delay_at(*each) for each in zip(self._totals(self._false, weights), *curves, strict=True)])

    def _method(self, false: Flags, silent: Flags, total_delay: int) -> dict[str, Any]:
        """`total_delay` includes the wait from each missed change to the end of its episode."""
        problem, missed, episodes, false_alarms = self._problem, silent & self._has_change, len(false), int(false.sum())
        # The exact 95% interval of Clopper and Pearson.
        low = betaincinv(false_alarms, episodes - false_alarms + 1, 0.025) if false_alarms else 0.0
        high = betaincinv(false_alarms + 1, episodes - false_alarms, 0.975) if false_alarms < episodes else 1.0
        caught = int((~false & ~silent).sum())
        return {
            "episodes": episodes,
            "false_alarms": false_alarms,
            "false_alarm_rate": false_alarms / episodes,
            "false_alarm_interval": (float(low), float(high)),
            "missed": int(missed.sum()),
            "delay": (total_delay - int(self._longest_delays[missed].sum())) / caught if caught else None,
            "cost": (problem.delay_cost * total_delay + problem.false_alarm_cost * false_alarms) / episodes,
        }


def verdict_of(comparison: Mapping[str, Mapping[str, Any]] | None) -> str:
    if comparison is None:
        needed = f"That takes a change, and at least {FEWEST_FALSE_ALARMS} false alarms of ours to match theirs to."
        return f"This log cannot show that the alarm is any better than CUSUM, Shiryaev's rule or a timer. {needed}"
    text = ""
    for name, found in comparison.items():
        saved, (low, high) = found["steps_saved"], found["interval"]
        verdict = "quicker than" if low > 0 else "slower than" if high < 0 else "no better than"
        text += (
            f"At equal false alarms, this alarm is {verdict} {RIVALS[name]}: "
            f"its mean wait differs by {-saved:+z.2f} steps (95% interval {-high:+z.2f} to {-low:+z.2f}).\n"
        )
    return f"{text}The wait is over all changes: a missed one counts to the end of its episode, and a false alarm as 0."


def _delay_at(false_alarms: float, quiet: Floats, delays: Floats) -> float:
    """A rival's total delay at a number of false alarms. By threshold, `quiet` counts the episodes without one.

    Each count gets the lowest threshold that has it, and between two counts the rival tosses a coin. Our own threshold
    could as a rule be lowered a little before the next false alarm came, so the rival is allowed half a one fewer.
    """
    counts, lowest = np.unique(quiet, return_index=True)
    return float(np.interp(quiet[-1] - (false_alarms - 0.5), counts, delays[lowest]))
