"""The files that are made from a run folder's records, and its tables as text. A name stays text in every form."""

import csv
import html
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import resources
from typing import Any

import jinja2

from anticq_gym._support._text import inert, printable
from anticq_gym.training._report._ranking import by_kind
from anticq_gym.training._report._rows import COLUMNS, CURVE_COLUMNS, Row, TaskResults
from anticq_gym.training._report._tables import Table, notes, regret_tables

MAX_LATEX_WIDTH, COLUMN_GAP = 82, 2
"""In characters. A table that is wider than an article's page is continued in another."""
_LATEX_ESCAPES = {
    **{letter: f"\\{letter}" for letter in "&%$#_{}"},
    **{letter: f"{{{letter}}}" for letter in "[]*"},  # At the start of a line, these would belong to the \\ before it.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "±": r"$\pm$",
}
_IN_EVERY_FONT = re.compile(r"(?![ÐÞðþ])[ -~À-ÿ]")


def documents(tasks: Sequence[TaskResults], beside: list[Row], failures: list[Row]) -> Iterator[tuple[str, bytes]]:
    """Each file's name and content, the most needed first. `beside` are the published rows that are shown too."""
    from anticq_gym.training._report._page import render  # Imported late, because it loads Matplotlib.

    own = [row for task in tasks for row in task.rows()]
    results, shown = _to_csv(own, COLUMNS), own + beside
    yield "results.csv", results
    tables = [table for rows in by_kind(shown) for table in regret_tables(rows)]
    for name in ("table.md", "table.tex"):
        yield name, template(name).render(tables=tables, notes=notes(shown)).encode()
    yield "curves.csv", _to_csv((row for task in tasks for row in task.curves()), CURVE_COLUMNS)
    yield "report.html", render(template("report.html"), tasks, shown, failures, results)


def template(name: str) -> jinja2.Template:
    """The one in this folder from which the file of that name is made."""
    environment = jinja2.Environment(
        autoescape=name.endswith(".html"), undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"markdown": markdown_text, "latex": latex_text, "page_wide": _page_wide}
    return environment.from_string(resources.files(__package__).joinpath(f"{name}.jinja").read_text("utf-8"))


def _to_csv(rows: Iterable[Row], columns: list[str]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, columns)
    writer.writeheader()
    writer.writerows({name: inert(value) for name, value in row.items()} for row in rows)
    return text.getvalue().encode("utf-8", "replace")


def _widths(table: Table, spelled: Callable[[str], str]) -> list[int]:
    return [max(len(spelled(cell)) for cell in column) + COLUMN_GAP for column in zip(*table.lines, strict=True)]


def for_terminal(table: Table) -> str:
    widths, text = _widths(table, printable), [printable(table.caption)]
    for line in table.lines:
        name, *cells = map(printable, line)
        text.append("".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]).rstrip())
    return "\n".join(text)


def markdown_text(text: str) -> str:
    """An underscore within a word, and a bracket that no link follows, mean nothing and are left easy to read."""
    text = html.escape(printable(text), quote=False).replace("~", "&#126;").replace("$", "&#36;")
    special = r"[\\`*|]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])"
    return re.sub(special, r"\\\g<0>", text)


def _latex_letter(letter: str) -> str:
    if letter in _LATEX_ESCAPES or _IN_EVERY_FONT.match(letter):
        return _LATEX_ESCAPES.get(letter, letter)
    # pdfLaTeX would stop at this letter, so it gets the letter's number. XeLaTeX and LuaLaTeX know \Umathchar.
    return rf"\ifdefined\Umathchar {letter}\else (U+{ord(letter):04X})\fi{{}}"


def latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(map(_latex_letter, printable(text))))


def _page_wide(table: Table) -> list[list[Any]]:
    """The table's lines, in parts that are no wider than a page. Each part repeats the first column."""
    widths = _widths(table, lambda text: text.encode("unicode_escape").decode())  # A rare letter shows as its number.
    parts = [[0, 1]]
    for column in range(2, len(widths)):
        if sum(widths[each] for each in (*parts[-1], column)) > MAX_LATEX_WIDTH:
            parts.append([0])
        parts[-1].append(column)
    return [[[line[column] for column in columns] for line in table.lines] for columns in parts]
