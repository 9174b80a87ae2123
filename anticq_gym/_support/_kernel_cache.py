"""Keep compiled kernels on disk: never stale, compiled by one process at a time, and never a reason to fail."""

import contextlib
import functools
import hashlib
import re
import sys
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache

LONGEST_WAIT = 120
"""Seconds. After that a process compiles for itself."""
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


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("anticq-gym: compiling what this problem needs. It takes seconds, and happens once.", file=sys.stderr)


class _Cache(FunctionCache):
    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.turn, self._lock_name = contextlib.ExitStack(), f"{function.__module__}.{function.__name__}.lock"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """On a miss, wait for any process that is compiling the same kernel, and look again."""
        if (found := self._load(signature, context)) is None:
            import filelock

            with contextlib.suppress(OSError, NotImplementedError):
                self.turn.enter_context(filelock.FileLock(Path(self.cache_path, self._lock_name), LONGEST_WAIT))
            if (found := self._load(signature, context)) is None:
                _announce()
        return found

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except OSError:
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # A full disk or a quota only costs the next process its time.
            super().save_overload(signature, compiled)


def keep_on_disk(dispatcher: Any) -> None:
    try:
        cache = dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:  # No folder can hold the cache, as in a read-only install without a home.
        return
    compile_now = dispatcher.compile

    def compile_in_turn(signature: Any) -> Any:
        with cache.turn:
            return compile_now(signature)

    dispatcher.compile = compile_in_turn
