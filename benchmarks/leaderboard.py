"""Publish run folders, and rewrite the tables and pictures that are made from the published results.

    python benchmarks/leaderboard.py [--replace] [RUN_FOLDER ...]

A folder may be unfinished, and may be added again later. Each generated part of a page lies between `<!-- NAME -->`
and `<!-- end -->`, where NAME is one of those in `generated_parts` or `PICTURES`.
"""

import argparse
import os
import re
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from anticq_gym._support._style import own_style
from anticq_gym.tasks._tiers import TIERS
from anticq_gym.training._published._merge import merged
from anticq_gym.training._published._store import FOLDER, Store
from anticq_gym.training._report import _sheets
from anticq_gym.training._report._ladders import ceiling_figure, ladder_figure
from anticq_gym.training._report._marks import colours_of
from anticq_gym.training._report._markup import Cell, markdown_list, markdown_table
from anticq_gym.training._report._ranking import budgets, medians, supported_orders
from anticq_gym.training._report._rows import Row, TaskResults, by_task, is_learner
from anticq_gym.training._runs._records import read_records

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "docs/leaderboard.md"]
PICTURES = {
    "ceiling-picture": "Each rung's regret, split into what the ceiling loses and what memory adds",
    "ladders-picture": "Median relative regret by rung, on each ladder",
}
"""By marker, what a picture shows. It is drawn into docs/leaderboard/."""
LONG_BUDGET, SHORT_BUDGET, BASIC_BUDGET = 20_000_000, 2_000_000, 1_000_000
LEADER = "gru_q"
"""The learner whose ceiling is shown."""
NOTHING_YET = "No results yet."


def rows_of(tasks: Sequence[TaskResults], tiers: Sequence[str], observation: str, steps: int) -> list[Row]:
    """The learners' rows with this budget, and the baselines' rows on the same tasks."""
    chosen = [task for task in tasks if task.tier in tiers and task.observation == observation]
    return [row for task in chosen if steps in task.budgets for row in task.rows() if row["steps"] in (steps, None)]


def headline_rows(tasks: Sequence[TaskResults]) -> list[Row]:
    return rows_of(tasks, ["open", "streams"], "memory", LONG_BUDGET)


def leaders_ceilings(rows: Sequence[Row]) -> list[Row]:
    return [summary for summary in medians(rows) if summary["method"] == LEADER and summary["ceiling"]]


def regret_table(rows: Sequence[Row], baselines: Sequence[str] = ()) -> str:
    shown = [each for each in medians(rows, supported_orders(rows)) if each["steps"] or each["method"] in baselines]
    return markdown_table(_sheets.regret_sheet("", shown)) if shown else NOTHING_YET


def orders_list(rows: Sequence[Row]) -> str:
    sentences = _sheets.order_sentences(supported_orders(rows), brief=True)
    return markdown_list(sentences) or "So far the seeds support no order."


def verdict_table(rows: Sequence[Row]) -> str:
    ceilings = leaders_ceilings(rows)
    return markdown_table(_sheets.ceiling_sheet(LEADER, ceilings)) if ceilings else NOTHING_YET


def anticipation_table(tasks: Sequence[TaskResults]) -> str:
    """Expected costs, so that the classical detector, which has no regret to speak of, can stand beside the rest."""
    names = [_sheets.short_name(task) for task in TIERS["anticipation"]]
    rows = [row for task in tasks for row in task.rows()]

    def baseline(heading: str, method: str) -> list[Cell]:
        costs = {row["task"]: baseline_text(row) for row in rows if row["method"] == method}
        texts = [costs.get(f"{name}Memory-v1") or costs.get(name, "") for name in names]
        return [Cell(text) for text in (heading, *texts, "", "")]

    def learner(heading: str, method: str, suffix: str) -> list[Cell]:
        wanted = [name + suffix for name in names]
        own = [row for row in rows if row["method"] == method and row["task"] in wanted]
        steps = max(budgets(own), default=None)
        found = {summary["task"]: summary for summary in medians(own) if summary["steps"] == steps}
        texts = [cost_text(found[task]) if task in found else "" for task in wanted]
        seeds = [found[task]["seeds"] if task in found else 0 for task in wanted]
        return [*_sheets.column(heading, texts, seeds), Cell(f"{steps:,}" if steps else "")]

    columns = [
        [Cell(text) for text in ("expected cost", *names, "seeds", "steps")],
        baseline("classical detector", "classical"),
        baseline("optimum", "optimal"),
        learner("PPO, from the belief", "ppo", ""),
        learner("RecurrentPPO, from the events", "recurrent_ppo", "Memory-v1"),
        baseline("anticipation-blind", "anticipation-blind"),
    ]
    return markdown_table(_sheets.sheet_of("", columns))


