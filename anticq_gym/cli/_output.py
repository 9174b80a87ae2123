"""Tables and JSON on standard output."""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

from anticq_gym._support._text import printable
from anticq_gym.model._nudge import FIRST_NUDGE, STOP, WAIT
from anticq_gym.model._problem import Problem


def print_json(data: Any) -> None:
    """JSON has no NaN or infinity, so they become null."""
    print(json.dumps(json.loads(json.dumps(data, default=str), parse_constant=lambda _: None), indent=2))


def print_table(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str]) -> None:
    """Print the columns named in `formats`. Those with a format are numbers, set flush right."""
    lines = [[name.replace("_", " ") for name in formats]]
    lines += [[_cell(row[name], form) for name, form in formats.items()] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = zip(line, widths, formats.values(), strict=True)
        print("  ".join(text.rjust(width) if form else text.ljust(width) for text, width, form in cells).rstrip())


def _cell(value: Any, form: str) -> str:
    is_missing = value is None or (isinstance(value, float) and math.isnan(value))
    return "" if is_missing else printable(format(value, form))


def intervals_text(intervals: Sequence[Sequence[float]]) -> str:
    return " ".join(f"[{low:.6g}, {high:.6g}]" for low, high in intervals) or "nowhere"


def print_stopping_sets(sets: Sequence[Sequence[Sequence[float]]]) -> None:
    for bin, intervals in enumerate(sets):
        print(f"{f'stops in bin {bin}' if len(sets) > 1 else 'stops on':<18}{intervals_text(intervals)}")


def print_regions(regions: Sequence[Sequence[tuple[float, float, int]]], problem: Problem) -> None:
    """A policy's action on each interval of the belief, in each bin."""
    width = max(len(intervals_text([region[:2]])) for in_bin in regions for region in in_bin)
    for bin, in_bin in enumerate(regions):
        label = f"action in bin {bin}" if len(regions) > 1 else "action by belief"
        for low, high, action in in_bin:
            print(f"{label:<18}{intervals_text([(low, high)]):<{width}}  {action}: {_meaning(action, problem)}")
            label = ""


def _meaning(action: int, problem: Problem) -> str:
    if action in (WAIT, STOP):
        return "wait" if action == WAIT else "stop"
    return f"nudges[{action - FIRST_NUDGE}], which costs {problem.nudges[action - FIRST_NUDGE].cost:g}"
