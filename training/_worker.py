"""A child process that calls functions one after another, with this process's settings of JAX and torch.

No library's pool fits. Their workers outlive a killed parent, what a killed worker has started lives on, and a Dask
worker, being a daemon, may not start one. This child reports its own crash alone, and exits as soon as its parent's
pipe closes. It leads a process group, so that however it ends, the processes that a learner has started end with it.
"""

import contextlib
import enum
import importlib
import json
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import IO, Any

import cloudpickle

Libraries = dict[str, dict[str, Any]]
"""By library, the settings that a program can give it for its whole process."""

_CHILD_PROGRAM = f"import json, sys; sys.path[:] = json.loads(sys.argv.pop()); from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "PJRT_NPROC"], "1")
"""The last of these sets the size of JAX's thread pools."""
_SHARING_A_GPU = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
"""Otherwise the first worker to use JAX takes most of a GPU's memory."""
_SHARING_A_CACHE = {"JAX_COMPILATION_CACHE_MAX_SIZE": str(2**62), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1"}
"""JAX locks a cache only if it has a size, and then no worker can read a file that another is writing."""
_TORCH_SETTINGS = [
    ("set_default_dtype", "get_default_dtype", "torch.float32"),
    ("set_default_device", "get_default_device", "cpu"),
    ("set_float32_matmul_precision", "get_float32_matmul_precision", "highest"),
    ("use_deterministic_algorithms", "are_deterministic_algorithms_enabled", "False"),
]
"""Each one's setter, getter and default. With none changed, a worker need not import torch."""


def library_settings() -> Libraries:
    """Those of the libraries that this process has imported."""
    found: Libraries = {}
    if jax := sys.modules.get("jax"):
        plain = int | float | str | enum.Enum | None  # A device cannot be sent.
        found["jax"] = {name: value for name, value in jax.config.values.items() if isinstance(value, plain)}
        if not jax.config.jax_compilation_cache_dir:  # The workers then keep the cache that they are given.
            found["jax"] = {name: value for name, value in found["jax"].items() if "_cache" not in name}
    if torch := sys.modules.get("torch"):
        for setter, getter, default in _TORCH_SETTINGS:
            if str(value := getattr(torch, getter)()) != default:
                found.setdefault("torch", {})[setter] = value
    return found


def _adopt(libraries: Libraries) -> None:
    for setter, value in libraries.get("torch", {}).items():
        getattr(importlib.import_module("torch"), setter)(value)
    if "jax" in libraries:
        config = importlib.import_module("jax").config
        for name, own in config.values.items():
            if libraries["jax"].get(name, own) != own:
                config.update(name, libraries["jax"][name])


def packed(function: Callable[[], Any], libraries: Libraries) -> bytes:
    """With cloudpickle, so that code from a script or a notebook can travel too. It is opened under `libraries`."""
    return pickle.dumps((libraries, cloudpickle.dumps(function)))


class WorkerError(Exception):
    """It holds the traceback of a call that raised, or says how the process died."""


class Worker:
    """The parent's end. The process starts with the first call, and again unless the last was to `keep` it."""

    def __init__(self, folders: Sequence[str] = (), jax_cache: str | None = None) -> None:
        """`folders` are searched for modules first. `jax_cache` is for compiled code, unless the user has a cache."""
        self._folders, self._variables = folders, {**_SHARING_A_GPU, **os.environ, **_ONE_THREAD}
        if jax_cache and "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            self._variables |= {"JAX_COMPILATION_CACHE_DIR": jax_cache, **_SHARING_A_CACHE}
        self._process: Any = None
        self._closed, self._lock = False, threading.Lock()

    def call(self, function: bytes, keep: bool = False) -> Any:
        """Return what a `packed` function returns."""
        with self._lock:
            if self._closed:
                raise WorkerError("cancelled")
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-P", "-c", _CHILD_PROGRAM, json.dumps([*self._folders, *map(str, sys.path)])],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self._variables,
                start_new_session=True,  # Ctrl-C is for the parent to handle.
            )
            process: Any = self._process
        try:
            _send(process.stdin, function)
            raised, value = pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            raise WorkerError(f"the process died with exit code {self._discard(process)}") from None
        if raised or not keep:
            self._discard(process)
        if raised:
            raise WorkerError(value)
        return value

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
    """The child's end. For each call it sends whether that raised, and then its traceback or what it returned."""
    # The pipes move to new descriptors, so that a learner's prints and reads cannot reach them.
    inbox, outbox = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    os.dup2(nowhere, 0)
    os.dup2(2, 1)
    if sys.platform != "win32":
        # The parent learns of this process's death when the pipe closes, so a forked process must not hold it open.
        os.register_at_fork(after_in_child=lambda: [os.dup2(nowhere, pipe.fileno()) for pipe in (inbox, outbox)])
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        """Runs beside the calls, so that the end of the pipe is seen at once, even in mid-run."""
        try:
            while True:
                calls.put(pickle.load(inbox))
        finally:
            _kill_group(os.getpid())
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while True:
        call = calls.get()
        try:
            libraries, function = pickle.loads(call)
            _adopt(libraries)
            answer = False, pickle.loads(function)()
        except BaseException:
            answer = True, traceback.format_exc()
        sys.stdout.flush()
        sys.stderr.flush()
        _send(outbox, answer)
