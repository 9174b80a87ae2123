"""Publish run folders, and rewrite the tables and the picture that are made from the published results.

    python benchmarks/leaderboard.py [--replace] [RUN_FOLDER ...]

A folder may be unfinished, and may be added again later. Each generated part of a page lies between `<!-- NAME -->`
and `<!-- end -->`, where NAME is one of those in `generated_parts`.
"""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from anticq_gym._support._style import own_style
from anticq_gym.tasks._registry import SHORT_NAMES
from anticq_gym.tasks._table import ANTICIPATING
from anticq_gym.training._published import FOLDER, Store, merged
from anticq_gym.training._report._documents import template
from anticq_gym.training._report._figures import ladder_figure, looks_of
from anticq_gym.training._report._ranking import Estimate, leaderboard, medians
from anticq_gym.training._report._rows import Row, TaskResults, by_task
from anticq_gym.training._report._tables import Table, estimate_text, regret_table, table_of
from anticq_gym.training._runs._records import read_records

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "docs/anticipation.md", "docs/leaderboard.md"]
PICTURE = "docs/leaderboard/ladders.png"
LONG_BUDGET, SHORT_BUDGET, BASIC_BUDGET = 20_000_000, 2_000_000, 1_000_000
NOTHING_YET = "No results yet."


def rows_of(tasks: Sequence[TaskResults], tiers: Sequence[str], observation: str, steps: int) -> list[Row]:
    """The learners' rows with this budget. Those that needed the rewards to show the belief are left out."""
    rows = [row for task in tasks if task.name in SHORT_NAMES for row in task.rows() if row["tier"] in tiers]
    rows = [row for row in rows if (row["observation"], row["steps"]) == (observation, steps)]
    return [row for row in rows if not row["method"].endswith("(reward=expected)")]


def headline_rows(tasks: Sequence[TaskResults]) -> list[Row]:
    return rows_of(tasks, ["open", "streams"], "memory", LONG_BUDGET)


def markdown(table: Table) -> str:
    return template("table.md").render(tables=[table], notes=[]).strip() if len(table.lines) > 1 else NOTHING_YET


def regrets(rows: Sequence[Row]) -> str:
    """The tiers share the table, and its count of the tasks within 3%. Without the timer's rows there is no score."""
    rows = [row | {"tier": rows[0]["tier"]} for row in rows]
    return markdown(regret_table("", medians(rows), leaderboard(rows)))


def anticipation_table(tasks: Sequence[TaskResults]) -> str:
    """Expected costs, so that the classical detector, which has no regret to speak of, can stand beside the rest."""
    columns = {
        "classical detector": ("", "classical", None),
        "optimum": ("", "optimal", None),
        "PPO, from the belief": ("", "ppo", BASIC_BUDGET),
        "RecurrentPPO, from the events": ("Memory", "recurrent_ppo", BASIC_BUDGET),
        "CUSUM, on the events": ("Memory", "cusum", None),
        "anticipation-blind": ("Memory", "anticipation-blind", None),
    }
    summaries = medians([row for task in tasks for row in task.rows()])
    found = {(each["task"], each["method"], each["steps"]): each for each in summaries}
    lines = {
        name: {
            heading: cost_text(found.get((name + suffix, method, steps)))
            for heading, (suffix, method, steps) in columns.items()
        }
        for name in ANTICIPATING
    }
    return markdown(table_of("", "expected cost", list(lines.items())))


def cost_text(summary: Row | None) -> str:
    if summary is None:
        return ""
    median, low, high = ((1 + share) * (summary["cost"] - summary["regret"]) for share in summary["estimate"][:3])
    return estimate_text(Estimate(median, low, high, *summary["estimate"][3:]), "{:.2f}".format, unit="")


def generated_parts(tasks: Sequence[TaskResults]) -> dict[str, str]:
    """By marker."""
    return {
        "anticipation": anticipation_table(tasks),
        "headline": regrets(headline_rows(tasks)),
        "two-million": regrets(rows_of(tasks, ["open", "streams"], "memory", SHORT_BUDGET)),
        "ladders-from-the-belief": regrets(rows_of(tasks, ["hard", "nudge"], "belief", SHORT_BUDGET)),
        "basic-from-the-belief": regrets(rows_of(tasks, ["basic"], "belief", BASIC_BUDGET)),
    }


def rewritten(root: Path, page: str, parts: dict[str, str]) -> str:
    """The page's text with each of its generated parts made anew."""

    def made_anew(found: re.Match[str]) -> str:
        if found[1] not in parts:
            raise ValueError(f"{page} has the marker {found[1]}, which is none of {', '.join(parts)}")
        return f"<!-- {found[1]} -->\n\n{parts[found[1]]}\n\n<!-- end -->"

    return re.sub(r"(?s)<!-- ([\w-]+) -->.*?<!-- end -->", made_anew, (root / page).read_text("utf-8"))


def publish(folders: Sequence[Path], replace: bool = False, root: Path = ROOT, store_folder: Path = FOLDER) -> None:
    store = Store.read(store_folder)
    for folder in folders:
        if not (tasks := by_task(read_records(folder / "runs"))):
            raise ValueError(f"{folder} is no run folder, or has no results yet")
        before, store = len(store.lines), merged(store, tasks, replace)
        print(f"{folder}: {len(store.lines) - before:+,} results, which makes {len(store.lines):,}")
    store.write(store_folder)
    tasks = store.results()
    rows, rungs = headline_rows(tasks), {task.name: task.reference["rung"] for task in tasks}
    climbed = {row["task"] for row in rows}
    rows += [row for task in tasks if task.name in climbed for row in task.rows() if not row["steps"]]
    with own_style():
        if figure := ladder_figure(medians(rows), LONG_BUDGET, rungs, looks_of(rows)):
            (root / PICTURE).parent.mkdir(exist_ok=True)
            figure.savefig(root / PICTURE, dpi=110)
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
