"""What `anticq detect` and `anticq fit` print."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from anticq_gym._support._text import printable
from anticq_gym.cli._output import print_table
from anticq_gym.logs import Detection, Fit, Log
from anticq_gym.model._problem import Problem

_HOW_RIVALS_WERE_SET = {
    "match": "The other three were set on this log, to as many false alarms as ours or just fewer.",
    "costs": "All four are tuned to those costs under the model, and not to one rate.",
}


def print_notes(notes: Iterable[str], kind: str = "note on the log") -> None:
    for note in notes:
        print(f"anticq: {kind}: {note}", file=sys.stderr)


def alarm_text(entry: Mapping[str, Any]) -> str:
    name = "" if entry["episode"] is None else f"episode {entry['episode']}: "
    if not entry["alarm"]:
        return printable(f"{name}alarm at step 0: at these costs no action is worth waiting for")
    details = [f"{key} {_clipped(str(value))}" for key, value in entry["columns"].items() if value != ""]
    place = ", ".join([f"row {entry['row']}", *details])
    return printable(
        f"{name}alarm at step {entry['alarm']} ({place}), belief {entry['belief']:.3f}; "
        f"the change most likely came at step {entry['change_step']}"
    )


def _clipped(text: str, most: int = 200) -> str:
    return text if len(text) <= most else f"{text[:most]}…"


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
            + "\nFor a calibrated alarm, give --false-alarm-rate."
            * bool(problem.calibration)
        )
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
    print(f"\n{_HOW_RIVALS_WERE_SET[result.rivals_set_by or 'costs']}")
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
    print(f"log-likelihood  {result.log_likelihood:,.2f}, or {result.log_likelihood / len(log):.4f} a row")
    shortfalls = ", ".join(f"{shortfall:,.1f}" for shortfall in result.starts[1:])
    print(f"search          {len(result.starts)} independent starts; the others fell short of the best by {shortfalls}")
    if held := result.held_out:
        print(
            f"held out        {held['model']:.4f} a row, against {held['independent']:.4f} ± {held['error']:.4f} "
            "for independent actions"
        )
    if past := result.problem.calibration:
        count = len(past.highest_before)
        print(
            f"calibration     on {_counted(count, 'episode')}, enough for false-alarm rates down to 1 in {count + 1:,}"
        )
    else:
        print("calibration     none, as the log has no changed; a false-alarm rate holds only if the model is true")
    print(f"problem file    {file or 'not written; give --out fitted.toml'}")
