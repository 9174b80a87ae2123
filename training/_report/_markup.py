"""Tables as Markdown and as LaTeX. Whatever a cell holds stays text in both."""

import html
import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from anticq_gym._support._text import printable

MAX_LATEX_WIDTH, MAX_LATEX_LINES = 86, 40
"""A table with more characters across, or more lines, than an article's page holds is continued in another."""
LATEX_PREAMBLE = r"""% Made by anticq-gym. Use it with \input{table}. It needs no package, and looks best with booktabs.
\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}\providecommand{\bottomrule}{\hline}"""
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


class Cell(NamedTuple):
    text: str
    style: str = ""
    """CSS classes. Of them, Markdown and LaTeX show only "best", as bold."""
    link: str = ""
    below: str = ""
    """Small print under the text, on a page."""


class Sheet(NamedTuple):
    """A plain table. Its first line has the headings, and its first column names the lines."""

    caption: str
    lines: list[list[Cell]]


def markdown_text(text: str) -> str:
    """An underscore within a word, and a bracket that no link follows, mean nothing and are left easy to read."""
    text = html.escape(printable(text), quote=False).replace("~", "&#126;").replace("$", "&#36;")
    special = r"[\\`*|]|(?<![^\W_])_|_(?![^\W_])|\](?=[(\[:])"
    return re.sub(special, r"\\\g<0>", text)


def markdown_table(sheet: Sheet) -> str:
    """Without its caption."""
    headings, *body = [
        [f"**{markdown_text(cell.text)}**" if "best" in cell.style else markdown_text(cell.text) for cell in line]
        for line in sheet.lines
    ]
    rule = ["---", *["---:"] * (len(headings) - 1)]
    return "\n".join(f"| {' | '.join(line)} |" for line in (headings, rule, *body))


def markdown_list(sentences: Sequence[str]) -> str:
    return "\n".join(f"- {markdown_text(sentence)}" for sentence in sentences)


def to_markdown(sheets: Sequence[Sheet], sentences: Sequence[str]) -> str:
    tables = [f"**{markdown_text(sheet.caption)}**\n\n{markdown_table(sheet)}" for sheet in sheets]
    return "\n\n".join([*tables, markdown_list(sentences)]) + "\n"


def _latex_letter(letter: str) -> str:
    if letter in _LATEX_ESCAPES or _IN_EVERY_FONT.match(letter):
        return _LATEX_ESCAPES.get(letter, letter)
    # pdfLaTeX would stop at this letter, so it gets the letter's number. XeLaTeX and LuaLaTeX know \Umathchar.
    return rf"\ifdefined\Umathchar {letter}\else (U+{ord(letter):04X})\fi{{}}"


def latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(map(_latex_letter, printable(text))))


def _latex_table(caption: str, lines: Sequence[Sequence[Cell]]) -> str:
    def cell_text(cell: Cell) -> str:
        return rf"\textbf{{{latex_text(cell.text)}}}" if "best" in cell.style else latex_text(cell.text)

    headings, *body = [" & ".join(map(cell_text, line)) + r" \\" for line in lines]
    opening = [r"\begin{table}[htbp]", r"\centering\footnotesize\setlength{\tabcolsep}{4pt}"]
    opening += [rf"\caption{{{latex_text(caption)}}}", r"\smallskip"]
    opening += [rf"\begin{{tabular}}{{l{'r' * (len(lines[0]) - 1)}}}"]
    closing = [r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    return "\n".join([*opening, r"\toprule", headings, r"\midrule", *body, *closing])


def _page_sized(sheet: Sheet) -> list[list[list[Cell]]]:
    """The sheet in parts that fit on a page. Each repeats the headings and the first column."""
    gap = 2
    widths = [max(len(cell.text) for cell in column) + gap for column in zip(*sheet.lines, strict=True)]
    column_sets = [[0, 1]]
    for column in range(2, len(widths)):
        if sum(widths[each] for each in (*column_sets[-1], column)) > MAX_LATEX_WIDTH:
            column_sets.append([0])
        column_sets[-1].append(column)
    headings, *body = sheet.lines
    line_sets = [[headings, *body[first : first + MAX_LATEX_LINES]] for first in range(0, len(body), MAX_LATEX_LINES)]
    return [
        [[line[column] for column in columns] for line in lines]
        for columns, lines in itertools.product(column_sets, line_sets)
    ]


def to_latex(sheets: Sequence[Sheet], sentences: Sequence[str]) -> str:
    tables = [
        _latex_table(f"{sheet.caption} Continued." if index else sheet.caption, part)
        for sheet in sheets
        for index, part in enumerate(_page_sized(sheet))
    ]
    notes = [r"{\footnotesize\raggedright", *map(latex_text, sentences), r"\par}"]
    return "\n\n".join([LATEX_PREAMBLE, *tables, "\n".join(notes)]) + "\n"
