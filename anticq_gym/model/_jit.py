"""The one way in which this package compiles a function."""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

unsigned: Any = int if numba.config.DISABLE_JIT else np.uint32
"""An index of this type spares a kernel the check for negative ones."""


@functools.cache
def _source_digest(folder: Path) -> str:
    """Of the files with kernels in `folder` and in the model, which is all that a kernel there may call."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for path in (*sorted(Path(__file__).parent.glob("*.py")), *sorted(folder.glob("*.py"))):
        source = path.read_bytes()
        if b"_jit import" in source:
            digest.update(source)
    return digest.hexdigest()[:12]


def _compile(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        # Compiled integers wrap around in silence, and the random generator relies on that.
        return np.errstate(all="ignore")(function)
    # numba checks only the kernel's own file for edits, but names its cache after the function.
    # A name that depends on its callees' files too can never load a stale one.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename).parent)}"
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
