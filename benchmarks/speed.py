"""Speed and memory, beside peers in the same run, on one thread: python benchmarks/speed.py [TABLE ...]

docs/performance.md gives the method and the figures.
"""

import importlib
import os
import sys

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"))
if hasattr(os, "sched_setaffinity"):  # JAX has no setting for its threads, but counts the cores that it may use.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

TABLES = {
    "envs": "env_speed:steps",
    "slowest-env": "env_speed:slowest",
    "frames": "env_speed:frames",
    "env-streams": "env_speed:streams",
    "env-growth": "env_speed:growth",
    "solver": "solver_speed:against_quantecon",
    "nudges": "solver_speed:nudge_rungs",
    "solver-growth": "solver_speed:growth",
    "rare": "rare_changes:rare_changes",
    "random-populations": "random_populations:random_populations",
    "detector": "detector_speed:detector_speed",
    "scoring": "waiting:everyday",
    "logs": "log_speed:logs",
    "first-solve": "waiting:first_solve",
    "first-use": "waiting:first_use",
    "learners": "learner_speed:learners",  # These come last, so that torch and JAX are not loaded for the rest.
    "further-seed": "learner_speed:further_seed",
    "many-streams": "learner_speed:many_streams",
    "slowest-jax": "jax_speed:slowest",
    "jax": "jax_speed:against_cartpole",
    "jax-streams": "jax_speed:by_streams",
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"there is no table {unknown.pop()}; choose from {', '.join(TABLES)}")
    for name in sys.argv[1:] or TABLES:
        module, function = TABLES[name].split(":")
        header, *rows = getattr(importlib.import_module(module), function)()
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(row) + " |")
        print(flush=True)
