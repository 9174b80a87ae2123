"""Set the alarm's threshold on past episodes, so that its false-alarm rate holds however wrong the model is.

An episode has a false alarm just when its highest belief before the change is above the threshold. If a new episode is
like the n past ones, its highest belief is as likely to take any rank among the n + 1 as any other. So it is above the
k-th smallest of the past ones with a chance of at most 1 - k / (n + 1). This is split conformal prediction.
"""

import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betaincinv

from anticq_gym._support import _checks
from anticq_gym._support._checks import Floats
from anticq_gym.baselines._likelihoods import Evidence
from anticq_gym.logs._events import problem_for_logs, words_of
from anticq_gym.logs._log import Log
from anticq_gym.logs._read import errors_of, read_and_warn
from anticq_gym.logs._warnings import warn
from anticq_gym.logs._watching._designs import designs_from_log
from anticq_gym.logs._watching._rivals import RIVALS, Rival, Statistic, Summed, lowest_threshold, statistics_of
from anticq_gym.logs._watching._tracker import NEVER, Part, Tracker
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import Detector

FORMAT = 2
"""Of what a pickle holds beyond a plain detector's state. Format 1 had no timer, and no choice among designs."""
JUDGED_RANGE = 3
"""A rival's designs are judged from no false alarms up to this many times the wanted number."""


