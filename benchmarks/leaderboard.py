"""Copy a finished reference comparison into the docs: python benchmarks/leaderboard.py runs/leaderboard"""

import re
import shutil
import sys
from pathlib import Path

from matplotlib.figure import Figure

from anticq_gym._support._style import own_style
from anticq_gym.tasks._table import HARD
from anticq_gym.training._report._ladders import ladder_figure
from anticq_gym.training._report._marks import colours_of
from anticq_gym.training._report._policies import draw_stopping_sets
from anticq_gym.training._report._rows import Row, TaskResults, by_task, leaderboard, medians
from anticq_gym.training._runs._folder import RunFolder

DOCS = Path(__file__).parents[1] / "docs"
SHOWN = {"belief": ["best-threshold"], "memory": ["shiryaev", "last-1", "last-3", "last-8"]}
"""Of the baselines. The data has them all."""


def table(rows: list[Row], tier: str, observation: str) -> str:
    rows = [row for row in rows if (row["tier"], row["observation"]) == (tier, observation)]
    learners, summary = (
        {row["method"] for row in rows if row["steps"]},
        {(row["task"], row["method"]): row for row in medians(rows)},
    )
    board = [entry for entry in leaderboard(rows) if entry["method"] in (*learners, *SHOWN[observation])]
    methods = [entry["method"] for entry in board]
    lines = [["", *methods], ["---"] + ["---:"] * len(methods)]
    for task in dict.fromkeys(row["task"] for row in rows):
        lines.append([task, *(f"{summary[task, method]['relative_regret']:z,.2%}" for method in methods)])
    if tier == "hard":
        lines.append(["**rungs solved**", *(f"{entry['solved']} of {entry['tasks']}" for entry in board)])
    else:
        steps = [entry["steps_to_1_percent"] for entry in board]
        cells = [
            f"{count:,.0f}" if count else "never" * (method in learners)
            for count, method in zip(steps, methods, strict=True)
        ]
        lines.append(["**steps to 1%**", *cells])
    worst = [max(row["relative_regret"] for row in rows if row["method"] == method) for method in methods]
    lines.append(["worst single run", *(f"{share:,.2%}" for share in worst)])
    longest = [max(row["seconds"] or 0 for row in rows if row["method"] == method) for method in methods]
    lines.append(["longest run", *(f"{seconds:.0f} s" if seconds else "" for seconds in longest)])
    return markdown(lines)


def price_of_memory(rows: list[Row]) -> str:
    """Each rung's belief ID beside its Memory ID."""
    summary = medians([row for row in rows if row["steps"]])
    lines = [
        ["rung", "best, from the belief", "best, from the events", "best of SB3, from the events"],
        ["---"] + ["---:"] * 3,
    ]
    for rung in HARD:
        groups = [[row for row in summary if row["task"] == task] for task in (rung, f"{rung}Memory")]
        groups.append([row for row in groups[1] if row["method"] != "learned_filter"])
        best = [min(group, key=lambda row: row["relative_regret"]) for group in groups]
        lines.append([rung, *(f"{row['relative_regret']:z,.2%} ({row['method']})" for row in best)])
    return markdown(lines)


def markdown(lines: list[list[str]]) -> str:
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def draw(tasks: list[TaskResults]) -> Figure:
    named, colours = {task.name: task for task in tasks}, colours_of(tasks)
    figure = Figure((10, 5.2), layout="constrained")
    top, bottom = figure.subfigures(2, 1)
    panels = [(axes, name, 0) for axes, name in zip(top.subplots(1, 2), ("ChangeBlindness", "Ratings"), strict=True)]
    panels += [(axes, "TeamAwareness", bin) for bin, axes in enumerate(bottom.subplots(1, 4, sharey=True))]
    for axes, name, bin in panels:
        draw_stopping_sets(axes, named[name], colours, bin)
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
    with own_style():
        draw(tasks).savefig(DOCS / "leaderboard/stopping_sets.png", dpi=110)
        ladder_figure(tasks, colours_of(tasks)).savefig(DOCS / "leaderboard/ladders.png", dpi=110)
    parts = {tier: "\n\n".join(table(rows, tier, view) for view in SHOWN) for tier in ("hard", "basic")}
    text = (page := DOCS / "leaderboard.md").read_text("utf-8")
    for name, part in {**parts, "memory": price_of_memory(rows)}.items():
        text = re.sub(rf"(?s)(?<=<!-- {name} -->).*?(?=<!-- end -->)", f"\n{part}\n", text)
    page.write_text(text, "utf-8")
