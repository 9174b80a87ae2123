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
import pickle
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from anticq_gym._support._files import replace_file, take_lock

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

        body = dumps((key, kernel))
        replace_file(self._path(key), [self._checksum(key, body), body])

    def lock(self) -> Any:
        """Take the lock on compiling this kernel, as a context manager. It is None on a disk that has no locks."""
        self._folder.mkdir(parents=True, exist_ok=True)
        return take_lock(self._folder / f"{self._name}-{self._source}.lock", LONGEST_WAIT)

    def _identity(self, key: Any) -> bytes:
        versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
        return repr((self._module, self._name, self._source, versions, key)).encode()

    def _path(self, key: Any) -> Path:
        return self._folder / f"{self._name}-{hashlib.sha256(self._identity(key)).hexdigest()[:10]}.nbc"

    def _checksum(self, key: Any, body: bytes) -> bytes:
        """It covers the identity too, so a sound file under the wrong name is never opened."""
        return hashlib.sha256(self._identity(key) + body).digest()


def _or_none(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, returning None where it fails. A failure of the cache only means that a kernel is compiled."""

    def attempt(*arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            return function(*arguments)

    return attempt


@_or_none
def _give_cache(dispatcher: Any) -> Any:
    """Give a dispatcher numba's cache, over our files. A read-only install without a home has no folder for them."""
    from numba.core.caching import FunctionCache

    cache = FunctionCache(dispatcher.py_func)
    if not hasattr(cache, "_cache_file"):
        raise AttributeError("this numba would write its own index and data files")
    cache._cache_file = _KernelFiles(dispatcher.py_func, cache.cache_path)
    cache.load_overload, cache.save_overload = _or_none(cache.load_overload), _or_none(cache.save_overload)
    dispatcher._cache = cache
    return cache


@functools.cache
def _announce(are_kept: bool) -> None:
    """Say it once, and only on a terminal."""
    if sys.stderr is not None and sys.stderr.isatty():
        fate = "are kept for later runs" if are_kept else "cannot be kept: try setting NUMBA_CACHE_DIR"
        print(f"anticq-gym: compiling kernels. It takes some seconds, and they {fate}.", file=sys.stderr)


def keep_on_disk(dispatcher: Any) -> Callable[[Any], bool]:
    """Give a dispatcher its cache. Return a function that tells whether that has the kernel for some argument types."""
    cache, load_or_compile = _give_cache(dispatcher), dispatcher.compile

    @_or_none
    def is_on_disk(signature: Any) -> bool:
        """Unlike a try at loading, this does not start numba's compiler, which takes longer than a small solve."""
        return cache and cache._cache_file.has(cache._index_key(signature, dispatcher.targetctx.codegen()))

    def compile_in_turn(signature: Any) -> Any:
        """numba looks on the disk first, so one who has waited for the lock finds what its holder has compiled."""
        with contextlib.ExitStack() as afterwards:
            if signature not in dispatcher.signatures and not is_on_disk(signature):
                _announce(are_kept=cache is not None)
                if cache and (lock := _or_none(cache._cache_file.lock)()):
                    afterwards.enter_context(lock)
            if gc.isenabled():  # Searching the compiler's many objects for garbage would take a tenth of its time.
                gc.disable()
                afterwards.callback(gc.enable)
            return load_or_compile(signature)

    dispatcher.compile = compile_in_turn
    return is_on_disk
