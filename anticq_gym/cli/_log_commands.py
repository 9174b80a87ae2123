"""`simulate`, `detect` and `fit`, and what they print."""

import shlex
import signal
import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._support import _checks
from anticq_gym._support._files import replace_file
from anticq_gym._support._text import printable
from anticq_gym.cli._output import print_json, print_table
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.logs import Detection, Fit, Log, detect, first_model, fit, simulate_log
from anticq_gym.logs._detect import Interrupted, refuse_to_overwrite
from anticq_gym.logs._events import refuse_streams, words_of
from anticq_gym.logs._log import ROLES
from anticq_gym.logs._read import Reader
from anticq_gym.logs._watching._alarms import handling
from anticq_gym.model._mixture import Mixture, widest
from anticq_gym.model._problem import Problem
from anticq_gym.tasks._table import as_problem

_WORD_FLAGS = {"action": "actions", "second_action": "second_actions", "changed": "changed_words"}
_PLAIN_OPTIONS = ("encoding", "sort_by", "reverse", "keep_order", "skip_bad_rows")


def run_simulate(arguments: Namespace) -> None:
    log = simulate_log(_problem(arguments), arguments.episodes, arguments.steps, arguments.seed)
    if arguments.out in (None, "-"):
        if arguments.json:
            return print_json({name: values.tolist() for name, values in log.to_dict().items()})
        sys.stdout.writelines(part.replace("\r\n", "\n") for part in log._text())
        return None
    log.to_csv(arguments.out)
    if arguments.json:
        return print_json({"file": arguments.out, "rows": len(log), "episodes": arguments.episodes})
    print(f"{len(log):,} rows in {arguments.episodes:,} episodes: {arguments.out}")


def run_detect(arguments: Namespace) -> None:
    inputs = {"the log": arguments.log, "the log to calibrate on": arguments.calibrate, "the problem": arguments.task}
    refuse_to_overwrite(inputs, {"--out": arguments.out, "--beliefs": arguments.beliefs})
    # The JSON can only come at the end, so beside it the alarms of a pipe go to standard error.
    stream, quiet = sys.stderr if arguments.json else sys.stdout, arguments.json and Path(arguments.log).is_file()
    problem, interrupted = _problem(arguments), False
    try:
        with handling([signal.SIGTERM], signal.default_int_handler):  # After `kill`, it writes its results too.
            result = detect(
                problem,
                _source(arguments),
                false_alarm_rate=arguments.false_alarm_rate,
                calibrate=arguments.calibrate,
                on_alarm=None if quiet else lambda entry: print(alarm_text(entry), file=stream, flush=True),
                out=arguments.out,
                draw=_listed(arguments.draw),
                beliefs=arguments.beliefs,
                **_reading(arguments),
            )
    except Interrupted as interruption:
        result, interrupted = interruption.detection, True
    _print_notes(result.notes)
    if arguments.json:
        print_json({**vars(result), "interrupted": interrupted})
    else:
        print_detection(result, widest(problem), arguments.false_alarm_rate)
    if interrupted:
        sys.stdout.flush()
        raise KeyboardInterrupt


def run_fit(arguments: Namespace) -> None:
    if arguments.log is None:
        arguments.task, arguments.log = None, arguments.task
        if arguments.log.lower().endswith(".toml") or not (arguments.log == "-" or Path(arguments.log).exists()):
            raise ValueError(f"there is no log {arguments.log}. Give `anticq fit LOG`, or `anticq fit TASK LOG`")
    refuse_to_overwrite({"the log": arguments.log}, {"--out": arguments.out})
    if arguments.task is None and arguments.problem is not None:
        raise ValueError("--problem is for families")
    given = None if arguments.task is None else as_problem(_problem(arguments))
    reader = Reader(_source(arguments), **_reading(arguments), known_words=words_of(given) if given else None)
    log = reader.whole()
    _print_notes(reader.notes.texts())
    problem = given or first_model(log).replace(**dict(arguments.param))
    free = arguments.free and [name for names in arguments.free for name in names.split(",") if name]
    fixed = set(dict(arguments.param)).intersection(problem._keywords({}))
    result = fit(problem, log, free, fixed=fixed, seed=arguments.seed, effort=arguments.effort)
    if arguments.json:
        print_json({**vars(result), "problem": result.problem._to_dict(), "rows": len(log), "file": arguments.out})
    else:
        print_fit(result, log, arguments.out)
    if arguments.out:
        replace_file(Path(arguments.out), [result.problem.to_toml().encode()])
        if not arguments.json:
            print("\nGive detect the same options for reading its log, if you gave any here.")
            print(f"next: anticq detect {shlex.quote(arguments.out)} new.csv --false-alarm-rate 0.05")


def _problem(arguments: Namespace) -> Problem | Mixture:
    name, setup = find_task(arguments.task, dict(arguments.param))
    refuse_streams(name, setup.streams)
    if isinstance(setup.task, Problem):
        if arguments.problem is not None:
            raise ValueError("--problem is for families")
        return setup.task
    if arguments.problem is None:
        if isinstance(setup.task, Mixture):
            return setup.task
        raise ValueError(f"{name} is a family: pick one of its test problems, as in --problem 1")
    problems = setup.task.kinds if isinstance(setup.task, Mixture) else setup.for_scoring().pool.problems
    return problems[_checks.integer("--problem", arguments.problem, 1, len(problems)) - 1]


def _source(arguments: Namespace) -> Any:
    return sys.stdin.buffer if arguments.log == "-" else arguments.log


