"""How long a `Detector` takes to meet a false-alarm rate, on populations like those that `fit` makes of real logs."""

import argparse
import itertools
import time
import warnings

import numpy as np
from random_populations import random_set

from anticq_gym import Problem
from anticq_gym.solvers import AccuracyWarning, Detector

COUNT = 12
RATES = 0.05, 0.01, 0.2


def measure(problem: Problem, rate: float) -> tuple[float, bool]:
    """The CPU seconds, and whether the search warned."""
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        Detector(problem, false_alarm_rate=rate)
    return time.process_time() - began, bool(caught)


def detector_speed(seed: int = 0, count: int = COUNT) -> list[list[str]]:
    table = [["`Detector(false_alarm_rate=)`, by signal", "problems", "median time", "longest time", "warnings"]]
    for name, problems in ("finite", random_set(seed, count)), ("Gaussian", random_set(seed, count // 4, True)):
        measure(problems[0].replace(change_rate=2e-3), 0.9)  # Compile first.
        seconds, warned = np.array([measure(*pair) for pair in zip(problems, itertools.cycle(RATES))]).T
        times = f"{np.median(seconds):.1f} s", f"{seconds.max():.1f} s"
        table.append([name, str(len(problems)), *times, str(int(warned.sum()))])
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=COUNT)
    header, *rows = detector_speed(**vars(parser.parse_args()))
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|")
