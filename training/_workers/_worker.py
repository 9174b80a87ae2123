"""A child process that runs jobs one after another.

The standard pools do not fit: one crash breaks a whole `ProcessPoolExecutor`, its workers outlive a
killed parent, and a Dask worker, being a daemon, may not start one. This child reports its own crash
alone, and exits as soon as its parent's pipe closes. It leads a process group, so that however it ends,
the processes that a learner has started end with it.
"""

import contextlib
import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Sequence
from typing import IO, Any

from anticq_gym.training._runs._outcome import Outcome, Progress

_CHILD_PROGRAM = f"import json, sys; sys.path[:] = json.loads(sys.argv.pop()); from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC"], "1")
"""The last of these sets the size of JAX's thread pools."""
_SHARING_A_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
"""Otherwise the first worker to use JAX takes most of a GPU's memory."""


class Worker:
    """The parent's end. The process starts with the first job, and again after a crash or a user's learner."""

    def __init__(self, folders: Sequence[str] = ()) -> None:
        """`folders` are searched for modules before those that this process searches."""
        self._folders = folders
        self._process: Any = None
        self._closed, self._lock = False, threading.Lock()

    def run(self, job: bytes, progress: Progress) -> Outcome:
        """Run a pickled job."""
        with self._lock:
            if self._closed:
                return Outcome(error="cancelled")
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-c", _CHILD_PROGRAM, json.dumps([*self._folders, *map(str, sys.path)])],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**_SHARING_A_GPU, **os.environ, **_ONE_THREAD},
                start_new_session=True,  # Ctrl-C is for the parent to handle.
            )
            process: Any = self._process
        try:
            _send(process.stdin, job)
            while not isinstance(message := pickle.load(process.stdout), Outcome):
                progress(message)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return Outcome(error=f"the process died with exit code {self._discard(process)}")
        if not message.reusable:
            self._discard(process)
        return message

    def _discard(self, process: Any) -> int:
        with self._lock:
            self._process = None
            return _end(process)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if process := self._process:
                _end(process)


def _kill_group(leader: int) -> None:
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(leader)], capture_output=True)
        else:
            os.killpg(leader, signal.SIGKILL)


def _end(process: Any) -> int:
    """End the process and those that it has started, and return its exit code."""
    if process.returncode is None:  # Once it has been waited for, its number may be another's.
        _kill_group(process.pid)
        process.kill()
    for pipe in (process.stdin, process.stdout):
        with contextlib.suppress(OSError):
            pipe.close()
    return int(process.wait())


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe)
    pipe.flush()


def serve() -> None:
    """The child's end. For each job it sends any number of step counts, and then one `Outcome`."""
    # The pipes move to new descriptors, so that a learner's prints and reads cannot reach them.
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(2, 1)
    if sys.platform != "win32":
        # The parent learns of this process's death when the pipe closes, so a forked process must not hold it open.
        os.register_at_fork(after_in_child=lambda: [os.dup2(nowhere, pipe.fileno()) for pipe in (inbox, outbox)])
    jobs: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        """Runs beside the jobs, so that the end of the pipe is seen at once, even in mid-run."""
        try:
            while True:
                jobs.put(pickle.load(inbox))
        finally:
            _kill_group(os.getpid())
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        job = jobs.get()
        try:
            outcome = pickle.loads(job).run(lambda done: _send(outbox, done))
        except BaseException:
            outcome = Outcome(error=traceback.format_exc())
        sys.stdout.flush()
        sys.stderr.flush()
        _send(outbox, outcome)
