"""The reference: a page for each package, from its docstrings, and one for the command, from its help."""

import contextlib
import io
from pathlib import Path

from anticq_gym.cli import COMMANDS
from anticq_gym.cli._parser import make_parser

SUBPACKAGES = ["envs", "jax", "solvers", "baselines", "logs", "training"]
PACKAGES = ["anticq_gym", *(f"anticq_gym.{name}" for name in SUBPACKAGES)]
PAGES = [*PACKAGES, "command"]


def help_of(*command: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        make_parser().parse_args([*command, "--help"])
    return shown.getvalue()


def command_page() -> str:
    sections = [f"## {name}\n\n```text\n{help_of(name)}```" for name in COMMANDS]
    return "\n\n".join(["# The anticq command", "`anticq_gym.cli.main` runs it from Python.", *sections])


def write_pages(folder: Path) -> None:
    for package in PACKAGES:
        page = f"{package}\n{'=' * len(package)}\n\n.. automodule:: {package}\n   :members:\n   :undoc-members:\n"
        (folder / f"{package}.rst").write_text(page, "utf-8")
    (folder / "command.md").write_text(command_page(), "utf-8")
