"""Run a detector over a log as it streams in. `_watching` has the parts."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from anticq_gym.logs import _calibrate
from anticq_gym.logs._events import model_for_logs, words_of
from anticq_gym.logs._read import Reader
from anticq_gym.logs._watching._alarms import Alarms, BeliefsFile, OnAlarm, uninterrupted
from anticq_gym.logs._watching._contradictions import Contradictions
from anticq_gym.logs._watching._scores import Rival, Scores, rivals_of, verdict_of
from anticq_gym.logs._watching._tracker import MixtureTracker, Tracker, calibration_of
from anticq_gym.model._mixture import Mixture, widest
from anticq_gym.model._problem import Problem
from anticq_gym.solvers._detector import Detector, MixtureDetector
from anticq_gym.tasks._table import as_problem

FilePath = str | os.PathLike[str]
DEFAULT_CALIBRATED_RATE = 0.05
MOST_UNCHANGED = 0.2
"""If a larger share of the past episodes ended before their change, they do not speak for longer episodes."""


@dataclass(frozen=True)
class Detection:
    """What the detector made of a log.

    Attributes:
        episodes: For each, its name (`episode`), its `rows`, and the step of its `alarm` or None. At the alarm, or else
            at the end: the `belief` and the likeliest first step after the change, `change_step`. For an alarm, its
            `row` in the log and that row's other `columns`. Where it is known, the step at which it `changed`.
            For a mixture, the index of the likeliest `kind`, its `kind_name` and its `kind_chance`.
        methods: Where the log has `changed`, the scores of our detector (`optimal`), `cusum`, `shiryaev` and `timer`:
            on how many `episodes`; the `false_alarms`, their `false_alarm_rate` and its 95% `false_alarm_interval`;
            the changes `missed`; the mean `delay` of the true alarms; and the mean `cost`, in which a missed change
            counts as delay to the episode's end.
        notes: What had to be assumed to read the log, and which of its lines are not rows.
        warnings: What was warned of while this log was read and watched, such as bad rows that were skipped.
        rivals_set_by: How the thresholds of the three rivals in `methods` were set: to "match" our false alarms on
            this log, or for the problem's "costs".
        comparison: For each rival, the mean `steps_saved` by our alarm when the rival has as many false alarms on this
            log, and a 95% `interval` of that. The mean is over all changes: a missed one counts as delay to the
            episode's end, and a false alarm as none. None if we had fewer than five false alarms.
        verdict: The comparison in words.
        calibration: The detector's. With None, a false-alarm rate holds only if the model is true.
        skipped_rows: How many bad rows `skip_bad_rows` passed over.
    """

    episodes: list[dict[str, Any]]
    methods: dict[str, dict[str, Any]] | None
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    rivals_set_by: str | None = None
    comparison: dict[str, dict[str, Any]] | None = None
    verdict: str | None = None
    calibration: dict[str, Any] | None = None
    skipped_rows: int = 0


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped `detect`. Its files are written, and `detection` is the result for the rows so far."""

    def __init__(self, detection: Detection) -> None:
        self.detection = detection


def detect(
    problem: Problem | Mixture | Detector | str,
    log: Any,
    *,
    false_alarm_rate: float | None = None,
    calibrate: Any = None,
    on_alarm: OnAlarm | None = None,
    out: FilePath | None = None,
    draw: Sequence[Any] | None = None,
    beliefs: FilePath | None = None,
    **reading: Any,
) -> Detection:
    """Raise at most one alarm in each episode of a log, and warn if the log contradicts the model.

    After Ctrl-C the files are still written, and the `KeyboardInterrupt` has the result so far as its `detection`.

    Args:
        problem: What `Detector` takes; or a `Detector`, such as `calibrate` returns, which is left untouched.
        log: Anything that `read_log` takes, and `reading` is that function's keywords.
        false_alarm_rate: The chance of an alarm before the change, in one episode, that you can bear. It is
            calibrated if the problem was fitted to a labelled log, and otherwise holds only if the model is true.
            With no rate, the problem's costs set the alarm.
        calibrate: Another past log to set the threshold on, as `calibrate` does. It is read with the same keywords,
            but for `header`. The rate is then 0.05 by default.
        on_alarm: Called with an episode's entry as soon as the row of its alarm has been read.
        out: A picture to draw, such as "alarm.png".
        draw: The names of the episodes in that picture; by default, the first four.
        beliefs: A CSV file to write the log to again, with each row's step, belief and alarm.
    """
    refuse_to_overwrite({"the log": log, "the log to calibrate on": calibrate}, {"out": out, "beliefs": beliefs})
    model = model_for_logs(problem.problem if isinstance(problem, Detector) else problem)
    reader, picture = Reader(log, **reading, known_words=words_of(widest(model))), None
    if out is not None:
        from anticq_gym.logs._watching._picture import Picture  # Matplotlib is slow to import.

        picture = Picture(out, draw)
    elif draw is not None:
        raise ValueError("the episodes to draw need a picture to be drawn in; give --out alarm.png or out=")
    if calibrate is not None or widest(model).calibration:
        # One set of options serves two logs, and only the past one must have these.
        reader.optional_roles = "episode", "changed"
    if isinstance(problem, Detector):
        if false_alarm_rate is not None or calibrate is not None:
            raise ValueError("give false_alarm_rate to the Detector when you make it, or to calibrate")
        detector = problem
    elif calibrate is None:
        detector = Detector(model, false_alarm_rate)
    else:
        rate = DEFAULT_CALIBRATED_RATE if false_alarm_rate is None else false_alarm_rate
        detector = _calibrate.calibrate(as_problem(model), calibrate, rate, **reading | {"header": None})
    watch = _Watch(detector, reader, on_alarm, picture)
    try:
        watch.run(None if beliefs is None else BeliefsFile(beliefs))
    except KeyboardInterrupt:
        raise Interrupted(watch.finish()) from None
    return watch.finish()


