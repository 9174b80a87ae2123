"""The commands that work on logs: simulate, detect and fit."""

import contextlib
import shlex
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._files import replace_file
from anticq_gym.cli._log_output import alarm_text, print_detection, print_fit, print_notes
from anticq_gym.cli._output import print_json
from anticq_gym.envs._finding._find_task import find_task
from anticq_gym.logs import detect, first_model, fit, simulate_log
from anticq_gym.logs._detect import DEFAULT_CALIBRATED_RATE, Interrupted, refuse_to_overwrite
from anticq_gym.logs._events import refuse_streams, words_of
from anticq_gym.logs._log import ROLES
from anticq_gym.logs._read import Reader
from anticq_gym.model._calibration import episodes_needed
from anticq_gym.model._problem import Problem

_WORD_FLAGS = {"action": "actions", "second_action": "second_actions", "changed": "changed_words"}
_READING_FLAGS = [*(f"{role}_column" for role in ROLES), *_WORD_FLAGS.values()]
_READING_FLAGS += ["encoding", "sort_by", "reverse", "keep_order", "skip_bad_rows"]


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
        with _ending_like_ctrl_c():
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
    print_notes(note for note in result.notes if note not in result.warnings)
    if arguments.json:
        print_json({**vars(result), "interrupted": interrupted})
    else:
        print_detection(result, problem, arguments.false_alarm_rate)
        for what, path in (("picture", arguments.out), ("beliefs", arguments.beliefs)):
            if path and Path(path).exists():
                print(f"{what}: {path}")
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
    given = None if arguments.task is None else _problem(arguments)
    reader = Reader(_source(arguments), **_reading(arguments), known_words=words_of(given) if given else None)
    log = reader.whole()
    print_notes([note for note in log.notes if note not in reader.notes.warnings.values()])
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
            print(f"\nnext: {_next_command(arguments, result.problem)}")


def _problem(arguments: Namespace) -> Problem:
    name, setup = find_task(arguments.task, dict(arguments.param))
    refuse_streams(name, setup.streams)
    if isinstance(setup.task, Problem):
        if arguments.problem is not None:
            raise ValueError("--problem is for families")
        return setup.task
    if arguments.problem is None:
        raise ValueError(f"{name} is a family: pick one of its test problems, as in --problem 1")
    problems = setup.for_scoring().pool.problems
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
        "encoding": arguments.encoding,
        "header": _listed(arguments.header),
        "sort_by": arguments.sort_by,
        "reverse": arguments.reverse,
        "keep_order": arguments.keep_order,
        "skip_bad_rows": arguments.skip_bad_rows,
    }


def _next_command(arguments: Namespace, fitted: Problem) -> str:
    """Of how to read a log, a problem file knows only its words for the actions. So the command repeats the options."""
    words = ["anticq", "detect", arguments.out, "new.csv", "--false-alarm-rate", f"{DEFAULT_CALIBRATED_RATE}"]
    if fitted.calibration and len(fitted.calibration.highest_before) < episodes_needed(DEFAULT_CALIBRATED_RATE):
        words += ["--param", "calibration=false"]
    for name in _READING_FLAGS:
        if value := getattr(arguments, name):
            words += [
                f"--{name.replace('_', '-')}",
                *([] if value is True else [value] if isinstance(value, str) else value),
            ]
    return shlex.join(words)


@contextlib.contextmanager
def _ending_like_ctrl_c() -> Iterator[None]:
    """A monitor that `kill` or a service manager ends should write its results too."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
