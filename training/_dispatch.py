"""Send jobs to worker processes, on this machine or on a Dask cluster."""

import contextlib
import dataclasses
import functools
import os
import pickle
import queue
import sys
import tempfile
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import loky

from anticq_gym._support._users_code import RENAMED_MODULE
from anticq_gym.training._runs._jobs import Job, Outcome
from anticq_gym.training._worker import Libraries, Worker, WorkerError, packed

CONNECT_SECONDS = 10
_ALLOTMENTS = ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NCPUS", "PBS_NUM_PPN", "NSLOTS", "LSB_DJOB_NUMPROC"]
"""The variables in which SLURM, PBS, Grid Engine and LSF tell a job its CPUs. They need not bind it to those."""
Finish = Callable[[Job, Outcome], None]
"""Is given each job as it ends."""


def usable_cpus() -> int:
    """The CPUs that the process may run on, within a container's quota and what its job is allotted."""
    allotted = [int(text) for name in _ALLOTMENTS if (text := os.environ.get(name, "")).isdecimal() and int(text)]
    return min([int(loky.cpu_count()), *allotted])


def _packed(job: Job, libraries: Libraries) -> bytes:
    """A job gets the settings of the libraries that it may use, but our torch learners need torch's defaults."""
    learner = job.learner
    used = [name for name in libraries if learner and learner.may_use(name) and (name == "jax" or not learner.built_in)]
    try:
        return packed(job.run, {name: libraries[name] for name in used})
    except Exception as error:
        raise ValueError(f"{learner.name if learner else job.task} cannot be sent to a worker: {error}") from error


def _outcome(worker: Worker, job: bytes, keep: bool = False) -> Any:
    try:
        return worker.call(job, keep)
    except WorkerError as error:
        return Outcome(error=str(error))


def run_locally(jobs: Sequence[Job], libraries: Libraries, workers: int, finish: Finish) -> None:
    payloads = [(job, _packed(job, libraries)) for job in jobs]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()

    def run(payload: bytes, job: Job) -> Any:
        # A user's learner can leave anything behind, such as weights in a global that give the next seed a head start.
        worker, keep = idle.get(), job.learner is None or bool(job.learner.built_in)
        try:
            return _outcome(worker, payload, keep)
        finally:
            idle.put(worker)

    # Each thread only waits for a worker process. On the way out the workers are closed first, which frees the threads.
    with ThreadPoolExecutor(workers) as threads, contextlib.ExitStack() as stack:
        compiled = stack.enter_context(tempfile.TemporaryDirectory(prefix="anticq-", ignore_cleanup_errors=True))
        for _ in range(workers):
            idle.put(stack.enter_context(contextlib.closing(Worker(jax_cache=compiled))))
        futures = {threads.submit(run, payload, job): job for job, payload in payloads}
        for future in as_completed(futures):
            finish(futures.pop(future), future.result())


def _run_with_files(job: bytes, files: dict[str, bytes]) -> Any:
    # Dask's workers run tasks in threads, which would share torch's random state and each other's crashes.
    with tempfile.TemporaryDirectory(prefix="anticq-") as folder, contextlib.closing(Worker([folder])) as worker:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        return _outcome(worker, job)


def _as_task(job: Job, libraries: Libraries) -> Callable[[], bytes]:
    """No disk is shared, so the user's modules travel with the job."""
    files = dict(job.learner.files) if job.learner else {}
    if job.learner and isinstance(job.learner.source, str):
        where, _, function = job.learner.source.rpartition(":")
        if (file := Path(where)).suffix == ".py":  # Its path means nothing there, so it becomes a module.
            name = file.stem if file.name in files else f"{RENAMED_MODULE}learner"
            files[f"{name}.py"] = file.read_bytes()
            job = dataclasses.replace(job, learner=dataclasses.replace(job.learner, source=f"{name}:{function}"))
    # The scheduler unpickles each task, and need not have this package. So all that names it stays inside bytes.
    call = pickle.dumps(functools.partial(_run_with_files, _packed(job, libraries), files))
    return lambda: pickle.dumps(pickle.loads(call)())


def run_on_cluster(jobs: Sequence[Job], libraries: Libraries, address: str, finish: Finish) -> None:
    import distributed  # Imported late, because it needs the dask extra.

    tasks = [(job, _as_task(job, libraries)) for job in jobs]
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {address}", file=sys.stderr)
        futures = {client.submit(task, key=f"anticq-{uuid.uuid4().hex}"): job for job, task in tasks}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = pickle.loads(future.result())
            except ImportError as error:
                outcome = Outcome(error=f"each worker needs this version of anticq-gym[train,dask]: {error!r}")
            except (Exception, distributed.CancelledError) as error:
                outcome = Outcome(error=f"the cluster could not run it: {error!r}")
            future.release()  # While a result is held, Dask computes it again whenever its worker is lost.
            finish(futures[future], outcome)
