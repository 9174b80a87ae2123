"""Copy a finished reference comparison into the docs: python benchmarks/leaderboard.py runs/leaderboard"""

import re
import shutil
import sys
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from anticq_gym.baselines._names import BASELINES
from anticq_gym.training._report import _figures
from anticq_gym.training._report._rows import Row, TaskResults, by_task, leaderboard, medians
from anticq_gym.training._runs._folder import RunFolder

DOCS = Path(__file__).parents[1] / "docs"


def table(rows: list[Row], observation: str) -> str:
    rows = [row for row in rows if row["observation"] == observation]
    board, summary = leaderboard(rows), {(row["task"], row["method"]): row for row in medians(rows)}
    methods = [entry["method"] for entry in board]
    lines = [["", *methods], ["---"] + ["---:"] * len(methods)]
    lines.append(["**IQM of the score**", *(f"{entry['iqm']:z.4f}" for entry in board)])
    lines.append(
        [
            "95% interval",
            *(f"{entry['low']:z.4f} to {entry['high']:z.4f}" * (entry["method"] not in BASELINES) for entry in board),
        ]
    )
    for task in dict.fromkeys(row["task"] for row in rows):
        lines.append([task, *(f"{summary[task, method]['relative_regret']:z.2%}" for method in methods)])
    worst = [max(row["relative_regret"] for row in rows if row["method"] == method) for method in methods]
    lines.append(["worst single run", *(f"{share:,.2%}" for share in worst)])
    longest = [max(row["seconds"] or 0 for row in rows if row["method"] == method) for method in methods]
    lines.append(["longest run", *(f"{seconds:.0f} s" if seconds else "" for seconds in longest)])
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def draw(tasks: list[TaskResults]) -> Figure:
    named, colours = {task.name: task for task in tasks}, _figures.colours_of(tasks)
    figure = Figure((10, 5.2), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    panels = [(axes, name, 0) for axes, name in zip(top.subplots(1, 2), ("ChangeBlindness", "Ratings"), strict=True)]
    panels += [(axes, "TeamAwareness", bin) for bin, axes in enumerate(bottom.subplots(1, 4, sharey=True))]
    for axes, name, bin in panels:
        _figures.draw_stopping_sets(axes, named[name], colours, bin)
        axes.set_title(f"{name}, bin {bin}" if name == "TeamAwareness" else name)
        axes.set_xlim({"ChangeBlindness": (0, 0.4), "Ratings": (0, 1), "TeamAwareness": (0.5, 1)}[name])
    figure.suptitle("Where each detector raises the alarm: one stripe for each seed")
    return figure


if __name__ == "__main__":
    folder = RunFolder(sys.argv[1])
    tasks = by_task(folder.records())
    rows = [row for task in tasks for row in task.rows()]
    (DOCS / "leaderboard").mkdir(exist_ok=True)
    for name in ("results.csv", "run.json"):
        shutil.copy(folder.path / name, DOCS / "leaderboard")
    with matplotlib.rc_context(_figures.STYLE):
        draw(tasks).savefig(DOCS / "leaderboard/stopping_sets.png", dpi=110)
    page = DOCS / "benchmark.md"
    tables = f"\n{table(rows, 'belief')}\n\n{table(rows, 'memory')}\n"
    page.write_text(
        re.sub(r"(?s)(?<=<!-- leaderboard -->).*(?=<!-- end -->)", tables, page.read_text("utf-8")), "utf-8"
    )
