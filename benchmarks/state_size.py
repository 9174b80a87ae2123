"""Teach GRUs of several sizes on 4 to 32 streams, and write the figures and their picture into docs/leaderboard.

    python benchmarks/state_size.py RUN_FOLDER [SEEDS]

The same command resumes. With 0 seeds it trains nothing, and only draws what the folder has.
"""

import csv
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
from leaderboard import LEAST_DRAWN, regret_label
from matplotlib.figure import Figure

from anticq_gym._support._style import own_style
from anticq_gym.tasks._registry import CORE_BUDGET
from anticq_gym.training import compare
from anticq_gym.training._report._figures import COLOURS
from anticq_gym.training._report._rows import Row, grouped

OUT = Path(__file__).parents[1] / "docs/leaderboard"
STREAMS, WIDTHS = [4, 8, 16, 32], [4, 8, 16, 32, 64]


def measured(folder: str, seeds: int) -> list[Row]:
    """A GRU's state has as many numbers as it is wide."""
    tasks = {f"{count} streams": gym.make("anticq/Streams4Memory-v1", streams=count) for count in STREAMS}
    settings = {"gru_taught": [{"memory_width": width} for width in WIDTHS]} if seeds else {}
    runs = compare(tasks, list(settings), settings=settings, seeds=seeds or 1, steps=CORE_BUDGET, out=folder).rows
    rows = [
        {
            "streams": int(run["task"].split()[0]),
            "width": int(run["method"].strip(")").partition("=")[2]),
            "seed": run["seed"],
            "relative_regret": round(run["relative_regret"], 5),
            "relative_error": round(run["error"] / (run["cost"] - run["regret"]), 5),
        }
        for run in runs
        if run["steps"]
    ]
    return sorted(rows, key=lambda row: tuple(row.values()))


def figure_of(rows: list[Row]) -> Figure:
    figure = Figure((6.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for (count, own), colour in zip(grouped(rows, lambda row: row["streams"]).items(), COLOURS, strict=False):
        by_width = grouped(own, lambda row: row["width"])
        regrets = [[max(row["relative_regret"], LEAST_DRAWN) for row in seeds] for seeds in by_width.values()]
        axes.plot(list(by_width), list(map(np.median, regrets)), "o-", color=colour, label=f"{count} streams")
        axes.vlines(list(by_width), list(map(min, regrets)), list(map(max, regrets)), colour, linewidth=0.9)
    axes.set(xscale="log", yscale="log", xlabel="numbers in the GRU's state", ylabel="relative regret when taught")
    axes.set_xticks(WIDTHS, list(map(str, WIDTHS)))
    axes.yaxis.set_major_formatter(regret_label)
    axes.minorticks_off()
    figure.legend(loc="outside right center")
    return figure


if __name__ == "__main__":
    results = measured(sys.argv[1], int(sys.argv[2]) if len(sys.argv) > 2 else 3)
    with (OUT / "state_size.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, list(results[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(results)
    with own_style():
        figure_of(results).savefig(OUT / "state_size.png", dpi=110)
