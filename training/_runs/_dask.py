"""Run jobs on a Dask cluster. Jobs and results travel as bytes, so no disk is shared."""

import contextlib
import functools
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType

import cloudpickle
import distributed

from anticq_gym.training._runs._jobs import Job
from anticq_gym.training._runs._local import pickled
from anticq_gym.training._runs._worker import Outcome, Worker

CONNECT_SECONDS = 10


def _run(job: bytes) -> Outcome:
    # Dask's workers run tasks in threads, which would share torch's random state and each other's crashes.
    with contextlib.closing(Worker()) as worker:
        return worker.run(job, lambda done: None)


def _users_modules(jobs: Sequence[Job]) -> Iterator[ModuleType]:
    """The loaded modules that live beside a user's learner, and that the cluster therefore lacks."""

    def home(module: ModuleType | None) -> Path | None:
        file = getattr(module, "__dict__", {}).get("__file__")
        if not file or {"site-packages", "dist-packages"} & set(Path(file).parts):
            return None
        return Path(file).parents[int(Path(file).stem == "__init__")]

    homes = set()
    for job in jobs:
        if function := job.learner and job.learner.function:
            while isinstance(function, functools.partial):
                function = function.func
            homes.add(home(sys.modules.get(function.__module__.partition(".")[0])))
    for name, module in list(sys.modules.items()):
        if "." not in name and name != "anticq_gym" and (folder := home(module)) and folder in homes:
            yield module


def run_on_cluster(jobs: Sequence[Job], address: str, finish: Callable[[int, Outcome], None]) -> None:
    with contextlib.ExitStack() as stack:
        for module in set(_users_modules(jobs)):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        payloads = [pickled(job) for job in jobs]
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        if not client.nthreads():
            print(f"Waiting for a worker to join {address}", file=sys.stderr)
        futures = {client.submit(_run, payload, pure=False): index for index, payload in enumerate(payloads)}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except (Exception, distributed.CancelledError) as error:
                outcome = Outcome(error=f"the cluster could not run it: {error!r}")
            finish(futures[future], outcome)
