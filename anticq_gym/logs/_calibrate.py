"""Find the beliefs that a model reaches in past episodes. `model/_calibration.py` sets the threshold by them."""

from collections.abc import Sequence
from typing import Any

from anticq_gym.logs._events import model_for_logs, words_of
from anticq_gym.logs._log import Log
from anticq_gym.logs._read import Reader
from anticq_gym.logs._watching._tracker import Tracker, calibration_of, labelled
from anticq_gym.model._problem import Problem
from anticq_gym.solvers import Detector
from anticq_gym.tasks._table import as_problem

CalibratedDetector = Detector
"""Stored pickles name it."""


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
    problem = as_problem(model_for_logs(problem))
    reader = Reader(log, **reading, known_words=words_of(problem), name="the log to calibrate on")
    histories = _histories(problem, reader)
    reader.notes.finish(warn_of_notes=True)
    if not len(labelled(histories)):
        raise ValueError(
            f"{reader.notes.name}: calibrating needs the column changed, filled in with 0 before the change and 1 from "
            "it on. If it goes by another name, give --changed-column or columns={'changed': ...}"
        )
    if vague := int((~histories["timed"]).sum()):
        reader.notes.warn(
            f"in {vague:,} of the {len(histories):,} episodes the very step of the change is not known. Those with no "
            "changed at all were left out. The others keep the rate, but may make the alarm later"
        )
    return Detector(problem.replace(calibration=calibration_of(problem, histories)), false_alarm_rate)


def calibrated(problem: Problem, log: Log, stand_ins: Sequence[Problem]) -> Problem:
    """A problem that was fitted to a labelled log, with its calibration on that log.

    Args:
        stand_ins: Fits that each left some episodes out: of n fits, the i-th left out every n-th episode from the i-th.
            Each episode is followed by the fit that has not seen it. With none, `problem` follows all.
    """
    histories, *others = (_histories(model, Reader(log, skip_bad_rows=True)) for model in stand_ins or [problem])
    for fold, own in enumerate(others, 1):
        histories[fold :: len(stand_ins)] = own[fold :: len(stand_ins)]
    return problem.replace(calibration=calibration_of(problem, histories))


def _histories(problem: Problem, reader: Reader) -> Any:
    tracker = Tracker(problem, reader.notes)
    for part in reader:
        tracker.take(part)
    return tracker.histories
