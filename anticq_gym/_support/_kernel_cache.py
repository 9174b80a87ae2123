"""Keep compiled kernels on disk: never stale, compiled by one process at a time, and never a reason to fail.

numba's own cache keeps an index beside its data files. If one is written and the other is not, a later process loads
the wrong machine code and crashes. So we let numba turn a kernel into bytes and back, and store those ourselves: one
file for each compiled kernel, named after all that decides its content, with a checksum in front.

This rests on private parts of numba, which docs/architecture.md lists. If any is missing, kernels are compiled anew in
each process.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import re
import secrets
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from anticq_gym._support._files import take_lock

_IMPORT = re.compile(rb"^(?:from (anticq_gym[\w.]*) import (\([^)]*\)|.*)|import (anticq_gym[\w.]*))", re.MULTILINE)


@functools.cache
def _read(module: str) -> tuple[bytes, set[str]]:
    """A module's source, and the modules of this package that it imports at its top."""
    source, imported = Path(str(sys.modules[module].__file__)).read_bytes(), set()
    for origin, names, whole in _IMPORT.findall(source):
        parent = (origin or whole).decode()
        imported |= {parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names.decode()))}
    return source, imported & sys.modules.keys()


@functools.cache
def source_digest(module: str) -> str:
    """Of a module and all that it imports, however indirectly: every function and constant that its kernels can use."""
    reached, waiting = {module}, [module]
    while waiting:
        new = _read(waiting.pop())[1] - reached
        reached |= new
        waiting += new
    return hashlib.sha256(b"".join(_read(name)[0] for name in sorted(reached))).hexdigest()[:12]


LONGEST_WAIT = 120
"""How many seconds a process waits for another that is compiling the same kernel, before it compiles for itself."""
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _KernelFiles:
    """Stands in for numba's index and data files. numba's `key` holds the argument types and the processor.

    The files' names are short, since Windows allows a whole path only 260 characters.
    """

    def __init__(self, function: Any, numbas_folder: str) -> None:
        # No name depends on where the package lies, so environments that are given one folder share their kernels.
        shared = numba.config.CACHE_DIR
        self._folder = Path(shared, "anticq_gym") if shared else Path(numbas_folder)
        self._module, self._name = function.__module__, function.__name__
        self._source = source_digest(function.__module__)

    def has(self, key: Any) -> bool:
        return self._path(key).exists()

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if self._checksum(key, body) != checksum:
            return None
        stored_key, kernel = pickle.loads(body)
        return kernel if stored_key == key else None

    def save(self, key: Any, kernel: Any) -> None:
        from numba.core.serialize import dumps

        body, path = dumps((key, kernel)), self._path(key)
        partial = self._folder / f"{secrets.token_hex(6)}.partial"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(self._checksum(key, body) + body)
            os.replace(partial, path)
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        """A file's name says what it holds, so none can be out of date."""

    def lock(self) -> Any:
        """Take the lock on compiling this kernel, as a context manager. It is None on a disk that has no locks."""
        self._folder.mkdir(parents=True, exist_ok=True)
        return take_lock(self._folder / f"{self._name}-{self._source}.lock", LONGEST_WAIT)

    def _identity(self, key: Any) -> bytes:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        return repr((self._module, self._name, self._source, versions, key)).encode()

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}-{hashlib.sha256(self._identity(key)).hexdigest()[:20]}.nbc"

    def _checksum(self, key: Any, body: bytes) -> bytes:
        """It covers the identity too, so a sound file under the wrong name is never opened."""
        return hashlib.sha256(self._identity(key) + body).digest()


class _Cache:
    """What a numba dispatcher asks for its kernels. Any failure in here only means that the kernel is compiled."""

    def __init__(self, function: Any) -> None:
        from numba.core.caching import FunctionCache

        self._numbas = FunctionCache(function)
        if not hasattr(self._numbas, "_cache_file"):
            raise AttributeError("this numba would write its own index and data files")
        self._files = self._numbas._cache_file = _KernelFiles(function, self._numbas.cache_path)
        self.held_lock = contextlib.ExitStack()

    def has(self, signature: Any, dispatcher: Any) -> bool:
        """Unlike a try at loading, this does not start numba's compiler, which takes longer than a small solve."""
        with contextlib.suppress(Exception):
            return self._files.has(self._numbas._index_key(signature, dispatcher.targetctx.codegen()))
        return False

    def load_overload(self, signature: Any, *rest: Any) -> Any:
        """On a miss, wait for any process that is compiling the same kernel, and look again."""
        if (found := self._load(signature, *rest)) is None:
            _announce("compiling kernels. It takes some seconds, and they are kept for later runs.")
            with contextlib.suppress(Exception):
                if lock := self._files.lock():
                    self.held_lock.enter_context(lock)
            found = self._load(signature, *rest)
        return found

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            self._numbas.save_overload(*arguments)

    def _load(self, *arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            return self._numbas.load_overload(*arguments)
        return None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numbas, name)


@functools.cache
def _announce(message: str) -> None:
    """Say it once, and only on a terminal."""
    if sys.stderr is not None and sys.stderr.isatty():
        print(f"anticq-gym: {message}", file=sys.stderr)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """The compiler makes so many objects that the search for garbage among them would take a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def keep_on_disk(dispatcher: Any) -> Callable[[Any], bool]:
    """Give a dispatcher its cache. Return a function that tells whether that has the kernel for some argument types."""
    compile_now: Any = getattr(dispatcher, "compile", None)
    try:
        cache = _Cache(dispatcher.py_func)
    except Exception:  # numba has changed, or no folder can hold the cache, as in a read-only install without a home.

        def compile_and_say_so(signature: Any) -> Any:
            _announce("compiling kernels. It takes some seconds, and they cannot be kept: try setting NUMBA_CACHE_DIR.")
            return compile_now(signature)

        dispatcher.compile = compile_and_say_so
        return lambda signature: False

    def compile_in_turn(signature: Any) -> Any:
        with cache.held_lock, _without_collecting():
            return compile_now(signature)

    dispatcher._cache, dispatcher.compile = cache, compile_in_turn
    return lambda signature: cache.has(signature, dispatcher)
