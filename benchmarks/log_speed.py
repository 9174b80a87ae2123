"""The detector, and the commands on logs."""

import collections
import csv
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

from env_speed import stepper
from solver_speed import Table

from anticq_gym import Population, SignalAgent, ThresholdAgent
from anticq_gym.logs import fit, simulate_log
from anticq_gym.solvers import Detector
from anticq_gym.tasks._table import as_problem


def update_time(task: str) -> float:
    detector, log = Detector(task), simulate_log(task, 1, 50_000)
    columns = [log[name].tolist() for name in ("action", "second_action", "physical") if name in log.columns]

    def run() -> None:
        detector.reset()
        collections.deque(map(detector.update, *columns), maxlen=0)

    return min(timeit.repeat(run, number=1, repeat=3)) / len(log)


def logs() -> Table:
    table, step = [["work", "time", "peer", "ratio"]], stepper("CartPole-v1", None, 0.5)
    for task in ("Ratings", "TeamAwareness", "MarketShock"):
        ours = update_time(task)
        table.append(
            [f"`Detector.update`, {task}", f"{1e6 * ours:.2f} µs", "a step of CartPole", f"{ours / step():.2f}"]
        )
    with tempfile.TemporaryDirectory() as folder:
        for task in ("Ratings", "TeamAwareness"):
            command = [sys.executable, "-m", "anticq_gym", "detect", task, file := Path(folder, "log.csv")]
            for episodes in (1, 10_000):  # The first compiles.
                simulate_log(task, episodes, 100).to_csv(file)
                began = time.perf_counter()
                subprocess.run(command, check=True, capture_output=True)
            ours, began = time.perf_counter() - began, time.perf_counter()
            with file.open() as lines:
                collections.deque(csv.DictReader(lines), maxlen=0)
            peer = time.perf_counter() - began
            table.append(
                [
                    f"`anticq detect`, a million rows of {task}",
                    f"{ours:.1f} s",
                    "`csv.DictReader`",
                    f"{ours / peer:.1f}",
                ]
            )
    mixed = as_problem("Betting").replace(agent=Population([ThresholdAgent([0.5], [1, 0]), SignalAgent()], lapse=0.05))
    log, began = simulate_log(mixed, 260, 50), time.perf_counter()
    fit(mixed, log, ["change_rate", "signal_matrix", "switch_points", "shares", "lapse"])
    return [*table, ["`fit`, six numbers to 13,000 rows", f"{time.perf_counter() - began:.0f} s", "", ""]]
