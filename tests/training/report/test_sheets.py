"""`table.md` and `table.tex`."""

import html
import re
import shutil
import subprocess

import pytest
from support.made_up import rows_of, runs, tasks_of

from anticq_gym.training import published_results
from anticq_gym.training._published._store import Store
from anticq_gym.training._report._markup import latex_text, to_latex, to_markdown
from anticq_gym.training._report._ranking import supported_orders
from anticq_gym.training._report._sheets import order_sentences, paper_tables

ONE, TWO = "Whisper1Memory-v1", "Whisper2Memory-v1"
GOOD, POOR = [0.010, 0.012, 0.014, 0.016, 0.018], [0.2, 0.3, 0.4, 0.5, 0.6]
NAMES = [
    *("a|b", r"a\|b", "*x* _y_ __z__ my_net", "[x](y) ![x](y)", "<b>&amp;", "`code`", "~~gone~~ $x^2$", "two\nlines"),
    *(r"\input{missing}", "100% & #1 {", "[1em]", "a--b", 'José "Þór" 日本 ±'),
]


def tables_of(records):
    rows = rows_of(records)
    return paper_tables(tasks_of(records), rows, supported_orders(rows))


def of_the_published_results():
    rows = published_results()
    return paper_tables(Store.read().results(), rows, supported_orders(rows))


def with_odd_names():
    return tables_of([run for place, name in enumerate(NAMES) for run in runs(ONE, name, [place] * 5)])


def test_a_table_has_intervals_seeds_and_only_supported_bold():
    records = runs(ONE, "good", GOOD, error=0.001) + runs(ONE, "poor", POOR)
    records += runs(TWO, "good", GOOD[:3]) + runs(TWO, "poor", [0.08], error=0.1)
    records += runs(ONE, "poor", POOR, steps=20_000) + runs(ONE, "good", [0.02] * 5, ceiling=True)
    text = to_markdown(*tables_of(records))
    assert (
        "after 2,000,000 steps, as the median [interval] over seeds. Bold: better than every rival.**\n\n"
        "| task | good | poor |\n"
        "| --- | ---: | ---: |\n"
        "| Whisper1 | **1.4% [0.9, 1.9]** | 40% [20, 60] |\n"
        "| Whisper2 | 1.2% [1.0, 1.4] (n=3) | 8.0% ±10 (n=1) |\n"
        "| seeds | 5 | 5 |\n"
        "| rungs solved | 2 of 2 | 0 of 2 |\n"
    ) in text
    assert "after 20,000 steps" in text and "| Whisper1 | 1.4% [0.9, 1.9] | 2.0% [2.0, 2.0] | -0.6 | solved |" in text
    assert re.findall("- After.*", text) == ["- After 2,000,000 steps, good is better than poor on Whisper1Memory-v1."]
    assert "only their range" in text


def test_each_pair_of_learners_has_a_sentence_of_its_own():
    records = runs(ONE, "good", GOOD) + runs(ONE, "poor", POOR) + runs(ONE, "awful", [1 + each for each in POOR])
    records += runs(TWO, "good", GOOD) + runs(TWO, "poor", POOR)
    assert order_sentences(supported_orders(rows_of(records)), brief=True) == [
        "good is better than awful on Whisper1.",
        "good is better than poor on Whisper1, Whisper2.",
        "poor is better than awful on Whisper1.",
    ]


def test_three_seeds_rank_nobody_and_the_table_says_so():
    text = to_markdown(*tables_of(runs(ONE, "good", GOOD[:3]) + runs(ONE, "poor", POOR[:3])))
    assert "| **" not in text and "No learner is called better" in text


def test_names_stay_text_in_markdown():
    renderer = pytest.importorskip("markdown_it").MarkdownIt("commonmark").enable(["table", "strikethrough"])
    page = renderer.render(to_markdown(*with_odd_names()))
    headings = re.findall("<th[ >][^<>]*>?(.*?)</th>", page.partition("</thead>")[0].replace("<th>", "<th >"))
    assert list(map(html.unescape, headings[1:])) == [name.replace("\n", r"\n") for name in NAMES]
    assert not {"a", "img", "b", "em", "code", "s"} & set(re.findall(r"<(\w+)", page))


def test_names_stay_text_in_latex():
    assert latex_text(r"a_b & 5% \end{x} $ #") == r"a\_b \& 5\% \textbackslash{}end\{x\} \$ \#"
    text = to_latex(*with_odd_names())
    assert all(latex_text(name) in text for name in NAMES) and "Continued." in text


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("packages", ["", r"\usepackage{booktabs}"])
@pytest.mark.parametrize("tables", [with_odd_names, of_the_published_results])
def test_the_latex_compiles_and_fits_the_page(tmp_path, packages, tables):
    if packages and subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).returncode:
        pytest.skip("needs booktabs")
    (tmp_path / "table.tex").write_text(to_latex(*tables()), "utf-8")
    paper = r"\documentclass{article}" + packages + r"\begin{document}\input{table}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    done = subprocess.run(["pdflatex", "-interaction=nonstopmode", "paper"], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")
    assert not re.search(rb"Overfull|Float too large", done.stdout)
