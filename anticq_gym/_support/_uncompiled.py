"""Let small work run as plain Python, which ends it long before its kernels could have been compiled.

Inside a function that is marked `uncompiled_while_small`, a kernel that would have to be compiled runs its Python
source instead. That ends for good once a kernel's arrays are large, or the process has spent `SECONDS` in such
functions. If they run out in the middle of a kernel, the marked function starts again, compiled. So nobody has to guess
in advance how long the work will take.
"""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_BYTES = 400_000
"""In one kernel's arguments. A hard solve grows past this within a second, which is what it loses; a small one gains
the ten seconds of compiling."""
SECONDS = 1.5
"""Of processor time, for work that is long without being large. Less would make a slow machine compile small solves."""

_seconds_left = SECONDS


class _ThisThread(threading.local):
    deadline: float | None = None
    """By the thread's own clock, while it is in a marked function."""
    most_bytes: float = 0
    in_kernel = False

    def has_time(self) -> bool:
        return _seconds_left > 0 and self.deadline is not None and time.thread_time() < self.deadline


_thread = _ThisThread()


class _StartAgainError(Exception):
    """An uncompiled kernel cannot finish, and has left its arrays half written."""


def uncompiled_while_small(function: Function, allowance: float = 1) -> Function:
    """Mark a function that changes none of its arguments, so that it can be started again.

    Its kernels must give the same bits either way. They may not rely on what numba does otherwise than NumPy's
    scalars: it widens small integers, widens a float32 that meets a Python float, and turns `x**2` into `x * x`.
    Its arrays count as small up to `allowance` times `MOST_BYTES`.
    """

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        global _seconds_left
        if _seconds_left > 0 and _thread.deadline is None:
            began = time.thread_time()
            try:
                _thread.deadline, _thread.most_bytes = began + _seconds_left, allowance * MOST_BYTES
                return function(*arguments, **keywords)
            except _StartAgainError:
                pass
            finally:
                _thread.deadline = None
                _seconds_left -= time.thread_time() - began
        return function(*arguments, **keywords)

    return cast(Function, run)


def stays_small(arguments: tuple[Any, ...]) -> bool:
    """Take note of a kernel's arguments, and return whether the work may still run uncompiled."""
    global _seconds_left
    if _thread.has_time() and _bytes_in(arguments) > _thread.most_bytes:
        _seconds_left = 0.0
    return _thread.has_time()


def _bytes_in(value: Any) -> int:
    return sum(map(_bytes_in, value)) if isinstance(value, tuple) else getattr(value, "nbytes", 0)


def run_uncompiled(source: Callable[..., Any], *arguments: Any) -> Any:
    try:
        _thread.in_kernel = True
        with np.errstate(all="ignore"):  # Compiled code overflows and divides by zero in silence.
            return source(*arguments)
    except (ArithmeticError, ValueError) as error:  # Python's own floats raise where it would give infinity or NaN.
        raise _StartAgainError from error
    finally:
        _thread.in_kernel = False


def interruptible(function: Function) -> Function:
    """The same function, except that it ends an uncompiled kernel that calls it too late."""

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        if _thread.in_kernel and not _thread.has_time():
            raise _StartAgainError
        return function(*arguments, **keywords)

    return cast(Function, run)
