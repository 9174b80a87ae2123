"""The command's arguments."""

import argparse
from collections.abc import Callable
from typing import Any

from anticq_gym._support._text import check_toml_size, read_toml
from anticq_gym._version import __version__

_TASK = (
    "a name from `anticq list`, a problem file (my.toml, or my.toml:Memory for its Memory task), or module:env/ID-v0"
)
_LEARNERS = (
    "ppo, a2c, dqn, qrdqn, recurrent_ppo, stacked_ppo, gru_ppo, lru_ppo, attention_ppo, gru_q, lstm_q, mingru_q, "
    "delta_q, attention_q, gru_taught, lstm_taught, mingru_taught, delta_taught, attention_taught, hindsight, "
    "or your own module:function"
)


def _assignment(text: str) -> tuple[str, Any]:
    """Read KEY=VALUE. The value is TOML where it can be read as that, and otherwise plain text."""
    key, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"expected KEY=VALUE, got {text!r}")
    try:
        check_toml_size(value)
    except ValueError as error:
        raise argparse.ArgumentTypeError(f"{key[:40]}: {error}") from None
    try:
        return key.strip(), read_toml(f"value = {value}")["value"]
    except ValueError:
        return key.strip(), {"True": True, "False": False}.get(value, value)


def _sweep(text: str) -> tuple[str, Any]:
    """As `_assignment`, but values between commas come as a tuple, which TOML never gives."""
    key, value = _assignment(text)
    if value != text.partition("=")[2] or "," not in value:  # It is one TOML value, such as a list or quoted text.
        return key, value
    values = _assignment(f"{key}=[{value}]")[1]
    if isinstance(values, str):  # They are not all TOML, as with True,False.
        values = [_assignment(f"{key}={part.strip()}")[1] for part in value.split(",")]
    return key, tuple(values)


def _add_assignments(sub: argparse.ArgumentParser, flag: str, form: str, purpose: str, read: Any) -> None:
    sub.add_argument(flag, type=read, action="append", default=[], metavar=form, help=f"{purpose}; may be repeated")


def _add_integer(sub: argparse.ArgumentParser, flag: str, default: int, purpose: str = "") -> None:
    sub.add_argument(flag, type=int, default=default, metavar="N", help=f"{purpose} (default: {default})".strip())


def _add_training_arguments(sub: argparse.ArgumentParser, name: str, setting: str) -> None:
    """`name` is that of the command, and `setting` shows how it names a learner's setting."""
    sub.add_argument(
        "--steps", type=int, help="the budget (default: 20 million for core, 2 million on other rungs, else 1 million)"
    )
    sweep = "change a parameter of the problem, as in beta=0.1, or sweep it, as in beta=0,0.1,0.2"
    _add_assignments(sub, "--param", "KEY=VALUE[,VALUE...]", sweep, _sweep)
    sub.add_argument(
        "--ceiling",
        action="store_true",
        help="on a Memory task, also train each learner shown the belief, to tell what it loses to memory from what it "
        "loses to noisy rewards",
    )
    sub.add_argument("--published", action="store_true", help="show our results of the same task and budget too")
    _add_assignments(sub, "--set", setting, "change a learner's setting, or sweep it as --param does", _sweep)
    sub.add_argument("--out", metavar="DIR", help=f"the run folder; the same command resumes it (default: runs/{name})")


