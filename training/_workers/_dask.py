"""Run jobs on a Dask cluster. Jobs and results travel as bytes, so no disk is shared."""

import contextlib
import dataclasses
import functools
import sys
import tempfile
import uuid
from collections.abc import Callable, Sequence
from pathlib import Path

import distributed

from anticq_gym._support._users_modules import RENAMED_MODULE
from anticq_gym.training._runs._jobs import Job
from anticq_gym.training._runs._outcome import Outcome
from anticq_gym.training._workers._local import pickled
from anticq_gym.training._workers._worker import Worker

CONNECT_SECONDS = 10


def _run_in_own_process(payload: tuple[bytes, dict[str, bytes]]) -> Outcome:
    job, files = payload
    # Dask's workers run tasks in threads, which would share torch's random state and each other's crashes.
    with tempfile.TemporaryDirectory(prefix="anticq-") as folder, contextlib.closing(Worker([folder])) as worker:
        for name, content in files.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(content)
        return worker.run(job, lambda done: None)


def _packed(job: Job) -> tuple[bytes, dict[str, bytes]]:
    """The job, and the user's modules that it needs and that the cluster therefore lacks."""
    if not (job.learner and job.learner.sources):
        return pickled(job), {}
    files, source = dict(job.learner.sources.files), job.learner.source
    if isinstance(source, str) and (file := Path(source.rpartition(":")[0])).suffix == ".py":
        # The file's path means nothing there, so it becomes a module.
        name = file.stem if file.name in files else f"{RENAMED_MODULE}learner"
        files[f"{name}.py"], source = file.read_bytes(), f"{name}:{source.rpartition(':')[2]}"
    return pickled(dataclasses.replace(job, learner=dataclasses.replace(job.learner, source=source))), files


def run_on_cluster(jobs: Sequence[Job], address: str, finish: Callable[[int, Outcome], None]) -> None:
    payloads = [_packed(job) for job in jobs]
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {address}", file=sys.stderr)
        futures = {
            client.submit(functools.partial(_run_in_own_process, payload), key=f"anticq-{uuid.uuid4().hex}"): index
            for index, payload in enumerate(payloads)
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except (Exception, distributed.CancelledError) as error:
                outcome = Outcome(error=f"the cluster could not run it: {error!r}")
            finish(futures[future], outcome)
