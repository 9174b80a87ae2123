"""Run jobs on a Dask cluster. Jobs and results travel as bytes, so no disk is shared."""

import contextlib
import dataclasses
import functools
import pickle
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


def _run_in_own_process(job: bytes, files: dict[str, bytes]) -> Outcome:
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


def _as_task(job: Job) -> Callable[[], bytes]:
    """The scheduler unpickles each task, and need not have this package. So all that names it stays inside bytes."""
    call = pickle.dumps(functools.partial(_run_in_own_process, *_packed(job)))
    return lambda: pickle.dumps(pickle.loads(call)())


def run_on_cluster(jobs: Sequence[Job], address: str, finish: Callable[[int, Outcome], None]) -> None:
    tasks = [_as_task(job) for job in jobs]
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {address}", file=sys.stderr)
        futures = {client.submit(task, key=f"anticq-{uuid.uuid4().hex}"): index for index, task in enumerate(tasks)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = pickle.loads(future.result())
            except ImportError as error:
                outcome = Outcome(error=f"each worker needs this version of anticq-gym[train,dask]: {error!r}")
            except (Exception, distributed.CancelledError) as error:
                outcome = Outcome(error=f"the cluster could not run it: {error!r}")
            future.release()  # While a result is held, Dask computes it again whenever its worker is lost.
            finish(futures[future], outcome)
