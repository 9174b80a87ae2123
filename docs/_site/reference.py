"""The reference: a page for each package, from its docstrings, and one for the command, from its help."""

import argparse
from pathlib import Path

from anticq_gym.cli._parser import make_parser

SUBPACKAGES = ["envs", "jax", "solvers", "baselines", "logs", "training"]
PACKAGES = ["anticq_gym", *(f"anticq_gym.{name}" for name in SUBPACKAGES)]
PAGES = [*PACKAGES, "command"]


def command_page() -> str:
    subcommands = next(each for each in make_parser()._actions if isinstance(each, argparse._SubParsersAction))
    sections = [f"## {name}\n\n```text\n{parser.format_help()}```" for name, parser in subcommands.choices.items()]
    return "\n\n".join(["# The anticq command", "`anticq_gym.cli.main` runs it from Python.", *sections])


def write_pages(folder: Path) -> None:
    for package in PACKAGES:
        page = f"{package}\n{'=' * len(package)}\n\n.. automodule:: {package}\n   :members:\n   :undoc-members:\n"
        (folder / f"{package}.rst").write_text(page, "utf-8")
    (folder / "command.md").write_text(command_page(), "utf-8")
