"""The width of the bounds, and the time, on seeded random populations like those that `fit` makes of real logs."""

import argparse
import time
import warnings

import numpy as np
from scipy.special import expit

from anticq_gym import Population, Problem, SignalAgent, ThresholdAgent
from anticq_gym.solvers import AccuracyWarning, solve

COUNT = 40
NARROW = 1e-3


def random_population(random: np.random.Generator, gaussian: bool = False) -> Problem:
    """A threshold agent and a signal agent, with lapses, a rare change and dear false alarms.

    A Gaussian signal cannot be shown as an action, so there a second threshold agent takes the signal agent's place.
    """
    signals = int(random.integers(2, 4))

    def threshold_agent() -> ThresholdAgent:
        switches = int(random.integers(1, 5))
        actions = np.cumsum(random.integers(1, signals, switches + 1)) % signals  # Each differs from the one before.
        return ThresholdAgent(expit(np.sort(random.uniform(-9, 4, switches))), actions)

    share, change_rate = random.uniform(0.1, 0.9), float(np.exp(random.uniform(np.log(3e-5), np.log(1e-2))))
    members = [threshold_agent(), threshold_agent() if gaussian else SignalAgent()]
    return Problem(
        agent=Population(members, [share, 1 - share], lapse=random.uniform(0, 0.2)),
        change_rate=change_rate,
        delay_cost=1,
        false_alarm_cost=1000 ** random.random() / change_rate,
        signal_matrix=None if gaussian else random.dirichlet(np.ones(signals), 2),
        signal_shift=random.uniform(0.3, 2) if gaussian else None,
    )


def random_set(seed: int = 0, count: int = COUNT, gaussian: bool = False) -> list[Problem]:
    return [random_population(np.random.default_rng([seed, index]), gaussian) for index in range(count)]


def measure(problem: Problem) -> tuple[float, float]:
    """The width of the bounds as a share of the cost, and the CPU seconds."""
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        solution = solve(problem)
    return (solution.bounds[1] - solution.bounds[0]) / solution.cost, time.process_time() - began


def random_populations(seed: int = 0, count: int = COUNT) -> list[list[str]]:
    table = [["signals", "problems", "within 0.1%", "median width", "widest", "median time", "longest time"]]
    for name, problems in ("finite", random_set(seed, count)), ("Gaussian", random_set(seed, count // 4, True)):
        solve(problems[0].replace(change_rate=2e-3), tolerance=1.0)  # Compile first.
        widths, seconds = np.array([measure(problem) for problem in problems]).T
        shares = f"{np.median(widths):.3%}", f"{widths.max():.3%}"
        times = f"{np.median(seconds):.1f} s", f"{seconds.max():.1f} s"
        table.append([name, str(len(problems)), str((widths <= NARROW).sum()), *shares, *times])
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=COUNT)
    header, *rows = random_populations(**vars(parser.parse_args()))
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|")
