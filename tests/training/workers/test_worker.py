"""However a worker ends, nobody waits for it and nothing that it started is left."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import cloudpickle
import pytest
from support import learners, wait_for
from support.runs import compare_here, is_gone

from anticq_gym.training import compare
from anticq_gym.training._runs._outcome import Outcome
from anticq_gym.training._workers._worker import Worker

pytestmark = pytest.mark.skipif(os.name == "nt", reason="needs fork and signals")


def job_of(run):
    return cloudpickle.dumps(type("Job", (), {"run": staticmethod(run)}))


def test_a_worker_that_is_killed_or_closed_takes_its_learners_processes_with_it():
    def holds_processes(progress):
        pool = ProcessPoolExecutor(1, get_context("fork"))
        program = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"])
        progress([os.getpid(), pool.submit(os.getpid).result(), program.pid])
        time.sleep(100)

    for ending in ("killed", "closed"):
        told = []
        with ThreadPoolExecutor() as threads, contextlib.closing(Worker()) as worker:
            outcome = threads.submit(worker.run, job_of(holds_processes), told.extend)
            processes = wait_for(told.copy)
            os.kill(processes[0], signal.SIGKILL) if ending == "killed" else worker.close()
            assert "exit code -9" in outcome.result(timeout=30).error
            wait_for(lambda processes=processes: all(map(is_gone, processes)), 10)


@pytest.mark.slow
def test_no_run_of_a_users_learner_inherits_anothers_global_values(tmp_path):
    compare_here(["Betting"], [], out=tmp_path)
    comparison = compare(["Betting"], [learners.builds_up], seeds=2, workers=1, out=tmp_path)
    first, second = (row["cost"] for row in comparison.rows if row["model"])
    assert first == second


@pytest.mark.slow
def test_jax_has_one_thread_for_its_arithmetic():
    pytest.importorskip("jax")
    if not os.path.isdir("/proc/self/task"):
        pytest.skip("needs the names of threads")

    def thread_names(progress):
        import pathlib

        import jax

        (jax.numpy.ones((300, 300)) @ jax.numpy.ones((300, 300))).block_until_ready()
        return Outcome({"names": [path.read_text() for path in pathlib.Path("/proc/self/task").glob("*/comm")]})

    with contextlib.closing(Worker()) as worker:
        assert sum("Eigen" in name for name in worker.run(job_of(thread_names), None).record["names"]) == 1
