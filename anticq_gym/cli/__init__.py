"""The `anticq` command."""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from anticq_gym.cli._parser import make_parser

__all__ = ["main"]

COMMANDS = {
    **dict.fromkeys(["list", "solve"], "_task_commands"),
    "evaluate": "_evaluate_command",
    "paper": "_paper_command",
    **dict.fromkeys(["train", "compare"], "_training_commands"),
    **dict.fromkeys(["simulate", "detect", "fit"], "_log_commands"),
}
"""Where a command's `run_` function is. Each is imported only when it is needed."""


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 if a run failed, 2 for a user's mistake, and 130 after Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):  # A console may lack the letters of a name.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    arguments = make_parser().parse_args(argv)
    try:
        commands = importlib.import_module(f"{__name__}.{COMMANDS[arguments.command]}")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"anticq: warning: {message}", file=sys.stderr)
            status = getattr(commands, f"run_{arguments.command}")(arguments) or 0
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # As after `| head`. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, ImportError) as error:
        print(f"anticq: error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resumes = "; the same command resumes" if arguments.command in ("train", "compare") else ""
        print(f"anticq: interrupted{resumes}", file=sys.stderr)
        return 130
