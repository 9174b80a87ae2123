"""Speed and memory, beside peers in the same run, on one thread: python benchmarks/speed.py

docs/performance.md gives the method and the figures.
"""

import os

os.environ.update(dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], "1"))

import env_speed
import solver_speed

if __name__ == "__main__":
    for table in (
        env_speed.steps,
        solver_speed.against_quantecon,
        solver_speed.growth,
        env_speed.growth,
        env_speed.start_up,
    ):
        header, *rows = table()
        for row in (header, ["---"] * len(header), *rows):
            print("| " + " | ".join(row) + " |")
        print(flush=True)