def _listed(values: list[str] | None) -> list[str] | None:
    """A list may be given as separate words, or as one with commas."""
    return values[0].split(",") if values and len(values) == 1 else values


def _reading(arguments: Namespace) -> dict[str, Any]:
    """The keywords of `read_log`."""
    return {
        "columns": {role: name for role in ROLES if (name := getattr(arguments, f"{role}_column")) is not None},
        "words": {role: words for role, flag in _WORD_FLAGS.items() if (words := _listed(getattr(arguments, flag)))},
        "header": _listed(arguments.header),
        **{name: getattr(arguments, name) for name in _PLAIN_OPTIONS},
    }


def _print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"anticq: note on the log: {note}", file=sys.stderr)


def alarm_text(entry: Mapping[str, Any]) -> str:
    name = "" if entry["episode"] is None else f"episode {entry['episode']}: "
    if not entry["alarm"]:
        return printable(f"{name}alarm at step 0: at these costs no action is worth waiting for")
    details = [f"{key} {value!s:.200}" for key, value in entry["columns"].items() if value != ""]
    place = ", ".join([f"row {entry['row']}", *details])
    kind = "; likeliest kind {kind} ({kind_name}), chance {kind_chance:.2f}".format(**entry) if "kind" in entry else ""
    return printable(
        f"{name}alarm at step {entry['alarm']} ({place}), belief {entry['belief']:.3f}; "
        f"the change most likely came at step {entry['change_step']}{kind}"
    )


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def print_detection(result: Detection, problem: Problem, rate: float | None) -> None:
    """What follows the alarms. `rate` is the false-alarm rate that was asked for, if one was."""
    alarms = sum(entry["alarm"] is not None for entry in result.episodes)
    rows = _counted(sum(entry["rows"] for entry in result.episodes), "row")
    if len(result.episodes) > 1:
        print(f"\n{_counted(alarms, 'alarm')} in {len(result.episodes):,} episodes, {rows}")
    elif not alarms:
        print(f"no alarm in {rows}" + "".join(f"; the belief ends at {each['belief']:.3f}" for each in result.episodes))
    if result.skipped_rows:
        print(f"{_counted(result.skipped_rows, 'bad row')} skipped")
    if past := result.calibration:
        print(
            f"The alarm comes above the belief {past['threshold']:.6g}, as calibrated on {past['episodes']:,} past "
            f"episodes.\nOn episodes like those, expect false alarms in at most {100 * past['false_alarm_rate']:g}%; "
            f"with bad luck in the past log, up to {past['rate_bound']:.1%}."
        )
    elif rate is not None:
        print(
            f"The rate of {100 * rate:g}% is not calibrated, and holds only if the model is true. To calibrate it, fit "
            "a past log that has the column changed, or give one with --calibrate."
        )
    else:
        print(
            f"The alarm is optimal if the model is true, and a false alarm costs {problem.false_alarm_cost:g} "
            f"where a step of delay costs {problem.delay_cost:g}."
        )
        if problem.calibration:
            print("For a calibrated alarm, give --false-alarm-rate.")
    if result.methods:
        _print_methods(result, result.methods)


def _print_methods(result: Detection, methods: Mapping[str, Mapping[str, Any]]) -> None:
    by_costs = result.rivals_set_by == "costs"
    rows = [
        {
            **scores,
            "method": "anticq" if name == "optimal" and not by_costs else name,
            "95%_interval": "{:.1%} to {:.1%}".format(*scores["false_alarm_interval"]),
        }
        for name, scores in methods.items()
    ]
    formats = {"method": "", "episodes": ",d", "false_alarms": ",d", "false_alarm_rate": ".1%", "95%_interval": "s"}
    print()
    print_table(rows, formats | {"missed": ",d", "delay": ".2f"} | ({"cost": ".3f"} if by_costs else {}))
    if by_costs:
        print("\nAll four are tuned to those costs under the model, and not to one rate.")
    else:
        print("\nThe other three were set on this log, to as many false alarms as ours or just fewer.")
    print("The delay is the mean over the true alarms alone, so it leaves out the changes that were missed.")
    print(f"\n{result.verdict}")


def print_fit(result: Fit, log: Log, file: str | None) -> None:
    rows = [
        {
            "parameter": name + "".join(f"[{each}]" for each in place),
            "value": np.array(value)[place],
            "95%_from": np.array(result.intervals[name][0])[place],
            "to": np.array(result.intervals[name][1])[place],
            "_": "not pinned down" * (name in result.unpinned),
        }
        for name, value in result.values.items()
        for place in np.ndindex(np.shape(value))
    ]
    print_table(rows, {"parameter": "", "value": ".5g", "95%_from": ".5g", "to": ".5g", "_": ""})
    print()
    for note in result.notes[len(log.notes) :]:
        print(f"model           {note}")
    if result.fixed:
        values = (f"{name} {np.round(value, 6).tolist()}" for name, value in result.fixed.items())
        print(f"held fixed      {', '.join(values)}")
    print(f"log-likelihood  {result.log_likelihood:,.2f}, or {result.log_likelihood / len(log):.4f} a row")
    if held := result.held_out:
        print(
            f"held out        {held['model']:.4f} a row, against {held['independent']:.4f} ± {held['error']:.4f} "
            "for independent actions"
        )
    if past := result.problem.calibration:
        episodes = _counted(count := len(past.highest_before), "episode")
        print(f"calibration     on {episodes}, enough for false-alarm rates down to 1 in {count + 1:,}")
    else:
        print("calibration     none, as the log has no changed; a false-alarm rate holds only if the model is true")
    print(f"problem file    {file or 'not written; give --out fitted.toml'}")
