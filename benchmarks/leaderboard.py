"""Publish run folders, and rewrite the tables and the picture that are made from the published results.

    python benchmarks/leaderboard.py [--replace] [RUN_FOLDER ...]

A folder may be unfinished, and may be added again later. Each generated part of a page lies between `<!-- NAME -->`
and `<!-- end -->`, where NAME is one of those in `generated_parts`.
"""

import argparse
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from anticq_gym._support._style import own_style
from anticq_gym.tasks._registry import CORE, CORE_BUDGET, TIERS
from anticq_gym.tasks._table import ANTICIPATING
from anticq_gym.training._published import FOLDER, Store, merged
from anticq_gym.training._report._documents import template
from anticq_gym.training._report._figures import COLOURS
from anticq_gym.training._report._ranking import Estimate, medians
from anticq_gym.training._report._rows import Row, TaskResults, by_task
from anticq_gym.training._report._tables import Table, estimate_text, table_of
from anticq_gym.training._runs._records import read_records

ROOT = Path(__file__).parents[1]
PAGES = ["README.md", "docs/learners.md", "docs/leaderboard.md"]
PICTURE = "docs/leaderboard/memories.png"
SHORT_BUDGET, BASIC_BUDGET = 2_000_000, 1_000_000
MEMORIES = {"gru": "GRU", "lstm": "LSTM", "mingru": "minGRU", "delta": "delta rule", "attention": "attention"}
OTHER_RUNGS = [task for tier in ("open", "streams", "strangers") for task in TIERS[tier] if task not in CORE]
LEAST_DRAWN = 0.001
NOTHING_YET = "No results yet."

Summaries = dict[tuple[str, str, int | None], Row]
"""By task, method and budget."""


def summaries_of(tasks: Sequence[TaskResults]) -> Summaries:
    """The best of a task's last-k rules is also there, as "last-k"."""
    summaries = medians([row for task in tasks for row in task.rows()])
    found = {(each["task"], each["method"], each["steps"]): each for each in summaries}
    for each in sorted(summaries, key=lambda each: each["cost"]):
        if each["method"].startswith("last-"):
            found.setdefault((each["task"], "last-k", None), each)
    return found


def markdown(table: Table) -> str:
    return template("table.md").render(tables=[table], notes=[]).strip() if len(table.lines) > 1 else NOTHING_YET


def transposed(table: Table) -> Table:
    return Table(table.caption, [list(column) for column in zip(*table.lines, strict=True)])


def regrets(found: Summaries, names: Sequence[str], steps: int, seeds: Mapping[str, int | None]) -> Table:
    """A column for each method in `seeds`, which says how many the page gives it. A cell with fewer or more says so.

    A baseline has None, and "ceiling" is that of `gru_q`.
    """

    def cell(name: str, method: str) -> str:
        summary = found.get((name, "gru_q" if method == "ceiling" else method, seeds[method] and steps), {})
        if not (estimate := summary.get("ceiling" if method == "ceiling" else "estimate")):
            return ""
        return estimate_text(estimate) + f"; n={estimate.seeds}" * (seeds[method] not in (None, estimate.seeds))

    lines = [(name.removesuffix("Memory"), {method: cell(name, method) for method in seeds}) for name in names]
    return table_of("", "rung", lines)


def sizes(found: Summaries) -> Table:
    """The fewest and the most weights over the core tier, and the state's size, which is the same on all."""
    lines = []
    for memory in MEMORIES:
        if own := [found[key] for name in CORE if (key := (name, f"{memory}_q", CORE_BUDGET)) in found]:
            weights = [each["weights"] for each in own]
            cells = {"weights": f"{min(weights):,} to {max(weights):,}", "state": f"{own[0]['state_size']:,}"}
            lines.append((f"{memory}_q", cells))
    return table_of("", "learner", lines)


def regret_label(share: float, _: object) -> str:
    """For a tick of a log axis, on which smaller regrets are drawn at `LEAST_DRAWN`."""
    return f"{'≤' * bool(share <= 1.01 * LEAST_DRAWN)}{100 * share:,g}%"