def refuse_to_overwrite(inputs: dict[str, Any], outputs: dict[str, Any]) -> None:
    """Each maps what a file is to its path. Whatever is no path is passed over."""
    seen = {what: Path(path) for what, path in inputs.items() if isinstance(path, str | os.PathLike)}
    for what, path in ((what, Path(path)) for what, path in outputs.items() if path is not None):
        for other, earlier in seen.items():
            if path.resolve() == earlier.resolve() or (path.is_file() and earlier.is_file() and path.samefile(earlier)):
                raise ValueError(f"{what} is {other} itself, which would be lost; choose another name than {path}")
        seen[what] = path


class _Watch:
    """One run of a detector over one log."""

    def __init__(self, detector: Detector, reader: Reader, on_alarm: OnAlarm | None, picture: Any) -> None:
        self._detector, self._reader, self._notes, self._picture = detector, reader, reader.notes, picture
        self._tracker: Tracker
        if isinstance(detector, MixtureDetector):
            self._tracker, self._contradictions = MixtureTracker(detector._banks, self._notes), None
        else:
            self._tracker = Tracker(detector.problem, self._notes)
            self._contradictions = Contradictions(detector.problem)
        self._alarms = Alarms(detector, self._tracker, on_alarm)
        self._by_costs = detector.false_alarm_rate is None and detector.threshold is None
        self._rivals: dict[str, list[Rival]] = {}

    def run(self, beliefs: BeliefsFile | None) -> None:
        watchers = [each.take for each in (self._alarms, self._contradictions, self._picture, beliefs) if each]
        try:
            for log in self._reader:
                if "changed" in log._roles and not self._rivals:
                    self._rivals = rivals_of(self._detector.problem, self._by_costs)
                    watchers += [rival.take for designs in self._rivals.values() for rival in designs]
                with uninterrupted():
                    self._tracker.take(log, watchers)
                    if self._notes.live:
                        self._check_model()
        finally:
            if beliefs:
                beliefs.close()

    def finish(self) -> Detection:
        detector, notes, histories = self._detector, self._notes, self._tracker.histories
        problem, entries = widest(detector.problem), self._alarms.entries(has_changed=bool(self._rivals))
        if self._rivals and (untimed := int((~histories["timed"]).sum())):
            notes.add(f"{untimed:,} of {len(entries):,} episodes are not scored: the step of their change is not known")
        methods, fields = None, dict[str, Any]()
        if histories["timed"].any():
            scores, set_by = Scores(problem, histories, self._rivals), "costs" if self._by_costs else "match"
            methods, comparison = scores.methods(), scores.comparison()
            fields = {"rivals_set_by": set_by, "comparison": comparison, "verdict": verdict_of(comparison)}
            if detector.calibration and calibration_of(problem, histories) == problem.calibration:
                notes.add("the threshold was set on this same log, so its false alarms prove nothing; try another")
            self._check_rate(methods["optimal"])
        self._check_model()
        if self._picture:
            self._picture.save(detector, entries, histories, notes)
        notes.finish()
        fields |= {"calibration": detector.calibration, "skipped_rows": notes.skipped_rows}
        return Detection(entries, methods, notes.texts(), list(notes.warnings.values()), **fields)

    def _check_model(self) -> None:
        past = self._detector.calibration or {}
        if self._contradictions and (text := self._contradictions.worst()):
            advice = (
                "The calibrated rate does not rest on the model, and holds if these episodes are like the past ones"
                if past
                else "The alarms may be early or late. Fit the model to past episodes with changed, and ask for a rate"
            )
            self._notes.add_warning("model", f"the log contradicts the model: {text}. {advice}")
        were_cut_short = past and past["unchanged_episodes"] > MOST_UNCHANGED * past["episodes"]
        if were_cut_short and (longest := self._tracker.histories["rows"].max(initial=0)) > 2 * past["most_rows"]:
            self._notes.add_warning(
                "length",
                f"an episode here has {longest:,} rows, but the past ones had at most {past['most_rows']:,}, and "
                f"{past['unchanged_episodes']:,} of those {past['episodes']:,} ended before their change. A longer "
                "wait has more room for a false alarm, so the calibrated rate may not hold for it",
            )

    def _check_rate(self, ours: dict[str, Any]) -> None:
        asked, (low, high) = self._detector.false_alarm_rate, ours["false_alarm_interval"]
        if asked is not None and low > asked:
            cause = (
                "These episodes may be unlike the past ones, or those were too few to set the threshold closely"
                if self._detector.calibration
                else "That holds only if the model is true. Fit a past log that has changed, or calibrate on one"
            )
            self._notes.add_warning(
                "false alarms",
                f"the false-alarm rate is {ours['false_alarm_rate']:.1%} (95% interval {low:.1%} to {high:.1%}), "
                f"well above the {100 * asked:g}% that was asked for. {cause}",
            )
