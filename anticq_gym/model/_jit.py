"""The one way in which this package compiles a function."""

import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

unsigned: Any = int if numba.config.DISABLE_JIT else np.uint32
"""An index of this type spares a kernel the check for negative ones."""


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
def _source_digest(module: str) -> str:
    """Of a module and all that it imports, however indirectly: every function and constant that its kernels can use."""
    reached, waiting = {module}, [module]
    while waiting:
        new = _read(waiting.pop())[1] - reached
        reached |= new
        waiting += new
    return hashlib.sha256(b"".join(_read(name)[0] for name in sorted(reached))).hexdigest()[:12]


def _compile(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        # Compiled integers wrap around in silence, and the random generator relies on that.
        return np.errstate(all="ignore")(function)
    # numba checks only the kernel's own file for edits, but names its cache after the function.
    # A name that depends on its callees' files too can never load a stale one.
    function.__qualname__ += f"_{_source_digest(function.__module__)}"
    try:
        return cast(Function, numba.njit(function, cache=True, error_model="numpy", **options))
    except RuntimeError:  # No folder can hold the cache, as in a read-only install without a home.
        return cast(Function, numba.njit(function, error_model="numpy", **options))


def kernel(function: Function) -> Function:
    """Compile a function that allocates no array, which spares it all reference counting."""
    return _compile(function, _nrt=False)


def inline(function: Function) -> Function:
    """Compile a kernel that is copied into its callers."""
    return _compile(function, _nrt=False, forceinline=True)


def allocating(function: Function) -> Function:
    """Compile a function that makes arrays."""
    return _compile(function, _nrt=True)


def specialise(function: Function, *examples: Any) -> Function:
    """Return `function` for arguments typed exactly as `examples`, without numba's check on each call.

    The check costs more than a whole env step. The caller answers for the types.
    """
    if numba.config.DISABLE_JIT:
        return function
    return cast(Function, cast(Any, function).compile(tuple(numba.typeof(value) for value in examples)))
