"""The arguments of the commands that work on logs."""

import argparse
from collections.abc import Callable


def add_log_commands(command: Callable[..., argparse.ArgumentParser]) -> None:
    """`command` adds one command to the parser, with the arguments that all share."""
    simulate = command(
        "simulate", "write a log of agents' decisions", "Betting --episodes 200 --steps 60 --out log.csv", task=True
    )
    simulate.add_argument("--episodes", type=int, default=200, help="(default: 200)")
    simulate.add_argument("--steps", type=int, default=60, help="agents in each episode (default: 60)")
    simulate.add_argument("--seed", type=int, default=0, help="(default: 0)")
    simulate.add_argument("--out", metavar="FILE", help="the CSV file to write (default: standard output)")

    detect = command(
        "detect", "raise an alarm on a log of decisions", "Betting log.csv --false-alarm-rate 0.05", task=True
    )
    detect.add_argument(
        "--false-alarm-rate", type=float, metavar="RATE", help="the rate you can bear, in place of the false-alarm cost"
    )
    detect.add_argument("--out", metavar="FILE", help="draw the first episodes in this picture (.png, .svg or .pdf)")
    _add_log_arguments(detect)

    fit = command(
        "fit",
        "fit a problem's parameters to a log",
        "Betting log.csv --free lapse change_rate --out fitted.toml",
        task=True,
    )
    fit.add_argument(
        "--free",
        nargs="+",
        required=True,
        metavar="NAME",
        help="what to fit: change_rate, signal_matrix, signal_shift, lapse, shares, or an agent's own, such as beta",
    )
    fit.add_argument("--seed", type=int, default=0, help="fixes the search (default: 0)")
    fit.add_argument("--effort", type=float, default=1.0, help="scales the search (default: 1)")
    fit.add_argument("--out", metavar="FILE", help="the problem file to write (.toml)")
    _add_log_arguments(fit)
    for sub in (simulate, detect, fit):
        sub.add_argument("--problem", type=int, metavar="N", help="for a family: which of its test problems, from 1")


def _add_log_arguments(sub: argparse.ArgumentParser) -> None:
    sub.add_argument("log", help="a CSV file, or - for standard input")
    group = sub.add_argument_group("reading the log")
    for role in ("action", "second-action", "physical", "episode", "changed"):
        group.add_argument(
            f"--{role}-column", metavar="NAME", help=f"your name for the column {role.replace('-', '_')}"
        )
    group.add_argument("--actions", nargs="+", metavar="WORD", help="the words for the actions, in order from 0")
    group.add_argument("--second-actions", nargs="+", metavar="WORD", help="the same for second actions")
    group.add_argument("--changed-words", nargs="+", metavar="WORD", help="the words for before and after the change")
    group.add_argument("--encoding", help="for a file that is neither Unicode nor Windows-1252, as in cp1251")
