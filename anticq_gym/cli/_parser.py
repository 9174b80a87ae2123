"""The command's arguments."""

import argparse
from typing import Any

from anticq_gym._support._text import check_toml_size, read_toml
from anticq_gym._version import __version__
from anticq_gym.cli._log_parser import add_log_commands

_TASK = (
    "a name from `anticq list`, a problem file (my.toml, or my.toml:Memory for its Memory task), or module:env/ID-v0"
)
_LEARNERS = (
    "ppo, a2c, dqn, qrdqn, recurrent_ppo, stacked_ppo, gru_ppo, lru_ppo, attention_ppo, gru_q, mingru_q, delta_q, "
    "attention_q, hindsight, or your own module:function"
)


_SWEEP = "change a parameter of the problem, as in beta=0.1, or sweep it, as in beta=0,0.1,0.2"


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


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="anticq",
        description="Quickest change detection from the decisions of anticipatory agents, with the true optimum.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"anticq-gym {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, example: str, *, task: bool = False) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        sub = commands.add_parser(
            name,
            help=summary,
            description=description,
            epilog=f"example: anticq {name} {example}",
            allow_abbrev=False,
        )
        sub.add_argument("--json", action="store_true", help="print the results as JSON")
        if task:
            sub.add_argument("task", help=_TASK)
            assignments(sub, "--param", "KEY=VALUE", "change a parameter of the problem, as in alpha=1")
        return sub

    def assignments(sub: argparse.ArgumentParser, flag: str, form: str, purpose: str, read: Any = _assignment) -> None:
        sub.add_argument(
            flag,
            type=read,
            action="append",
            default=[],
            metavar=form,
            help=f"{purpose}; may be repeated",
        )

    def training(sub: argparse.ArgumentParser, form: str) -> None:
        sub.add_argument(
            "--steps", type=int, help="the training budget (default: 2,000,000 on a ladder's rung, and else 1,000,000)"
        )
        assignments(sub, "--param", "KEY=VALUE[,VALUE...]", _SWEEP, _sweep)
        sub.add_argument(
            "--ceiling",
            action="store_true",
            help="on a Memory task, also train each learner shown the belief, to tell what it loses to memory from "
            "what it loses to noisy rewards",
        )
        sub.add_argument("--published", action="store_true", help="show our results of the same task and budget too")
        assignments(sub, "--set", form, "change a learner's setting, or sweep it as --param does", _sweep)
        sub.add_argument(
            "--out",
            metavar="DIR",
            help=f"the run folder; the same command resumes it (default: runs/{sub.prog.split()[-1]})",
        )

    command("list", "list the tasks", "--json")

    solve = command("solve", "find the optimal detector", "Betting --param alpha=1", task=True)
    solve.add_argument("--tolerance", type=float, help="the widest that the bounds on the cost should be")
    solve.add_argument("--method", default="exact", help="exact (the default), or grid for the paper's method")
    solve.add_argument("--grid-points", type=int, default=1000, metavar="N", help="for the grid (default: 1000)")

    train = command("train", "train one learner, score it and save it", "Ratings --learner dqn --out runs/dqn")
    train.add_argument("task", help=_TASK)
    train.add_argument("--learner", help=f"{_LEARNERS} (default: ppo, and gru_ppo on a Memory task)")
    train.add_argument("--seed", type=int, default=0, help="(default: 0)")
    training(train, "KEY=VALUE[,VALUE...]")

    evaluate = command("evaluate", "score a policy against the optimum", "Betting model.zip", task=True)
    evaluate.add_argument(
        "policy",
        help="a file from a run folder's models/ or any saved SB3 model (open only what you trust), module:name, "
        "optimal, or a baseline such as timer",
    )
    evaluate.add_argument("--episodes", type=int, help="where it must simulate (default: as a sharp score needs)")
    evaluate.add_argument("--seed", type=int, default=0, help="picks those episodes (default: 0)")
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
        help=f"a tier (open, streams, anticipation, nudge, hard, basic), or for each task "
        f"{_TASK} (default: Betting Ratings)",
    )
    compare.add_argument(
        "--learners",
        nargs="*",
        default=["reference"],
        metavar="LEARNER",
        help=f"{_LEARNERS}; reference (the default) is all the built-in ones that suit a task, and none only reports",
    )
    compare.add_argument(
        "--seeds", type=int, default=3, metavar="N", help="how many seeds; ranking learners takes about 5 (default: 3)"
    )
    compare.add_argument("--memory-seeds", type=int, metavar="N", help="how many on Memory tasks, if that differs")
    compare.add_argument(
        "--first-seed",
        type=int,
        default=0,
        metavar="N",
        help="tune on other seeds than you publish (default: 0)",
    )
    training(compare, "LEARNER.KEY=VALUE[,VALUE...]")
    where = compare.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="local processes (default: one for each usable CPU)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")

    paper = command("paper", "compute the paper's figures and check its claims", "--out runs/paper")
    paper.add_argument("--out", default="runs/paper", metavar="DIR", help="where to write them (default: runs/paper)")

    add_log_commands(command)
    return parser
