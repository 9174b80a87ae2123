"""The files that are made from a run folder's records."""

from collections.abc import Iterator, Sequence

from anticq_gym.training._report import _markup, _ranking, _sheets
from anticq_gym.training._report._rows import Row, TaskResults, to_csv


def documents(tasks: Sequence[TaskResults], beside: list[Row], failures: Sequence[Row]) -> Iterator[tuple[str, bytes]]:
    """Each file's name and content, the most needed first. `beside` are the published rows that are shown too."""
    from anticq_gym.training._report._page import render  # Imported late, because it loads Matplotlib.

    own = [row for task in tasks for row in task.rows()]
    yield "results.csv", to_csv(own)
    orders = _ranking.supported_orders(own + beside)
    sheets, sentences = _sheets.paper_tables(tasks, own + beside, orders)
    yield "table.md", _markup.to_markdown(sheets, sentences).encode()
    yield "table.tex", _markup.to_latex(sheets, sentences).encode()
    yield "report.html", render(tasks, own + beside, failures, orders)
