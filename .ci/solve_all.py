"""Solve every problem that the package ships, and fail on any result that is not finite or not certified.

A family's problems are solved as `evaluate` solves them, and its test split also as `solve` does by default.
With --thorough, the train split is too, which takes several times as long.
"""

import argparse
import math
import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from anticq_gym import Family, Problem
from anticq_gym.solvers import Solution
from anticq_gym.solvers._solve import optimum, optimum_in_family
from anticq_gym.tasks._crowd import CROWDS
from anticq_gym.tasks._table import TASKS, as_task

Job = tuple[str, Problem, int | None]
"""A name, a problem, and the size of its split if it is to be solved as one of a family."""


def jobs(thorough: bool) -> Iterator[Job]:
    for name in [*TASKS, *CROWDS]:
        task = as_task(name)
        if not isinstance(task, Family):
            yield name, task, None
            continue
        for split, pairs in (("test", task.test), ("train", task.train)):
            for index, (problem, _) in enumerate(pairs):
                yield f"{name} {split}[{index}], in its family", problem, len(pairs)
                if thorough or split == "test":
                    yield f"{name} {split}[{index}]", problem, None


def fault_of(solution: Solution) -> str | None:
    lower, upper = solution.bounds
    if not (math.isfinite(lower + upper) and np.isfinite(solution.q(np.linspace(0, 1, 11))).all()):
        return "not finite"
    if not solution.certified:
        return "not certified"
    return None if lower <= solution.cost <= upper else "the cost lies outside its bounds"


def check(job: Job) -> str | None:
    name, problem, family_size = job
    solution = optimum(problem) if family_size is None else optimum_in_family(problem, family_size)
    fault = fault_of(solution) or (None if solution.converged else "the bounds are too wide")
    return fault and f"{name}: {fault}: {solution}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--thorough", action="store_true")
    parser.add_argument("--workers", type=int, default=2)
    arguments = parser.parse_args()
    everything = list(jobs(arguments.thorough))
    with ProcessPoolExecutor(arguments.workers) as pool:
        faults = [fault for fault in pool.map(check, everything, chunksize=32) if fault]
    print(*faults, f"{len(everything):,} solves, {len(faults):,} faults", sep="\n")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
