"""How well `fit` tells dread from present bias on the Dread task: python benchmarks/dread_recovery.py

Each trial draws a truth, simulates a log, and fits `beta` and `present_bias` from the task's own values. Every other
truth has no dread. Every other pair of truths has lapses, and then `lapse` is free too.
"""

import argparse
import time
import warnings

import numpy as np

from anticq_gym.logs import FitWarning, fit, log_likelihood, simulate_log
from anticq_gym.tasks._table import as_problem

DREAD = as_problem("Dread")


def trial(seed: int, episodes: int, steps: int) -> dict[str, float]:
    random = np.random.default_rng(seed)
    truth = {"beta": random.uniform(0.05, 1) * (seed % 2), "present_bias": random.uniform(0.2, 0.8)}
    if seed % 4 >= 2:
        truth["lapse"] = random.uniform(0.02, 0.1)
    log = simulate_log(problem := DREAD.replace(**truth), episodes, steps, seed)
    began = time.process_time()
    result = fit(DREAD, log, list(truth), seed=seed)
    low, high = result.intervals["beta"]
    return {
        **truth,
        "low": low,
        "high": high,
        "shortfall": log_likelihood(problem, log) - result.log_likelihood,
        "warnings": len(result.warnings),
        "seconds": time.process_time() - began,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"truths": 40, "first-seed": 0, "episodes": 100, "steps": 60}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    arguments, trials = parser.parse_args(), []
    warnings.simplefilter("ignore", FitWarning)
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.truths):
        trials.append(trial(seed, arguments.episodes, arguments.steps))
        print(seed, *(f"{name} {value:.4f}" for name, value in trials[-1].items()), sep="  ", flush=True)
    beta, low, high, shortfall, warned, seconds = (
        np.array([each[name] for each in trials])
        for name in ("beta", "low", "high", "shortfall", "warnings", "seconds")
    )
    print(f"the interval holds beta: {((low <= beta) & (beta <= high)).sum()} of {len(trials)}")
    print(f"it wrongly excludes 0: {(low[beta == 0] > 0).sum()} of {(beta == 0).sum()}")
    print(f"it rightly excludes 0: {(low[beta > 0] > 0).sum()} of {(beta > 0).sum()}")
    print(f"the truth is likelier than the fit: {(shortfall > 0.01).sum()}; fits that warn: {(warned > 0).sum()}")
    print(f"median width {np.median(high - low):.2g}; median CPU time {np.median(seconds):.1f} s")


if __name__ == "__main__":
    main()