def memories_figure(found: Summaries) -> Figure:
    """For each rung and memory, the regret when taught and that from rewards, with lines for two rules."""
    figure = Figure((10, 4.2), layout="constrained")
    axes = figure.subplots()
    rules = {"cusum": ("CUSUM", "-"), "last-k": ("best last-k rule", ":")}
    for place, name in enumerate(CORE):
        axes.axvspan(place - 0.5, place + 0.5, color="#f3f3f3" if place % 2 else "white", linewidth=0)
        for method, (_, style) in rules.items():
            if summary := found.get((name, method, None)):
                height = max(summary["estimate"].median, LEAST_DRAWN)
                axes.hlines(height, place - 0.46, place + 0.46, "#555555", style, linewidth=1)
        for index, (memory, colour) in enumerate(zip(MEMORIES, COLOURS, strict=False)):
            for kind, shift, fill in (("taught", -0.035, "white"), ("q", 0.035, colour)):
                if summary := found.get((name, f"{memory}_{kind}", CORE_BUDGET)):
                    median, low, high = np.maximum(summary["estimate"][:3], LEAST_DRAWN)
                    across = place + 0.18 * (index - 2) + shift
                    axes.vlines(across, low, high, colour, linewidth=0.9)
                    axes.plot(across, median, "o", color=colour, markerfacecolor=fill, markersize=5.5)
    axes.set(yscale="log", xlim=(-0.5, len(CORE) - 0.5), ylim=(0.8 * LEAST_DRAWN, None), ylabel="relative regret")
    axes.set_xticks(range(len(CORE)), [name.removesuffix("Memory") for name in CORE])
    axes.yaxis.set_major_formatter(regret_label)
    axes.minorticks_off()
    keys = [
        Line2D([], [], color=colour, lw=5, label=name) for name, colour in zip(MEMORIES.values(), COLOURS, strict=False)
    ]
    for label, fill in (("from rewards", "black"), ("taught", "white")):
        keys.append(Line2D([], [], ls="", marker="o", color="black", markerfacecolor=fill, label=label))
    keys += [Line2D([], [], color="#555555", ls=style, lw=1, label=label) for label, style in rules.values()]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), columnspacing=1.2, handlelength=1.4)
    return figure


def anticipation_table(found: Summaries) -> Table:
    """Expected costs, so that the classical detector, which has no regret to speak of, can stand beside the rest."""
    columns = {
        "classical detector": ("", "classical", None),
        "optimum": ("", "optimal", None),
        "PPO, from the belief": ("", "ppo", BASIC_BUDGET),
        "RecurrentPPO, from the events": ("Memory", "recurrent_ppo", BASIC_BUDGET),
        "CUSUM, on the events": ("Memory", "cusum", None),
        "anticipation-blind": ("Memory", "anticipation-blind", None),
    }
    lines = {
        name: {
            heading: cost_text(found.get((name + suffix, method, steps)))
            for heading, (suffix, method, steps) in columns.items()
        }
        for name in ANTICIPATING
    }
    return table_of("", "expected cost", list(lines.items()))


def cost_text(summary: Row | None) -> str:
    if summary is None:
        return ""
    median, low, high = ((1 + share) * (summary["cost"] - summary["regret"]) for share in summary["estimate"][:3])
    return estimate_text(Estimate(median, low, high, *summary["estimate"][3:]), "{:.2f}".format, unit="")


def generated_parts(tasks: Sequence[TaskResults]) -> dict[str, str]:
    """By marker."""
    found = summaries_of(tasks)
    headline = {"gru_q": 10, "ceiling": 5, **{f"{memory}_q": 5 for memory in MEMORIES if memory != "gru"}}
    short = {"gru_q": 10, "gru_ppo": 10, "recurrent_ppo": 3, "stacked_ppo": 3, "hindsight": 10}
    tables = {
        "anticipation": anticipation_table(found),
        "headline": regrets(found, CORE, CORE_BUDGET, {**headline, "cusum": None, "last-k": None}),
        "taught": regrets(found, CORE, CORE_BUDGET, {f"{memory}_taught": 3 for memory in MEMORIES}),
        "other-rungs": transposed(regrets(found, OTHER_RUNGS, CORE_BUDGET, {"gru_q": 5})),
        "two-million": regrets(found, TIERS["open"], SHORT_BUDGET, short),
        "sizes": sizes(found),
    }
    return {marker: markdown(table) for marker, table in tables.items()}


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
    (root / PICTURE).parent.mkdir(exist_ok=True)
    with own_style():
        memories_figure(summaries_of(tasks)).savefig(root / PICTURE, dpi=110)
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
