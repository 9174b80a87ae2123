"""Find the beliefs that a model reaches in past episodes. `model/_calibration.py` sets the threshold by them."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from anticq_gym._support._checks import warn
from anticq_gym.logs._events import problem_for_logs, words_of
from anticq_gym.logs._log import Log
from anticq_gym.logs._read import errors_of, read_and_warn
from anticq_gym.logs._reading._notes import Fault, LogWarning
from anticq_gym.logs._watching._tracker import Tracker, calibration_of
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import Detector

CalibratedDetector = Detector
"""Stored pickles name it."""
ROWS_AT_A_TIME = 2**16


def calibrate(problem: Problem | str, log: Any, false_alarm_rate: float = 0.05, **reading: Any) -> Detector:
    """Return a detector whose false alarms keep within a rate on episodes like those of a log.

    The rate holds whether or not the model is true; a better model only makes the alarm quicker. The detector's
    `calibration` says what was found. A problem from `fit` is calibrated on its own log already, so for that log
    `Detector(problem, false_alarm_rate)` is enough.

    Args:
        problem: The model that turns actions into a belief.
        log: Past episodes with the column `changed`, at least 1 / `false_alarm_rate` - 1 of them. It is anything
            that `read_log` takes, and `reading` is that function's keywords.
        false_alarm_rate: The chance of an alarm before the change, in one episode, that you can bear.
    """
    problem, skips = problem_for_logs(problem), reading.get("skip_bad_rows", False)
    name = os.fspath(log) if isinstance(log, str | os.PathLike) else "the log to calibrate on"
    log = read_and_warn(log, **reading, known_words=words_of(problem))
    with errors_of(name):
        if not (log._changed() >= 0).any():
            raise ValueError(
                "calibrating needs the column changed, filled in with 0 before the change and 1 from it on, and this "
                f"log has {', '.join(log.columns)}. If it goes by another name, give --changed-column or "
                "columns={'changed': ...}"
            )
        tracker, faults = _followed(problem, log, skips)
    if faults:
        warn(f"{name}: calibrating skipped {len(faults):,} of the rows. The first: {faults[0].text}", LogWarning)
    if vague := int((~tracker.timed).sum()):
        warn(
            f"{name}: in {vague:,} of the {len(tracker):,} episodes the very step of the change is not known. Those "
            "with no changed at all were left out. The others keep the rate, but may make the alarm later",
            LogWarning,
        )
    return Detector(problem.replace(calibration=calibration_of(problem, tracker.peaks)), false_alarm_rate)


def calibrated(problem: Problem, log: Log, stand_ins: Sequence[Problem]) -> Problem:
    """A problem that was fitted to a labelled log, with its calibration on that log.

    Args:
        stand_ins: Fits that each left some episodes out: of n fits, the i-th left out every n-th episode from the i-th.
            Each episode is followed by the fit that has not seen it. With none, `problem` follows all.
    """
    peaks = np.array([_followed(model, log, skips=True)[0].peaks for model in stand_ins or [problem]])
    episodes = np.arange(peaks.shape[1])
    return problem.replace(calibration=calibration_of(problem, peaks[episodes % len(peaks), episodes]))


def _followed(problem: Problem, log: Log, skips: bool) -> tuple[Tracker, list[Fault]]:
    tracker, faults = Tracker(problem), []
    for start in range(0, len(log), ROWS_AT_A_TIME):
        faults += tracker.take(log._take(slice(start, start + ROWS_AT_A_TIME)), skips)[1]
        if faults and not skips:
            raise ValueError(faults[0].text)
    return tracker, faults