def make_parser() -> argparse.ArgumentParser:
    about = "Quickest change detection from the decisions of anticipatory agents, with the true optimum."
    parser = argparse.ArgumentParser(prog="anticq", description=about, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"anticq-gym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str, *, task: bool = False) -> argparse.ArgumentParser:
        description, epilog = f"{summary[0].upper()}{summary[1:]}.", f"example: anticq {name} {example}"
        sub = commands.add_parser(name, help=summary, description=description, epilog=epilog, allow_abbrev=False)
        sub.add_argument("--json", action="store_true", help="print the results as JSON")
        if task:
            sub.add_argument("task", help=_TASK)
            purpose = "change a parameter of the problem, as in alpha=1"
            _add_assignments(sub, "--param", "KEY=VALUE", purpose, _assignment)
        return sub

    command("list", "list the tasks", "--json")

    solve = command("solve", "find the optimal detector", "Betting --param alpha=1", task=True)
    solve.add_argument("--tolerance", type=float, help="the widest that the bounds on the cost should be")
    solve.add_argument("--method", default="exact", help="exact (the default), or grid for the paper's method")
    _add_integer(solve, "--grid-points", 1000, "for the grid")

    train = command("train", "train one learner, score it and save it", "Ratings --learner dqn --out runs/dqn")
    train.add_argument("task", help=_TASK)
    train.add_argument("--learner", help=f"{_LEARNERS} (default: ppo, and gru_ppo on a Memory task)")
    _add_integer(train, "--seed", 0)
    _add_training_arguments(train, "train", "KEY=VALUE[,VALUE...]")

    evaluate = command("evaluate", "score a policy against the optimum", "Betting model.zip", task=True)
    evaluate.add_argument(
        "policy",
        help="a file from a run folder's models/ or any saved SB3 model (open only what you trust), module:name, "
        "optimal, or a baseline such as timer",
    )
    evaluate.add_argument("--episodes", type=int, help="where it must simulate (default: as a sharp score needs)")
    _add_integer(evaluate, "--seed", 0, "picks those episodes")
    evaluate.add_argument(
        "--normalizer", metavar="FILE", help="the VecNormalize that the model was trained under (.pkl)"
    )
    evaluate.add_argument("--stochastic", action="store_true", help="sample the model's actions")

    compare = command(
        "compare",
        "compare learners with the optimum and the baselines, and write a report",
        "--tasks Whisper1Memory --learners my_module:train --seeds 5 --published --out runs/mine",
    )
    compare.add_argument(
        "--tasks",
        nargs="+",
        default=["Betting", "Ratings"],
        metavar="TASK",
        help=f"a tier (core, open, streams, strangers, anticipation, nudge, hard, basic), or for each task "
        f"{_TASK} (default: Betting Ratings)",
    )
    compare.add_argument(
        "--learners",
        nargs="*",
        default=["reference"],
        metavar="LEARNER",
        help=f"{_LEARNERS}; reference (the default) is all the built-in ones that suit a task, and none only reports",
    )
    _add_integer(compare, "--seeds", 3, "how many seeds; ranking learners takes about 5")
    compare.add_argument("--memory-seeds", type=int, metavar="N", help="how many on Memory tasks, if that differs")
    _add_integer(compare, "--first-seed", 0, "tune on other seeds than you publish")
    _add_training_arguments(compare, "compare", "LEARNER.KEY=VALUE[,VALUE...]")
    where = compare.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local processes (default: one for each usable CPU)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    paper = command("paper", "compute the paper's figures and check its claims", "--out runs/paper")
    paper.add_argument("--out", default="runs/paper", metavar="DIR", help="where to write them (default: runs/paper)")

    add_log_commands(command)
    return parser


def add_log_commands(command: Callable[..., argparse.ArgumentParser]) -> None:
    """`command` adds one command to the parser, with the arguments that all share."""
    simulate = command(
        "simulate", "write a log of agents' decisions", "Betting --episodes 200 --steps 60 --out log.csv", task=True
    )
    _add_integer(simulate, "--episodes", 200)
    _add_integer(simulate, "--steps", 60, "agents in each episode")
    _add_integer(simulate, "--seed", 0)
    simulate.add_argument("--out", metavar="FILE", help="the CSV file to write (default: standard output)")

    detect = command(
        "detect", "raise an alarm on a log of decisions", "fitted.toml new.csv --false-alarm-rate 0.05", task=True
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
    _add_integer(fit, "--seed", 0, "fixes the search")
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
