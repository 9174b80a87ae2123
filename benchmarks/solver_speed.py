"""The solver against QuantEcon's DiscreteDP, and as problems grow."""

import multiprocessing
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from anticq_gym import Problem
from anticq_gym.model._tables import tables_of
from anticq_gym.solvers import solve
from anticq_gym.solvers._pieces._cells import make_cells
from anticq_gym.solvers._pieces._transitions import point_chain
from anticq_gym.tasks._table import BASIC, NUDGE_LADDER, as_problem

GRID = np.linspace(0, 1, 100_001)
Table = list[list[str]]


def timed_solve(problem: Problem, tolerance: float | None = None) -> tuple[float, Any]:
    tables_of.cache_clear()
    began = time.perf_counter()
    solution = solve(problem, tolerance=tolerance)
    return time.perf_counter() - began, solution


def quantecon_values(problem: Problem) -> tuple[float, str, Any]:
    """The time, name and values of DiscreteDP's fastest method. Building its matrices is not timed."""
    import scipy.sparse
    from quantecon.markov import DiscreteDP

    count, bins = len(GRID), np.zeros(len(GRID), np.int64)
    chain = point_chain(tables_of(problem), GRID, bins, make_cells(GRID, bins))
    links = slice(chain.first[-1])
    rows = 2 * np.repeat(np.arange(count), np.diff(chain.first))
    left, share, chance = chain.target[links, 0], chain.position[links, 0], chain.chance[links, 0]
    stops = np.append(2 * np.arange(count) + 1, 2 * count)  # These lead to one more state, which is the end.
    entries = np.r_[chance * (1 - share), chance * share, np.ones(count + 1)]
    where = np.r_[rows, rows, stops], np.r_[left, left + 1, np.full(count + 1, count)]
    stopping = problem.false_alarm_cost * (1 - GRID)
    rewards = -np.append(np.column_stack([problem.delay_cost * GRID, stopping]).ravel(), 0)
    pairs = np.arange(2 * count + 1)
    model = DiscreteDP(rewards, scipy.sparse.csr_matrix((entries, where)), 1 - 1e-10, pairs // 2, pairs % 2)
    results = []
    for method in ("modified_policy_iteration", "modified_policy_iteration", "policy_iteration"):  # One warms up.
        began = time.perf_counter()
        # Its stopping rule scales epsilon by 1 - discount, so this asks for changes under 1e-10.
        values = model.solve(method, v_init=-np.append(stopping, 0), epsilon=1.0, max_iter=10_000).v
        results.append((time.perf_counter() - began, method, values[-1] - values[:-1]))
    return min(results, key=lambda result: result[0])


def against_quantecon() -> Table:
    table = [["task", "`solve`", "QuantEcon", "ratio", "our error: start, worst", "its error: start, worst"]]
    for task in list(BASIC)[:4]:
        problem = as_problem(task)
        their_time, method, theirs = quantecon_values(problem)
        our_time = statistics.median(timed_solve(problem)[0] for _ in range(21))
        truth = solve(problem, tolerance=1e-11).value(GRID)
        errors = [np.abs(values - truth) for values in (solve(problem).value(GRID), theirs)]
        label = "".join(word[0] for word in method.split("_")).upper()
        times = f"{our_time * 1e3:.1f} ms", f"{their_time * 1e3:,.0f} ms ({label})", f"{their_time / our_time:,.0f}×"
        table.append([task, *times, *(f"{error[0]:.0e}, {error.max():.0e}" for error in errors)])
    return table


def nudge_rungs() -> Table:
    """Each rung to a ten-thousandth of its cost and by default, beside the same problem without its nudges."""
    table = [["task", "to 1e-4 of the cost", "by default", "its width", "by default, without nudges"]]
    for task in NUDGE_LADDER:
        problem = as_problem(task)
        cost = solve(problem).cost  # This also compiles.
        quick, (seconds, solution) = timed_solve(problem, tolerance=1e-4 * cost)[0], timed_solve(problem)
        times = [f"{each * 1e3:.0f} ms" for each in (quick, seconds, timed_solve(problem.replace(nudges=[]))[0])]
        table.append([task, *times[:2], f"{solution.bounds[1] - solution.bounds[0]:.0e}", times[2]])
    return table


def scaled_problem(signals: int, bins: int) -> Problem:
    """TeamAwareness with other numbers of signals and bins, about equally informative."""
    tilt = np.exp(2 * np.linspace(0, 1, 2 * signals + 1)[1::2])
    middles = np.linspace(0, 1, 2 * bins + 1)[1::2]
    moves = np.exp(-3 * np.abs(middles[:, None] - middles)) * np.array([np.ones(bins), np.exp(-middles)])[:, None]
    return as_problem("TeamAwareness").replace(
        signal_matrix=np.array([tilt, tilt[::-1]]) / tilt.sum(), bin_matrices=moves / moves.sum(axis=2, keepdims=True)
    )


def measure_alone(problem: Problem) -> list[str]:
    warnings.simplefilter("ignore")
    solve("Accommodation")
    seconds, solution = timed_solve(problem)
    # Unlike getrusage, Linux's own figure does not inherit the parent's peak.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return [
        f"{seconds:.2f} s" if seconds >= 0.005 else "under 0.01 s",
        f"{peak:.0f} MB",
        f"{solution.pieces:,}",
        f"{solution.bounds[1] - solution.bounds[0]:.0e}",
    ]


def growth() -> Table:
    problems = {task: as_problem(task) for task in list(BASIC)[4:]}
    problems |= {
        f"{signals} signals, {bins} bins": scaled_problem(signals, bins) for signals, bins in ((4, 3), (40, 3), (4, 30))
    }
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        rows = [[name, *pool.submit(measure_alone, problem).result()] for name, problem in problems.items()]
    return [["`solve`", "time", "peak memory of the process", "cells", "width of the bounds"], *rows]
