"""The tables in each of their forms."""

import csv
import html
import re
import shutil
import subprocess
from unittest import mock

import pytest
from support.made_up import runs, tasks_of

from anticq_gym.training._published import Store, rows_beside
from anticq_gym.training._report import _page
from anticq_gym.training._report._documents import documents, for_terminal, latex_text
from anticq_gym.training._report._rows import TaskResults
from anticq_gym.training._report._tables import notes, regret_tables, task_table

ONE, TWO = "Whisper1Memory", "Whisper2Memory"
GOOD, POOR = [0.010, 0.012, 0.014, 0.016, 0.018], [0.2, 0.3, 0.4, 0.5, 0.6]
NAMES = [
    *("a|b", r"a\|b", "*x* _y_ __z__ my_net", "[x](y) ![x](y)", "<b>&amp;", "`code`", "~~gone~~ $x^2$", "two\nlines"),
    *(r"\input{missing}", "100% & #1 {", "[1em]", "a--b", 'José "Þór" 日本 ±'),
]


def written(tasks, beside=()):
    """Each document by its name, and what the terminal shows. The page has no figures."""
    with (
        mock.patch.object(_page, "_task_images", return_value=[]),
        mock.patch.object(_page, "ladder_figure", return_value=None),
    ):
        found = {name: content.decode() for name, content in documents(tasks, list(beside), [])}
    return found | {"terminal": "\n".join(for_terminal(task_table(task.rows())) for task in tasks)}


def of_the_published_results():
    return written([TaskResults(task.reference | {"versions": {}}, task.records) for task in Store.read().results()])


def with_odd_names():
    return written(tasks_of([run for place, name in enumerate(NAMES) for run in runs(ONE, name, [place] * 5)]))


def test_a_table_has_intervals_seeds_and_ceilings_and_no_verdict():
    records = runs(ONE, "good", GOOD, error=0.001) + runs(ONE, "poor", POOR)
    records += runs(TWO, "good", GOOD[:3]) + runs(TWO, "poor", [0.08], error=0.1)
    records += runs(ONE, "poor", POOR, steps=20_000) + runs(ONE, "good", [0.02] * 5, ceiling=True)
    text = written(tasks_of(records))["table.md"]
    assert text.startswith(
        "**Open tier, from the events: relative regret after 2,000,000 steps, as the median over seeds.**\n\n"
        "| task | good | ceiling of good | poor |\n"
        "| --- | ---: | ---: | ---: |\n"
        "| Whisper1Memory | 1.4% [0.9, 1.9] | 2.0% [2.0, 2.0] | 40% [20, 60] |\n"
        "| Whisper2Memory | 1.2% (1.0 to 1.4); n=3 |  | 8.0% ±10; n=1 |\n"
        "| seeds | 5 | 5 | 5 |\n"
        "| medians within 3% | 2 of 2 |  | 0 of 2 |\n"
        "| overall score | 0.994 |  | 0.880 |\n\n"
    )
    assert "after 20,000 steps" in text and "only their range" in text and "1 task in 16" in text
    assert not re.search("better than|kept open|solved", text)


def test_no_level_is_claimed_for_an_overall_scores_brackets():
    text = written(tasks_of(runs(ONE, "a", GOOD) + runs(TWO, "a", POOR)))["table.md"]
    assert re.search(r"\| overall score \| [\d.]+ \[", text) and "no stated level" in text
    assert "no stated level" not in written(tasks_of(runs(ONE, "a", GOOD)))["table.md"]


def test_four_seeds_rank_nobody_and_the_table_says_so():
    text = written(tasks_of(runs(ONE, "good", GOOD[:4]) + runs(ONE, "poor", POOR[:4])))["table.md"]
    assert "[" not in text and "support no order" in text


@pytest.mark.parametrize(("regret", "error", "shown"), [(0.08, 0.1, "8.0% ±10"), (0.02, 1e-4, "2.0%")])
def test_a_single_score_carries_its_error(regret, error, shown):
    found = written(tasks_of(runs(ONE, "a", [regret], error=error)))
    assert re.findall(r"<td[^>]*>(.*?)<", found["report.html"])[0] == shown and f"| {shown} |" in found["table.md"]


