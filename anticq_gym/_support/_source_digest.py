"""A digest of all the source that can end up in a module's kernels."""

import functools
import hashlib
import re
import sys
from pathlib import Path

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
