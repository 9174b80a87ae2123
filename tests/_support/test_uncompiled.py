"""Small work runs without compiling, gives way to compiled kernels in time, and has the same result."""

import importlib
import math
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from support import ROOT, python

from anticq_gym._support import _uncompiled

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
SOURCE = """
import math
import numpy as np
from anticq_gym._support._jit import kernel, subroutine
from anticq_gym._support._uncompiled import uncompiled_while_small

@subroutine
def add_one(totals):
    totals[0] += 1.0

@kernel
def count(totals, times):
    for _ in range(times):
        add_one(totals)

@uncompiled_while_small
def counted(times, size=1):
    totals = np.zeros(size)
    count(totals, times)
    return totals[0]

@kernel
def log_over(number, divisors):
    return math.log(number) / divisors[0]

marked_log_over = uncompiled_while_small(lambda number, divisor: log_over(number, np.array([divisor])))
"""
SOLVES = """
import hashlib, math, sys, warnings
import numpy as np
from support.random_problems import random_nudged, random_population, random_problem
from anticq_gym._support import _uncompiled
from anticq_gym.solvers import solve
from anticq_gym.tasks._table import as_problem

_uncompiled._seconds_left, _uncompiled.MOST_BYTES = float(sys.argv[1]), math.inf
warnings.simplefilter("ignore")
seeds = range(int(sys.argv[2]), int(sys.argv[3]))
problems = [make(seed) for make in (random_problem, random_population, random_nudged) for seed in seeds]
problems += [random_problem(seed, change_rate=1e-4).replace(false_alarm_cost=1e4) for seed in seeds[::3]]
classical = as_problem("Classical").replace(initial_belief="uniform")
problems += [classical.replace(signal_shift=0.5 + seed) for seed in seeds[::6]]
for problem in problems:
    found, beliefs = solve(problem, max_pieces=60), np.linspace(0, 1, 7)
    arrays = found._cells.low, found._values, found._going, found.value(beliefs), found.q(beliefs)
    print(found.cost, found.bounds, hashlib.sha256(b"".join(each.tobytes() for each in arrays)).hexdigest())
"""
COSTS = """
import sys
from anticq_gym._support import _uncompiled
from anticq_gym.solvers import solve
from anticq_gym.solvers._policy_cost import score_policy
from anticq_gym.solvers._search._goal import Goal

_uncompiled._seconds_left = float(sys.argv[1])
for task in ("Betting", "Accommodation", "Classical"):
    print(score_policy(solve(task), [[(0.0, 0.9 - 1e-16, 0), (0.9, 1.0, 1)]], 10_000, Goal(1e-4))._replace(cells=None))
"""


def new_process():
    """As far as the module `counting` can tell."""
    _uncompiled._seconds_left = _uncompiled.SECONDS
    sys.modules.pop("counting", None)
    return importlib.import_module("counting")


@pytest.fixture
def counting(tmp_path, monkeypatch):
    (tmp_path / "counting.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(_uncompiled, "_seconds_left", 0.0)  # This has it put back afterwards.
    yield new_process()
    sys.modules.pop("counting", None)


def test_small_work_is_not_compiled_and_large_work_is(counting):
    assert counting.counted(5) == 5 and not counting.count.signatures
    assert counting.counted(5, size=_uncompiled.MOST_BYTES) == 5 and counting.count.signatures


def test_a_long_kernel_is_ended_and_leaves_no_trace_in_the_result(counting):
    _uncompiled._seconds_left = 0.02
    assert counting.counted(10**8) == 10**8 and counting.count.signatures


def test_small_work_adds_up(counting):
    _uncompiled._seconds_left = 0.05
    assert all(counting.counted(1000) == 1000 for _ in range(1000)) and counting.count.signatures


def test_a_kernel_that_is_on_the_disk_is_used_at_once(counting):
    counting.count(np.zeros(1), 1)
    later = new_process()
    assert later.counted(5) == 5 and sum(later.count.stats.cache_hits.values()) == 1


def test_arithmetic_that_python_refuses_gives_what_compiled_code_gives(counting):
    with np.errstate(all="raise"):
        assert counting.marked_log_over(2.0, 0.0) == math.inf and not counting.log_over.signatures
    assert counting.marked_log_over(0.0, 1.0) == -math.inf and counting.log_over.signatures


def test_threads_run_out_of_time_without_harming_each_other(counting):
    _uncompiled._seconds_left, times = 0.05, [10**7, *range(0, 20_000, 500)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(counting.counted, times)) == times


def test_the_command_solves_small_tasks_without_compiling(tmp_path):
    script = """
from anticq_gym._support import _uncompiled
from anticq_gym.cli import main
_uncompiled._seconds_left = 600  # How long it takes is for the benchmark to say.
for task in ("Betting", "Accommodation", "Ratings", "Classical", "ChangeBlindness"):
    assert main(["solve", task]) == 0
"""
    assert "5.70441" in python("-c", script, NUMBA_CACHE_DIR=str(tmp_path)).stdout
    assert not list(tmp_path.rglob("*.nbc"))


def test_a_threshold_is_costed_uncompiled_and_the_same_bit_for_bit(tmp_path):
    uncompiled = python("-c", COSTS, "inf", NUMBA_CACHE_DIR=str(tmp_path)).stdout
    assert not list(tmp_path.rglob("*.nbc"))
    assert uncompiled == python("-c", COSTS, 0).stdout != ""


@pytest.mark.parametrize("seeds", [(0, 1), pytest.param((1, 8), marks=pytest.mark.slow)])
def test_solutions_are_the_same_bit_for_bit(seeds, tmp_path):
    uncompiled = python("-c", SOLVES, "inf", *seeds, cwd=ROOT / "tests", NUMBA_CACHE_DIR=str(tmp_path)).stdout
    assert not list(tmp_path.rglob("*.nbc"))
    assert uncompiled == python("-c", SOLVES, 0, *seeds, cwd=ROOT / "tests").stdout != ""