class CalibratedDetector(Detector):
    """A `Detector` with a threshold from past episodes.

    Attributes:
        calibration: The `false_alarm_rate` that was asked for; on how many `episodes`, and the `threshold`. The rate
            holds on average over past logs, and for this very threshold it is under `rate_bound` with 95% confidence.
            `rivals` has the thresholds of CUSUM, Shiryaev's rule and a timer, set in the same way.
            `unchanged_episodes` ended before their change, and the longest of all had `most_rows`.
    """

    def __init__(self, problem: Problem, calibration: dict[str, Any], designs: dict[str, Evidence]) -> None:
        super().__init__(problem, threshold=calibration["threshold"])
        self.false_alarm_rate, self.calibration, self._designs = calibration["false_alarm_rate"], calibration, designs

    def __getstate__(self) -> dict[str, Any]:
        designs = {name: (each.problem.signal_shift, each.by_event.tolist()) for name, each in self._designs.items()}
        own = {"format": FORMAT, "summary": self.calibration, "designs": designs}
        return super().__getstate__() | {"calibration": own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (own := state["calibration"])["format"] > FORMAT:
            raise ValueError(f"this calibration was saved in format {own['format']}; upgrade anticq-gym to read it")
        super().__setstate__(state)
        self.calibration = own["summary"]
        # Format 1 has no designs. `detect` then sets the rivals on the log that it scores.
        self._designs = {
            name: Evidence(self.problem.replace(signal_shift=shift), np.array(by_event))
            for name, (shift, by_event) in own.get("designs", {}).items()
        }


def calibrate(problem: Problem | str, log: Any, false_alarm_rate: float = 0.05, **reading: Any) -> Detector:
    """Return a detector whose false alarms keep within a rate on episodes like those of a log.

    The rate holds whether or not the model is true; a better model only makes the alarm quicker. The detector's
    `calibration` says what was found.

    Args:
        problem: The model that turns actions into a belief, such as `fit` gives.
        log: Past episodes with the column `changed`, at least 1 / `false_alarm_rate` - 1 of them. It is anything
            that `read_log` takes, and `reading` is that function's keywords.
        false_alarm_rate: The chance of an alarm before the change, in one episode, that you can bear.
    """
    problem = problem_for_logs(problem)
    rate = _checks.number("false_alarm_rate", false_alarm_rate, 0, 1, above=True)
    name = os.fspath(log) if isinstance(log, str | os.PathLike) else "the log to calibrate on"
    log = read_and_warn(log, **reading, known_words=words_of(problem))
    with errors_of(name):
        tracker, part = _followed(problem, log, reading.get("skip_bad_rows", False))
        labelled = tracker.labelled
        count = int(labelled.sum())
        false_alarms = count - _rank(count, len(tracker), rate)
    past = _Past(tracker, part, false_alarms)
    threshold = past.threshold(float(problem.initial_belief), part.rows["belief"])
    designs, chosen, rivals = designs_from_log(problem, part, tracker), {}, {}
    for rival in RIVALS:
        statistic, rivals[rival] = past.quickest(statistics_of(rival, designs))
        if isinstance(statistic, Summed):
            chosen[rival] = statistic.evidence
    for doubt in _doubts(tracker, part, threshold):
        warn(f"{name}: {doubt}")
    calibration = {
        "false_alarm_rate": rate,
        "episodes": count,
        "threshold": threshold,
        "rate_bound": float(betaincinv(false_alarms + 1, count - false_alarms, 0.95)),
        "rivals": rivals,
        "unchanged_episodes": int((labelled & (tracker.changes == NEVER)).sum()),
        "most_rows": int(tracker.tracks["steps"][labelled].max()),
    }
    return CalibratedDetector(problem, calibration, chosen)


class _Past(NamedTuple):
    """The past episodes, and how many of them may have a false alarm."""

    tracker: Tracker
    part: Part
    false_alarms: int

    def threshold(self, start: float, values: Floats) -> float:
        """For a statistic with these values at the start of an episode and after each row.

        Every row that may lie before the change counts as before it, which errs on the safe side.
        """
        highest, before = np.full(len(self.tracker), start), ~self.part.rows["changed"]
        np.maximum.at(highest, self.part.episodes[before], values[before])
        return float(lowest_threshold(highest[self.tracker.labelled], self.false_alarms))

    def quickest(self, statistics: Sequence[Statistic]) -> tuple[Statistic, float]:
        """The statistic that waits least after the changes, and its threshold.

        Each is judged over a range of false alarms. At the wanted number alone, the winner would tend to be one whose
        threshold came out low by luck, and its false-alarm rate on new episodes would be too high.
        """
        labelled, found = self.tracker.labelled, []
        counts = np.arange(min(JUDGED_RANGE * (self.false_alarms + 1), labelled.sum()))
        for statistic in statistics:
            rival = Rival(statistic)
            values = rival.take(self.part, len(labelled))
            places = lowest_threshold(rival.states["level_before_change"][labelled], counts)
            waiting = rival.waiting.sum(axis=0).cumsum()[places].sum()
            found.append((waiting, statistic, self.threshold(statistic.start, values)))
        return min(found, key=lambda each: each[0])[1:]


def _followed(problem: Problem, log: Log, skip_bad_rows: bool) -> tuple[Tracker, Part]:
    if "changed" not in log._roles:
        raise ValueError(
            "calibrating needs the column changed, which is 0 before the change and 1 from it on, and this log has "
            f"{', '.join(log.columns)}. If it goes by another name, give --changed-column or columns={{'changed': ...}}"
        )
    tracker = Tracker(problem)
    part, faults = tracker.take(log, skip_bad_rows)
    if faults and not skip_bad_rows:
        raise ValueError(faults[0].text)
    if faults:
        warn(f"calibrating skipped {len(faults):,} of the rows. The first: {faults[0].text}")
    return tracker, part


def _rank(count: int, episodes: int, rate: float) -> int:
    """Which of `count` highest beliefs, from the smallest, is the threshold."""

    def rounded_up(value: float) -> int:
        return math.ceil(value - 1e-9)  # A float's rounding must not ask for one more.

    if count < (needed := max(rounded_up(1 / rate - 1), 1)):
        some = f" of its {episodes:,}" * (count < episodes)
        lowest = f", or ask for a rate of {math.ceil(1000 / (count + 1)) / 1000:g} or more" * (count > 0)
        column = ". If its rows belong to several episodes, name their column with --episode-column" * (episodes == 1)
        raise ValueError(
            f"a false-alarm rate of {rate:g} needs at least {needed:,} past episodes in which changed is filled in, "
            f"and this log has {count:,}{some}. Gather {needed - count:,} more{lowest}{column}"
        )
    return max(rounded_up((count + 1) * (1 - rate)), 1)


def _doubts(tracker: Tracker, part: Part, threshold: float) -> list[str]:
    doubts, labelled = [], tracker.labelled
    if unlabelled := int((~labelled).sum()):
        doubts.append(f"{unlabelled:,} of the {len(tracker):,} episodes say nothing of their change, and were left out")
    if vague := int((labelled & ~tracker.timed).sum()):
        doubts.append(
            f"in {vague:,} of the episodes the very step of the change is not known. Their rows count as before the "
            "change until it is known to have come, so the rate holds, but the alarm may be later than it need be"
        )
    changes = int((tracker.changes < NEVER).sum())
    caught = len(np.unique(part.episodes[part.rows["changed"] & (part.rows["belief"] > threshold)]))
    if threshold == 1:
        doubts.append(
            "the model is certain of the change before it comes in so many episodes that the alarm can never be "
            "raised at this rate. Fit the model to this log, or ask for a higher rate"
        )
    elif 2 * caught < changes:
        doubts.append(
            f"at this rate the alarm would have caught only {caught:,} of the {changes:,} changes before their "
            "episodes ended. The actions say little of the change, or the model fits badly; a higher rate catches more"
        )
    return doubts
