"""Measure mixtures: python benchmarks/strangers.py [ladder | widths | between]

ladder    The bounds on each rung, the CPU time that they take once compiled, and the baselines.
widths    How wide the bounds are on 30 random mixtures. Half of their kinds can herd for good.
between   The regret of detectors that assume a grid of beta, on people whose beta lies between its points.
"""

import sys
import time
import warnings

import gymnasium as gym
import numpy as np

from anticq_gym import Mixture, ThresholdAgent, baselines
from anticq_gym.solvers import Detector, evaluate, solve

DEADLINE = gym.make("anticq/Deadline-v0").unwrapped.problem


def ladder():
    solve(Mixture([DEADLINE]))  # This compiles the kernels.
    for task in ("Strangers1", "Strangers2", "Strangers3"):
        began, solution = time.process_time(), solve(task)
        print(task, solution, f"{time.process_time() - began:.1f} s")
        for make in (baselines.one_kind, baselines.cusum):
            result = evaluate(make(task), task, episodes=8000)
            print(f"    {make.__name__}: {result.cost:.2f} ± {result.error:.2f}", flush=True)


def random_kind(random, problem):
    """An agent with one switch point ignores its signal once the belief is high, and so herds for good."""
    accuracy = random.uniform(0.65, 0.95)
    problem = problem.replace(signal_matrix=[[accuracy, 1 - accuracy], [1 - accuracy, accuracy]])
    if random.random() < 0.5:
        return problem.replace(agent=ThresholdAgent([random.uniform(0.02, 0.7)], [5, 0]))
    return problem.replace(beta=random.uniform(0, 1), effort=random.uniform(0.8, 3), naive=random.random() < 0.5)


def widths():
    found = []
    for random in map(np.random.default_rng, range(30)):
        problem = DEADLINE.replace(change_rate=random.uniform(0.01, 0.1), false_alarm_cost=random.uniform(10, 100))
        solution = solve(Mixture([random_kind(random, problem) for _ in range(random.integers(2, 13))]))
        found.append(np.ptp(solution.bounds) / solution.cost)
    print(" ".join(f"{each:.2%}" for each in sorted(found)), f"\nmedian {np.median(found):.2%}")


def between():
    detectors = {}
    for points in (3, 21):
        grid = Mixture([DEADLINE.replace(beta=beta) for beta in np.linspace(0, 1, points)])
        detectors[f"{points} points"] = Detector(grid)
        detectors[f"{points} points, lapse .02"] = Detector(grid.replace(lapse=0.02))
        detectors[f"CUSUM, tuned on {points} points"] = baselines.cusum(grid)
    envs = [gym.make("anticq/DeadlineMemory-v1", beta=beta) for beta in np.random.default_rng(0).random(20)]
    warnings.filterwarnings("ignore", "the policy's model rules out")
    for name, detector in detectors.items():
        regrets = [evaluate(detector, env, episodes=2000).relative_regret for env in envs]
        print(f"{name}: median {np.median(regrets):.1%}, mean {np.mean(regrets):.1%}, worst {max(regrets):.1%}")


if __name__ == "__main__":
    for part in (ladder, widths, between):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