def test_every_output_has_the_share_of_episodes_at_the_limit():
    records = runs(ONE, "a", GOOD[:2]) + runs(ONE, "a", GOOD[:1], ceiling=True)
    assert not any("at the limit" in text.lower() for text in written(tasks_of(records)).values())
    for record, share in zip(records, [0.88, 0, 1 / 22_000], strict=True):
        record["result"]["truncation_rate"] = share
    found = written(tasks_of(records))
    row = next(row for row in csv.DictReader(found.pop("results.csv").splitlines()) if row["steps"])
    assert [float(row[name]) for name in ("truncation_rate", "ceiling_truncation_rate")] == [0.88, 1 / 22_000]
    del found["curves.csv"]
    for text in found.values():
        assert re.search(r"(?s)\s44\\?% at the limit.*\s0.0045\\?% at the limit", text)


def test_every_output_tells_twins_and_settings_apart():
    records = runs("Whisper1", "a", GOOD) + runs(ONE, "a", GOOD) + runs(ONE, "a(width=1)", POOR)
    for text in written(tasks_of([record | {"curve": [[1, 11.0]]} for record in records])).values():
        assert re.search(r"Whisper1\b", text) and "Whisper1Memory" in text and "a(width=1)" in text


def test_a_task_may_be_named_like_a_line_of_the_table():
    (task,) = tasks_of(runs(ONE, "a", [0.5]))
    (table, _) = regret_tables([row | {"task": "seeds"} for row in task.rows()])
    assert table.lines[1:] == [["seeds", "50%"], ["seeds", "1"]]


def test_results_with_expected_rewards_and_published_ones_say_what_is_true_of_them():
    (task,) = [task for task in Store.read().results() if task.name == f"{ONE}(reward=expected)"]
    text = " ".join(notes(task.rows() + rows_beside([task])))
    assert "expected rewards show the belief" in text and "was a truncation" in text
    assert regret_tables(task.rows())[0].caption.startswith("Hard tier, from the events, with expected rewards:")


def test_names_stay_text_in_markdown():
    renderer = pytest.importorskip("markdown_it").MarkdownIt("commonmark").enable(["table", "strikethrough"])
    page = renderer.render(with_odd_names()["table.md"])
    headings = re.findall("<th[ >][^<>]*>?(.*?)</th>", page.partition("</thead>")[0].replace("<th>", "<th >"))
    assert list(map(html.unescape, headings[1:])) == [name.replace("\n", r"\n") for name in NAMES]
    assert not {"a", "img", "b", "em", "code", "s"} & set(re.findall(r"<(\w+)", page))


def test_names_stay_text_on_the_page_and_in_a_terminal():
    found = with_odd_names()
    headings = re.findall('<th scope="col">([^<>]*)</th>', found["report.html"].partition("</thead>")[0])
    assert list(map(html.unescape, headings[1:])) == NAMES
    assert [line.split("  ")[0] for line in found["terminal"].splitlines()[2:-3]] == [
        name.replace("\n", r"\n") for name in NAMES
    ]


def test_names_stay_text_in_latex():
    assert latex_text(r"a_b & 5% \end{x} $ #") == r"a\_b \& 5\% \textbackslash{}end\{x\} \$ \#"
    text = with_odd_names()["table.tex"]
    assert all(latex_text(name) in text for name in NAMES) and "Continued." in text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("packages", ["", r"\usepackage{booktabs}"])
@pytest.mark.parametrize("tables", [with_odd_names, of_the_published_results])
def test_the_latex_compiles_and_fits_the_page(tmp_path, packages, tables):
    if packages and subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("needs booktabs")
    (tmp_path / "table.tex").write_text(tables()["table.tex"], "utf-8")
    paper = r"\documentclass{article}" + packages + r"\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")
    assert not re.search(rb"Overfull|Float too large", done.stdout)
