"""Run jobs on this machine, in a few worker processes."""

import contextlib
import functools
import queue
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

import cloudpickle

from anticq_gym.training._runs._jobs import Job
from anticq_gym.training._runs._outcome import Outcome
from anticq_gym.training._workers._worker import Worker


def pickled(job: Job) -> bytes:
    """With cloudpickle, so that a learner from a script or a notebook can travel too."""
    try:
        return bytes(cloudpickle.dumps(job))
    except Exception as error:
        name = job.learner.name if job.learner else job.task
        raise ValueError(f"{name} cannot be sent to a worker process: {error}") from error


def run_locally(
    jobs: Sequence[Job],
    workers: int,
    progress: Callable[[int, int], None],
    finish: Callable[[int, Outcome], None],
) -> None:
    """Both callbacks take the job's index first, and are called from threads."""
    payloads = [pickled(job) for job in jobs]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()
    stopping = False

    def run(index: int) -> None:
        worker = idle.get()
        try:
            outcome = worker.run(payloads[index], functools.partial(progress, index))
        finally:
            idle.put(worker)
        if outcome.record or not stopping:  # A job that Ctrl-C cut short has not failed.
            finish(index, outcome)

    # Each thread only waits for a worker process. On the way out the workers are closed first, which frees the threads.
    with ThreadPoolExecutor(workers) as threads, contextlib.ExitStack() as stack:
        for _ in range(workers):
            idle.put(stack.enter_context(contextlib.closing(Worker())))
        try:
            for future in as_completed([threads.submit(run, index) for index in range(len(jobs))]):
                future.result()
        finally:
            stopping = True
