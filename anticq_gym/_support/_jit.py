"""The one way in which this package compiles a function.

Python calls a `kernel` or an `allocating` function. Kernels call the other kinds, which get no wrapper for Python and
no cache of their own, since those take longer to compile than they do. Called from Python, they are plain Python.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, cast

import numba
import numpy as np
from numba.extending import overload, register_jitable

from anticq_gym._support._kernel_cache import keep_on_disk
from anticq_gym._support._kernel_parts import PartCompiler
from anticq_gym._support._uncompiled import Function, interruptible, run_uncompiled, stays_small

unsigned: Any = int if numba.config.DISABLE_JIT else np.uint32
"""An index of this type spares a kernel the check for negative ones."""


def _known(**options: bool) -> dict[str, bool]:
    """Those of some undocumented options that this numba has. Each only saves time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


_OPTIONS = {"error_model": "numpy", **_known(no_cfunc_wrapper=True)}
_INNER = {**_OPTIONS, "pipeline_class": PartCompiler, **_known(no_cpython_wrapper=True, _nrt=False)}
_INLINED = {**_INNER, **_known(forceinline=True)}


def kernel(function: Function, allocates: bool = False) -> Function:
    """Compile a function. One that allocates no array is spared all reference counting."""
    if numba.config.DISABLE_JIT:
        # Compiled integers wrap around in silence, and the random generator relies on that.
        return np.errstate(all="ignore")(function)
    dispatcher = numba.njit(function, **_OPTIONS, **_known(_nrt=allocates))
    _put_off_compiling(dispatcher, keep_on_disk(dispatcher))
    return cast(Function, dispatcher)


def _put_off_compiling(dispatcher: Any, is_on_disk: Callable[[Any], bool]) -> None:
    """numba asks `_compile_for_args` what to call when it meets new types, so a compiled kernel never comes here."""
    compile_for: Any = getattr(dispatcher, "_compile_for_args", None)
    was_missing = False  # Looking on the disk takes longer than a small call.

    def choose(*arguments: Any) -> Any:
        nonlocal was_missing
        if stays_small(arguments) and (was_missing or not is_on_disk(_types_of(arguments))):
            was_missing = True
            return functools.partial(run_uncompiled, dispatcher.py_func)
        return compile_for(*arguments)

    dispatcher._compile_for_args = choose


def _types_of(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(numba.typeof(value) for value in arguments)


def allocating(function: Function) -> Function:
    """Compile a function that makes arrays."""
    return kernel(function, allocates=True)


def inline(function: Function) -> Function:
    """A function that is copied into the kernels that call it."""
    return cast(Function, register_jitable(**_INLINED)(function))


def subroutine(function: Function) -> Function:
    """A function for kernels to call that is too large to copy into each. An uncompiled kernel can be ended here."""
    in_python = interruptible(function)
    overload(in_python, jit_options=_INNER, strict=False)(lambda *arguments, **keywords: function)
    return in_python


def by_class(choices: Mapping[type, Callable[..., Any]]) -> Callable[..., Any]:
    """An inline function whose body is chosen by the class of its first argument, a named tuple.

    A kernel compiles only the body that it needs. The bodies are plain functions.
    """

    def choose(first: Any, *rest: Any) -> Any:
        return choices[type(first)](first, *rest)

    overload(choose, jit_options=_INLINED, strict=False)(lambda first, *rest: choices[first.instance_class])
    return choose


def specialise(function: Any, *examples: Any) -> Callable[..., Any]:
    """Return a kernel for arguments typed exactly as `examples`, without numba's check on each call.

    The check costs more than a whole env step. The caller answers for the types.
    """
    entry_point = None if numba.config.DISABLE_JIT else function.compile(_types_of(examples))
    return entry_point if callable(entry_point) else function
