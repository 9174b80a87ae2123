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
        "detect",
        "raise an alarm on a log of decisions",
        "fitted.toml new.csv --false-alarm-rate 0.05",
        task=True,
    )
    detect.add_argument(
        "--false-alarm-rate",
        type=float,
        metavar="RATE",
        help="the chance of an alarm before the change, in one episode, that you can bear. It is calibrated if the "
        "problem was fitted to a log with the column changed (default: 0.05 with --calibrate; otherwise the "
        "problem's costs set the alarm)",
    )
    detect.add_argument(
        "--calibrate",
        metavar="FILE",
        help="another past log with the column changed, on which to set the threshold so that the rate holds even if "
        "the model is wrong",
    )
    detect.add_argument("--out", metavar="FILE", help="draw some episodes in this picture (.png, .svg or .pdf)")
    detect.add_argument("--draw", nargs="+", metavar="EPISODE", help="which episodes to draw (default: the first four)")
    detect.add_argument(
        "--beliefs", metavar="FILE", help="write the log again as this CSV file, with each row's belief"
    )
    _add_log_arguments(detect)

    fit = command("fit", "fit a model to a log of decisions", "past.csv --out fitted.toml", task=True)
    fit.add_argument(
        "--free",
        nargs="+",
        metavar="NAME",
        help="what to fit: change_rate, initial_belief, signal_matrix, signal_shift, signal_mean, signal_scale, lapse, "
        "shares, or an agent's own, such as switch_points (default: all that the log can inform, but for "
        "what --param sets)",
    )
    fit.add_argument("--seed", type=int, default=0, help="fixes the search (default: 0)")
    fit.add_argument("--effort", type=float, default=1.0, help="scales the search (default: 1)")
    fit.add_argument("--out", metavar="FILE", help="the problem file to write (.toml)")
    # The task may be left out, and `run_fit` then finds the log in its place. With nargs="?", argparse would refuse an
    # option between the two.
    _add_log_arguments(fit).required = False
    fit.usage = "%(prog)s [options] [task] log"
    fit.description = "Fit a task to a log of decisions. With no task, it starts from a first model, made for the log."
    for sub in (simulate, detect, fit):
        sub.add_argument("--problem", type=int, metavar="N", help="for a family: which of its test problems, from 1")


def _add_log_arguments(sub: argparse.ArgumentParser) -> argparse.Action:
    """Return the argument that names the log."""
    log = sub.add_argument("log", help="a CSV file, which may end in .gz, .bz2 or .xz, or - for standard input")
    group = sub.add_argument_group("reading the log")
    for role in ("action", "second-action", "physical", "episode", "changed"):
        group.add_argument(
            f"--{role}-column", metavar="NAME", help=f"your name for the column {role.replace('-', '_')}"
        )
    group.add_argument(
        "--actions",
        nargs="+",
        metavar="WORD",
        help="the words for the actions, in order from 0 (default: those that the problem was fitted with)",
    )
    group.add_argument("--second-actions", nargs="+", metavar="WORD", help="the same for second actions")
    group.add_argument("--changed-words", nargs="+", metavar="WORD", help="the words for before and after the change")
    group.add_argument("--encoding", help="for a file that is neither Unicode nor Windows-1252, as in cp1251")
    group.add_argument(
        "--header", nargs="+", metavar="NAME", help="the names of the columns, if no header comes, as after `tail -f`"
    )
    group.add_argument("--sort-by", nargs="+", metavar="NAME", help="sort the rows by these dates, times or numbers")
    group.add_argument("--reverse", action="store_true", help="the newest row comes first")
    group.add_argument(
        "--keep-order", action="store_true", help="take the rows as they come, although their dates or steps fall"
    )
    group.add_argument("--skip-bad-rows", action="store_true", help="skip and count bad rows, and go on")
    return log
