"""Tell one learner's code from another's."""

import contextlib
import functools
import hashlib
import inspect
import sys
from pathlib import Path
from typing import Any


def fingerprint(function: Any) -> str:
    """A digest of a learner's code and bound values, so that an edited learner does not resume old runs."""
    parts: list[Any] = []
    while isinstance(function, functools.partial):
        parts += [*function.args, *sorted(function.keywords.items())]
        function = function.func
    if not inspect.isfunction(function):
        parts += sorted(getattr(getattr(function, "__self__", function), "__dict__", {}).items())
        function = getattr(function, "__func__", None) or type(function).__call__
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):
            parts.append(cell.cell_contents)
    file = getattr(sys.modules.get(function.__module__), "__file__", None)
    if file and function.__module__ != "__main__":  # A script also holds the call to compare, which may change.
        code = Path(file).read_bytes().replace(b"\r\n", b"\n")
    else:
        code = _bytecode(function.__code__)
    values = [text for part in [*parts, function.__defaults__] if " at 0x" not in (text := repr(part))]
    return hashlib.sha256(code + repr([function.__qualname__, values]).encode()).hexdigest()[:16]


def _bytecode(code: Any) -> bytes:
    constants = (
        _bytecode(item)
        if inspect.iscode(item)
        else repr(sorted(item, key=repr) if isinstance(item, frozenset) else item).encode()
        for item in code.co_consts
    )
    return b"".join([code.co_code, repr(code.co_names).encode(), *constants])
