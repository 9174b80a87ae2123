"""The detector and the commands on logs, beside peers in the same run: python benchmarks/log_speed.py

Times are CPU seconds, and those of a command include starting Python.
"""

import collections
import csv
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import numpy as np
from env_speed import stepper

from anticq_gym import Population, SignalAgent, ThresholdAgent
from anticq_gym.logs import first_model, fit, read_log, simulate_log
from anticq_gym.solvers import Detector
from anticq_gym.tasks._table import as_problem

MIXED = as_problem("Betting").replace(agent=Population([ThresholdAgent([0.5], [1, 0]), SignalAgent()], lapse=0.05))
MILLION = 1_000_000
# A child inherits its parent's peak memory on Linux, so a small process stands between us and the command.
MEASURE = """import os, subprocess, sys
command = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(command.pid, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(status > 0)"""


def update_time(task: str) -> float:
    detector, log = Detector(task), simulate_log(task, 1, 50_000)
    columns = [log[name].tolist() for name in ("action", "second_action", "physical") if name in log.columns]

    def run() -> None:
        detector.reset()
        collections.deque(map(detector.update, *columns), maxlen=0)

    return min(timeit.repeat(run, number=1, repeat=3)) / len(log)


def run_detect(*arguments: object) -> tuple[float, float]:
    """The seconds that `anticq detect` takes, and its peak memory in MB."""
    command = [sys.executable, "-c", MEASURE, sys.executable, "-m", "anticq_gym", "detect", *map(str, arguments)]
    seconds, peak = map(float, subprocess.run(command, check=True, capture_output=True).stdout.split())
    return seconds, peak / 2**20


def detect_rows(folder: Path) -> list[list[str]]:
    file, model, past, rows = folder / "log.csv", folder / "model.toml", folder / "past.csv", []
    model.write_text(MIXED.to_toml())
    simulate_log(MIXED, 200, 100, seed=1).to_csv(past)
    cases = {
        "Ratings": ("Ratings", ["Ratings"]),
        "TeamAwareness": ("TeamAwareness", ["TeamAwareness"]),
        "a population, with times and `--calibrate`": (MIXED, [model, "--calibrate", past]),
    }
    for name, (problem, arguments) in cases.items():
        measured = []
        for count in (1000, MILLION // 4, MILLION):  # The first compiles.
            log = simulate_log(problem, 1000, count // 1000)
            if problem is MIXED:
                times = np.datetime64("2025-01-01T00:00:00") + np.arange(count)
                log = read_log(log.to_dict() | {"time": times.astype(str)})
            log.to_csv(file)
            measured.append(run_detect(*arguments, file))
        began = time.process_time()
        with file.open() as lines:
            collections.deque(csv.DictReader(lines), maxlen=0)
        peer, (_, (_, less), (seconds, more)) = time.process_time() - began, measured
        work = f"`anticq detect`, a million rows of {name} ({more:.0f} MB; {less:.0f} MB for a quarter of them)"
        rows.append([work, f"{seconds:.1f} s", "`csv.DictReader`", f"{seconds / peer:.1f}"])
    return rows


def logs() -> list[list[str]]:
    table, step = [["work", "time", "peer", "ratio"]], stepper("CartPole-v1", None, 0.5)
    for task in ("Ratings", "TeamAwareness", "MarketShock"):
        ours = update_time(task)
        table.append(
            [f"`Detector.update`, {task}", f"{1e6 * ours:.2f} µs", "a step of CartPole", f"{ours / step():.2f}"]
        )
    with tempfile.TemporaryDirectory() as folder:
        table += detect_rows(Path(folder))
    log, began = simulate_log(MIXED, 260, 50), time.process_time()
    fit(first_model(log), log)
    return [*table, ["`fit` with no model in hand, to 13,000 rows", f"{time.process_time() - began:.0f} s", "", ""]]


if __name__ == "__main__":
    header, *rows = logs()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
