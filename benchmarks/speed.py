"""Speed and memory, beside peers in the same run, on one thread: python benchmarks/speed.py [TABLE ...]

docs/performance.md gives the method and the figures.
"""

import os
import sys

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"))

import env_speed
import log_speed
import rare_changes
import solver_speed
import waiting

TABLES = {
    "everyday": waiting.everyday,  # First, while no family has been made.
    "envs": env_speed.steps,
    "env-growth": env_speed.growth,
    "solver": solver_speed.against_quantecon,
    "solver-growth": solver_speed.growth,
    "rare": rare_changes.rare_changes,
    "logs": log_speed.logs,
    "first-use": waiting.first_use,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(TABLES):
        sys.exit(f"there is no table {unknown.pop()}; choose from {', '.join(TABLES)}")
    for name in sys.argv[1:] or TABLES:
        header, *rows = TABLES[name]()
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(row) + " |")
        print(flush=True)
