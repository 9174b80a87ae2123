"""Copy finished comparisons into the docs, and write their tables: python benchmarks/leaderboard.py [RUN_FOLDER ...]

docs/leaderboard.md has the commands that make the folders. Without a folder, the tables are written from the results
that the docs already hold.
"""

import csv
import math
import re
import shutil
import statistics
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from anticq_gym._support._style import own_style
from anticq_gym.training._report._ladders import ladder_figure
from anticq_gym.training._report._marks import colours_of
from anticq_gym.training._report._policies import draw_stopping_sets
from anticq_gym.training._report._rows import SOLVED, TaskResults, by_task
from anticq_gym.training._runs._folder import RunFolder

DOCS = Path(__file__).parents[1] / "docs"
OPEN, HARD_AND_BASIC = DOCS / "leaderboard/open", DOCS / "leaderboard/hard_and_basic"
FURTHER_SEEDS = DOCS / "leaderboard/further_seeds"
"""A check of the main results, on seeds that played no part in any choice."""
FROM_REWARDS = ["gru_ppo", "lru_ppo", "attention_ppo", "recurrent_ppo", "stacked_ppo"]
TABLES = {
    "rewards": ("open", "memory", FROM_REWARDS),
    "hindsight": ("open", "memory", ["hindsight", "shiryaev", "last-8", "timer"]),
    "nudge": ("nudge", "belief", ["ppo", "never-nudge"]),
    "hard-events": ("hard", "memory", ["learned_filter", "recurrent_ppo", "stacked_ppo"]),
    "hard-belief": ("hard", "belief", ["learned_filter", "ppo", "best-threshold"]),
    "basic-belief": ("basic", "belief", ["ppo", "a2c", "dqn", "qrdqn", "learned_filter", "best-threshold"]),
    "basic-events": ("basic", "memory", ["learned_filter", "recurrent_ppo", "stacked_ppo", "shiryaev", "last-8"]),
}
"""By its marker in the page: each table's tier, observation and methods. The data has more baselines."""
HEADLINE = ("open", "memory", ["gru_ppo", "recurrent_ppo", "hindsight"])
"""The README's table."""

Row = dict[str, str]


def read_results(*folders: Path) -> list[Row]:
    rows = []
    for folder in folders:
        with (folder / "results.csv").open(newline="") as file:
            rows += csv.DictReader(file)
    return rows


def regrets(runs: Iterable[Row]) -> list[float]:
    return [float(run["relative_regret"]) for run in runs]


def percent(share: float) -> str:
    return f"{share:z,.1%}" if share < 0.1 else f"{share:,.0%}"


def cell(runs: Sequence[Row], brief: bool) -> str:
    """The median over seeds, and for a learner also its worst seed."""
    median = percent(statistics.median(regrets(runs)))
    return f"{median} ({percent(max(regrets(runs)))})" if runs[0]["steps"] and not brief else median


def steps_to_close(task_runs: Sequence[Sequence[Row]]) -> str:
    medians = [statistics.median(float(run["steps_to_1_percent"] or math.inf) for run in runs) for runs in task_runs]
    return f"{steps:,.0f}" if math.isfinite(steps := statistics.median(medians)) else "never"


def markdown(lines: Iterable[Sequence[str]]) -> str:
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def table(rows: list[Row], tier: str, observation: str, methods: list[str], brief: bool = False) -> str:
    rows = [row for row in rows if (row["tier"], row["observation"]) == (tier, observation)]
    tasks = list(dict.fromkeys(row["task"] for row in rows))
    columns = [["", "---", *tasks, "**steps to 1%**" if tier == "basic" else "**rungs solved**", "longest run"]]
    for method in methods:
        task_runs = [[row for row in rows if (row["task"], row["method"]) == (task, method)] for task in tasks]
        seconds = [float(run["seconds"]) for runs in task_runs for run in runs if run["seconds"]]
        if tier == "basic":
            summary = steps_to_close(task_runs) if seconds else ""
        else:
            summary = f"{sum(statistics.median(regrets(runs)) <= SOLVED for runs in task_runs)} of {len(tasks)}"
        cells = [cell(runs, brief) for runs in task_runs]
        columns.append([method, "---:", *cells, summary, f"{max(seconds):.0f} s" if seconds else ""])
    lines = list(zip(*columns, strict=True))
    return markdown(lines[:-1] if brief else lines)


def further_seeds_table(rows: list[Row]) -> str:
    by_learner: dict[tuple[str, str], list[Row]] = {}
    for row in rows:
        if row["steps"]:
            by_learner.setdefault((row["method"], row["task"]), []).append(row)
    lines = [["learner", "task", "median (worst)", f"seeds within {SOLVED:.0%}"], ["---", "---", "---:", "---:"]]
    for (method, task), runs in sorted(by_learner.items(), key=lambda entry: entry[0][0]):
        solved = sum(regret <= SOLVED for regret in regrets(runs))
        lines.append([method, task, cell(runs, brief=False), f"{solved} of {len(runs)}"])
    return markdown(lines)


def write_table(page: Path, marker: str, text: str) -> None:
    between_markers = rf"(?s)(?<=<!-- {marker} -->).*?(?=<!-- end -->)"
    page.write_text(re.sub(between_markers, f"\n{text}\n", page.read_text("utf-8")), "utf-8")


def stopping_sets_figure(tasks: list[TaskResults]) -> Figure:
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


def copy_in(folder: RunFolder) -> None:
    tasks = by_task(folder.records())
    open_tasks = [task for task in tasks if task.tier == "open"]
    destination = OPEN if open_tasks else HARD_AND_BASIC
    if all(row["seed"] > 0 for task in tasks for row in task.rows()):
        destination = FURTHER_SEEDS
    for name in ("results.csv", "run.json"):
        shutil.copy(folder.path / name, destination)
    with own_style():
        if destination == OPEN:
            ladder_figure(open_tasks, colours_of(open_tasks)).savefig(OPEN / "ladders.png", dpi=110)
        elif destination == HARD_AND_BASIC:
            stopping_sets_figure(tasks).savefig(HARD_AND_BASIC / "stopping_sets.png", dpi=110)


if __name__ == "__main__":
    for path in sys.argv[1:]:
        copy_in(RunFolder(path))
    results = read_results(OPEN, HARD_AND_BASIC)
    for marker, contents in TABLES.items():
        write_table(DOCS / "leaderboard.md", marker, table(results, *contents))
    write_table(DOCS / "leaderboard.md", "further-seeds", further_seeds_table(read_results(FURTHER_SEEDS)))
    write_table(DOCS.parent / "README.md", "headline", table(results, *HEADLINE, brief=True))
