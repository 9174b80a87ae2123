"""The commands that work on logs: simulate, detect and fit."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym._lookup import find_task
from anticq_gym._support import _checks
from anticq_gym._support._files import replace_file
from anticq_gym.cli._output import print_json, print_table, printable
from anticq_gym.logs import detect, fit, read_log, simulate_log
from anticq_gym.logs._log import ROLES
from anticq_gym.model._problem import Problem


def _problem(arguments: Namespace) -> Problem:
    name, setup = find_task(arguments.task, dict(arguments.param))
    if (arguments.problem is None) == bool(setup.family):
        raise ValueError(
            f"{name} is a family: pick one of its test problems, as in --problem 1"
            if setup.family
            else "--problem is for families"
        )
    problems = setup.for_scoring().pool.problems
    return problems[
        _checks.integer("--problem", 1 if arguments.problem is None else arguments.problem, 1, len(problems)) - 1
    ]


def _source(arguments: Namespace) -> tuple[Any, dict[str, Any]]:
    """The log, and how to read it."""
    if (
        arguments.out
        and Path(arguments.out).exists()
        and Path(arguments.log).exists()
        and Path(arguments.out).samefile(arguments.log)
    ):
        raise ValueError("--out is the log itself, which would be lost; choose another name")
    columns = {role: name for role in ROLES if (name := getattr(arguments, f"{role}_column")) is not None}
    listed = {
        "action": arguments.actions,
        "second_action": arguments.second_actions,
        "changed": arguments.changed_words,
    }
    words = {role: own[0].split(",") if len(own) == 1 else own for role, own in listed.items() if own}
    source = sys.stdin.buffer if arguments.log == "-" else arguments.log
    return source, {"columns": columns, "words": words, "encoding": arguments.encoding}


def _print_notes(notes: list[str]) -> None:
    for note in notes:
        print(f"anticq: note on the log: {note}", file=sys.stderr)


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


def _alarm_text(entry: dict[str, Any]) -> str:
    name = "" if entry["episode"] is None else f"episode {entry['episode']}: "
    place = ", ".join(
        [f"row {entry['row']}", *(f"{key} {value}" for key, value in entry["columns"].items() if value != "")]
    )
    if not entry["alarm"]:
        return printable(f"{name}alarm at step 0: at these costs no action is worth waiting for")
    return printable(
        f"{name}alarm at step {entry['alarm']} ({place}), belief {entry['belief']:.3f}; "
        f"the change most likely came at step {entry['change_step']}"
    )


def run_detect(arguments: Namespace) -> None:
    source, reading = _source(arguments)
    live = sys.stderr if arguments.json else sys.stdout  # The JSON can only come at the end.
    result = detect(
        _problem(arguments),
        source,
        false_alarm_rate=arguments.false_alarm_rate,
        on_alarm=None
        if arguments.json and Path(arguments.log).is_file()
        else lambda entry: print(_alarm_text(entry), file=live, flush=True),
        out=arguments.out,
        **reading,
    )
    _print_notes(result.notes)
    if arguments.json:
        return print_json(vars(result))
    quiet = [entry for entry in result.episodes if entry["alarm"] is None]
    rows = sum(entry["rows"] for entry in result.episodes)
    if len(result.episodes) > 1:
        print(f"\n{len(result.episodes) - len(quiet):,} alarms in {len(result.episodes):,} episodes, {rows:,} rows")
    elif quiet:
        print(f"no alarm in {rows:,} rows; the belief ends at {quiet[0]['belief']:.3f}")
    if result.methods:
        formats = {"method": "", "episodes": ",d", "false_alarms": ",d", "false_alarm_rate": ".1%", "missed": ",d"}
        print()
        print_table(
            [{"method": name, **row} for name, row in result.methods.items()],
            {**formats, "delay": ".2f", "cost": ".3f"},
        )
    if arguments.out:
        print(f"picture: {arguments.out}")


def run_fit(arguments: Namespace) -> None:
    (source, reading), problem = _source(arguments), _problem(arguments)
    log, free = read_log(source, **reading), [name for names in arguments.free for name in names.split(",") if name]
    _print_notes(log.notes)
    result = fit(problem, log, free, seed=arguments.seed, effort=arguments.effort)
    if arguments.json:
        print_json({**vars(result), "problem": result.problem._to_dict(), "rows": len(log), "file": arguments.out})
    else:
        rows = [
            {
                "parameter": name + "".join(f"[{each}]" for each in place),
                **{
                    key: np.array(numbers)[place]
                    for key, numbers in zip(("value", "95%_from", "to"), (value, *result.intervals[name]), strict=True)
                },
                "_": "not pinned down" * (name in result.unpinned),
            }
            for name, value in result.values.items()
            for place in np.ndindex(np.shape(value))
        ]
        print_table(rows, {"parameter": "", "value": ".4g", "95%_from": ".4g", "to": ".4g", "_": ""})
        print(f"\nlog-likelihood  {result.log_likelihood:,.2f}, or {result.log_likelihood / len(log):.4f} a row")
        if held := result.held_out:
            print(
                f"held out        {held['model']:.4f} a row, against {held['independent']:.4f} for independent actions"
            )
        print(f"problem file    {arguments.out or 'not written; give --out fitted.toml'}")
    if arguments.out:
        replace_file(Path(arguments.out), [result.problem.to_toml().encode()])