def baseline_text(row: Row) -> str:
    """A simulated cost has its error beside it, where that reaches the last digit."""
    return f"{row['cost']:.2f}" + (f" ± {row['error']:.2f}" if round(row["error"], 2) else "")


def cost_text(summary: Row) -> str:
    median, low, high = (f"{(1 + share) * summary['optimal']:.2f}" for share in summary["estimate"][:3])
    return f"{median} [{low}, {high}]" if summary["seeds"] > 1 else median


def generated_parts(tasks: Sequence[TaskResults]) -> dict[str, str]:
    """By marker."""
    long, short = headline_rows(tasks), rows_of(tasks, ["open", "streams"], "memory", SHORT_BUDGET)
    return {
        "anticipation": anticipation_table(tasks),
        "headline": regret_table(long),
        "headline-orders": orders_list(long),
        "verdicts": verdict_table(long),
        "two-million": regret_table(short),
        "two-million-orders": orders_list(short),
        "ladders-from-the-belief": regret_table(rows_of(tasks, ["hard", "nudge"], "belief", SHORT_BUDGET)),
        "basic-from-the-belief": regret_table(rows_of(tasks, ["basic"], "belief", BASIC_BUDGET), ["best-threshold"]),
    }


def figures(tasks: Sequence[TaskResults]) -> dict[str, Figure]:
    """By marker, those that there are results for."""
    rows = headline_rows(tasks)
    colours, rungs = colours_of([], list(filter(is_learner, rows))), {task.name: task.rung for task in tasks}
    drawn = {
        "ceiling-picture": ceiling_figure(f"{LEADER} after {LONG_BUDGET:,} steps", leaders_ceilings(rows)),
        "ladders-picture": ladder_figure(medians(rows), rungs, colours),
    }
    return {marker: figure for marker, figure in drawn.items() if figure}


def picture_path(root: Path, marker: str) -> Path:
    return root / "docs/leaderboard" / f"{marker.removesuffix('-picture')}.png"


def rewritten(root: Path, page: str, parts: dict[str, str]) -> str:
    """The page's text with each of its generated parts made anew. A picture that has not been drawn is left out."""
    links = dict.fromkeys(PICTURES, "")
    for marker, description in PICTURES.items():
        if (path := picture_path(root, marker)).exists():
            links[marker] = f"![{description}]({Path(os.path.relpath(path, (root / page).parent)).as_posix()})"
    known = parts | links

    def filled(found: re.Match[str]) -> str:
        if found[1] not in known:
            raise ValueError(f"{page} has the marker {found[1]}, which is none of {', '.join(known)}")
        return "\n\n".join(filter(None, [f"<!-- {found[1]} -->", known[found[1]], "<!-- end -->"]))

    return re.sub(r"(?s)<!-- ([\w-]+) -->.*?<!-- end -->", filled, (root / page).read_text("utf-8"))


def publish(folders: Sequence[Path], replace: bool = False, root: Path = ROOT, store_folder: Path = FOLDER) -> None:
    store = Store.read(store_folder)
    for folder in folders:
        if not (tasks := by_task(read_records(folder / "runs"))):
            raise ValueError(f"{folder} is no run folder, or has no results yet")
        before, store = len(store.lines), merged(store, tasks, replace)
        print(f"{folder}: {len(store.lines) - before:+,} results, which makes {len(store.lines):,}")
    store.write(store_folder)
    tasks = store.results()
    with own_style():
        for marker, figure in figures(tasks).items():
            picture_path(root, marker).parent.mkdir(exist_ok=True)
            figure.savefig(picture_path(root, marker), dpi=110)
    parts = generated_parts(tasks)
    for page in PAGES:
        (root / page).write_text(rewritten(root, page, parts), "utf-8", newline="\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folders", nargs="*", type=Path, metavar="RUN_FOLDER")
    parser.add_argument("--replace", action="store_true", help="drop the published results that conflict with these")
    arguments = parser.parse_args()
    if not FOLDER.resolve().is_relative_to(ROOT.resolve()):
        parser.error(f"anticq_gym is not imported from {ROOT}; install that clone with pip install -e")
    try:
        publish(arguments.folders, arguments.replace)
    except ValueError as error:
        parser.exit(2, f"error: {error}\n")
