"""A real scheduler and two workers on the loopback address."""

import contextlib
import json
import os
import pickle
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import learners, outcomes, wait_for
from support.runs import compare_here

from anticq_gym.training import compare
from anticq_gym.training._runs._jobs import Outcome

distributed = pytest.importorskip("distributed")


@contextlib.contextmanager
def daemon(folder, *arguments):
    """It runs in `folder`. For the scheduler, a file there takes the place of this package and cannot be imported."""
    folder.mkdir()
    if "scheduler" in arguments:
        (folder / "anticq_gym.py").write_text("raise ImportError('not installed here')")
    command = [
        sys.executable,
        "-m",
        "dask",
        *arguments,
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_a_worker_is_killed_in_mid_run(tmp_path):
    file = tmp_path / "scheduler.json"
    # The workers start in empty folders, where they cannot import the learners.
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/sibling.py").write_text("def rule(seen):\n    return seen[:, 0] > 0.3\n")
    (tmp_path / "mine/late_import.py").write_text("def train(*given):\n    import sibling\n    return sibling.rule\n")
    run = {
        "tasks": ["Betting"],
        "learners": [learners.gated],
        "seeds": [1],
        "steps": 2000,
    }
    run["settings"] = {"gated": {"folder": str(tmp_path)}}
    others = {
        **run,
        "learners": ["a2c", learners.dies, f"{tmp_path}/mine/late_import.py:train"],
        "seeds": 1,
        "settings": {"a2c": {"stop_bias": 5}},  # A policy that is eager to stop is quick to score.
    }
    with contextlib.ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor())
        stack.enter_context(daemon(tmp_path / "scheduler", "scheduler", "--port", "0", "--scheduler-file", str(file)))
        address = json.loads(
            wait_for(lambda: file.exists() and file.read_text().strip().endswith("}") and file.read_text())
        )["address"]
        assert address.startswith("tcp://127.0.0.1:")
        workers = [
            stack.enter_context(daemon(tmp_path / name, "worker", address, "--nthreads", "1", "--no-nanny"))
            for name in "ab"
        ]
        future = threads.submit(compare, **run, scheduler=address, out=tmp_path / "remote")
        victim = int(
            wait_for(lambda: (future.done() and future.result()) or next(tmp_path.glob("began-1-*"), None)).name.split(
                "-"
            )[3]
        )
        assert victim in [worker.pid for worker in workers]
        os.kill(victim, signal.SIGKILL)
        wait_for(lambda: len(list(tmp_path.glob("began-1-*"))) == 2)
        (tmp_path / "go").touch()
        assert not future.result(timeout=300).failures
        remote = compare(**others, scheduler=address, out=tmp_path / "remote")
    compare_here(**run, out=tmp_path / "local")
    others["learners"].remove(learners.dies)
    local = compare_here(**others, out=tmp_path / "local")
    assert outcomes(remote.rows) == outcomes(local.rows)
    assert sum(bool(row["steps"]) for row in remote.rows) == 3
    assert [failure["method"] for failure in remote.failures] == ["dies"]
    assert len(list(tmp_path.glob("remote/models/*.zip"))) == 1
    assert len(list(tmp_path.glob("remote/models/*.policy"))) == 2


def test_the_cluster_forgets_a_job_that_was_collected_and_so_never_runs_it_again(tmp_path, monkeypatch):
    from anticq_gym.training._dispatch import run_on_cluster

    def stub(job, libraries):
        def task():
            with (tmp_path / job).open("a") as file:
                file.write("ran ")
            while job == "last" and not (tmp_path / "go").exists():
                time.sleep(0.02)
            return pickle.dumps(Outcome({"job": job}))

        return task

    monkeypatch.setattr("anticq_gym.training._dispatch._as_task", stub)
    finished, jobs = [], ["first", "second", "last"]
    local = {"host": "127.0.0.1", "protocol": "tcp", "processes": False}
    # Without a dashboard, Dask still serves a few pages, and by default on every address.
    local |= {"dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with (
        ThreadPoolExecutor() as threads,
        distributed.LocalCluster(n_workers=1, threads_per_worker=3, **local) as cluster,
    ):
        done = threads.submit(run_on_cluster, jobs, {}, cluster.scheduler_address, lambda job, _: finished.append(job))
        try:
            wait_for(lambda: len(finished) == 2, 30)
            # Dask computes again all that its scheduler still knows.
            wait_for(lambda: len(cluster.scheduler.tasks) == 1, 10)
        finally:
            (tmp_path / "go").touch()
        done.result(timeout=30)
    assert sorted(finished) == sorted(jobs) and {(tmp_path / job).read_text() for job in jobs} == {"ran "}


def test_a_bad_address_is_named(tmp_path):
    with pytest.raises(ValueError, match="cannot reach a Dask scheduler at nonsense"):
        compare(["Betting"], ["ppo"], scheduler="nonsense://127.0.0.1", out=tmp_path)
