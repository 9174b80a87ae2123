"""However a worker ends, nobody waits for it and nothing that it started is left."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
from support import learners, wait_for
from support.runs import compare_here, is_gone, learners_rows

from anticq_gym.training import compare
from anticq_gym.training._dispatch import _ALLOTMENTS, usable_cpus
from anticq_gym.training._worker import Worker, WorkerError, library_settings, packed

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs fork and signals")


def test_a_worker_that_is_killed_or_closed_takes_its_learners_processes_with_it(tmp_path):
    def holds_processes():
        pool = ProcessPoolExecutor(1, get_context("fork"))
        program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"])
        (tmp_path / f"{ending}-{os.getpid()}-{pool.submit(os.getpid).result()}-{program.pid}").touch()
        time.sleep(100)

    for ending in ("killed", "closed"):
        with ThreadPoolExecutor() as threads, contextlib.closing(Worker()) as worker:
            outcome = threads.submit(worker.call, packed(holds_processes, {}))
            told = wait_for(lambda ending=ending: next(tmp_path.glob(f"{ending}-*"), None))
            processes = list(map(int, told.name.split("-")[1:]))
            os.kill(processes[0], signal.SIGKILL) if ending == "killed" else worker.close()
            with pytest.raises(WorkerError, match="exit code -9"):
                outcome.result(timeout=30)
            wait_for(lambda processes=processes: all(map(is_gone, processes)), 10)


@pytest.mark.slow
def test_no_run_of_a_users_learner_inherits_anothers_global_values(tmp_path, checks_in_place):
    compare_here(["Betting"], [], out=tmp_path)
    comparison = compare(["Betting"], [learners.builds_up], seeds=2, workers=1, out=tmp_path)
    first, second = (row["cost"] for row in comparison.rows if row["model"])
    assert first == second


@pytest.mark.slow
def test_jax_has_one_thread_for_its_arithmetic():
    pytest.importorskip("jax")
    if not os.path.isdir("/proc/self/task"):
        pytest.skip("needs the names of threads")

    def thread_names():
        import pathlib

        import jax

        (jax.numpy.ones((300, 300)) @ jax.numpy.ones((300, 300))).block_until_ready()
        return [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]

    with contextlib.closing(Worker()) as worker:
        assert sum("Eigen" in name for name in worker.call(packed(thread_names, {}))) == 1


@pytest.mark.slow
def test_settings_of_jax_and_torch_reach_the_learner_and_the_check_of_its_policy(tmp_path):
    jax = pytest.importorskip("jax")
    import torch

    def precise(make_env, seed, steps):
        def policy(seen):
            assert jax.config.jax_default_matmul_precision == "highest" and torch.zeros(1).dtype == torch.float64
            assert jax.numpy.zeros(1).dtype == level.dtype == "float64"
            return seen[:, 0] > float(level)

        return policy

    compare_here(["Betting"], [], out=tmp_path)
    jax.config.update("jax_enable_x64", True)
    torch.set_default_dtype(torch.float64)
    try:
        level = jax.numpy.asarray(0.45)
        with jax.default_matmul_precision("highest"):
            comparison = compare(["Betting"], [precise], seeds=1, workers=1, out=tmp_path)
    finally:
        jax.config.update("jax_enable_x64", False)
        torch.set_default_dtype(torch.float32)
    assert not comparison.failures and learners_rows(comparison)["precise"]["model"]


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_CPUS_PER_TASK": "4", "SLURM_CPUS_ON_NODE": "8"}, 4),
        ({"SLURM_CPUS_ON_NODE": "8"}, 8),
        ({"NSLOTS": "3"}, 3),
        ({"LSB_DJOB_NUMPROC": "200"}, 64),
        ({"NCPUS": "0", "SLURM_CPUS_PER_TASK": "some"}, 64),
    ],
)
def test_what_a_cluster_allots_limits_the_workers(monkeypatch, variables, expected):
    monkeypatch.setattr("loky.cpu_count", lambda: 64)
    for name in _ALLOTMENTS:
        monkeypatch.setenv(name, variables.get(name, ""))
    assert usable_cpus() == expected


@pytest.mark.slow
def test_workers_share_compiled_code_unless_the_user_has_a_cache(tmp_path, monkeypatch):
    pytest.importorskip("jax")

    def is_found_in_the_cache():
        import jax

        events = []
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        jax.monitoring.register_event_listener(events.append)
        jax.jit(lambda value: 3 * value)(2)
        return "/jax/compilation_cache/cache_hits" in events

    def in_a_worker():
        with contextlib.closing(Worker(jax_cache=str(tmp_path / "ours"))) as worker:
            return worker.call(packed(is_found_in_the_cache, library_settings()))

    assert [in_a_worker(), in_a_worker()] == [False, True] and (tmp_path / "ours/.lockfile").exists()
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path / "own"))
    assert not in_a_worker() and list(tmp_path.glob("own/*-cache"))
