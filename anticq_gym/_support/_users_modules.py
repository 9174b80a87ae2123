"""Import what a user means by `module:name` or `file.py:name`."""

import contextlib
import importlib
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from anticq_gym._support import _checks

RENAMED_MODULE = "_anticq_file_"
"""Starts the name of a user's file that cannot be imported under its own."""


def import_users_module(name: str) -> ModuleType:
    """Import a module by its name, also from the current folder, or by the path of its file."""
    file = Path(name).resolve() if name.endswith(".py") else None
    if file and not file.is_file():
        raise ValueError(f"there is no file {name}")
    if (folder := str(file.parent if file else Path.cwd())) not in sys.path:
        sys.path.append(folder)  # Last, so that a user's file cannot hide a library.
    importlib.invalidate_caches()
    try:
        return _import_file(file) if file else importlib.import_module(name)
    except Exception as error:
        raise ValueError(f"cannot import {file.stem if file else name!r}: {type(error).__name__}: {error}") from error


def _import_file(file: Path) -> ModuleType:
    """Under its own name where that leads to it, and otherwise under one that hides no other module."""
    with contextlib.suppress(ImportError, ValueError):
        if (known := importlib.util.find_spec(file.stem)) and known.origin and file.samefile(known.origin):
            return importlib.import_module(file.stem)
    spec: Any = importlib.util.spec_from_file_location(f"{RENAMED_MODULE}{file.stem.replace('.', '_')}", file)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def find_object(reference: str) -> Any:
    """Return what `module:name` or `file.py:name` refers to."""
    module_name, _, name = reference.rpartition(":")
    module = import_users_module(module_name)
    names = [item for item in vars(module) if item == name or not item.startswith("_")]
    return getattr(module, _checks.choice(f"name in {module.__file__}:", name, names))


@contextlib.contextmanager
def borrowed_object(reference: str) -> Iterator[Any]:
    """As `find_object`, for the length of a `with` block.

    Afterwards the modules from a file's folder are forgotten, so that another folder may have some of the same names.
    """
    where = reference.rpartition(":")[0]
    folder, loaded = Path(where).resolve().parent, set(sys.modules)
    borrowed = where.endswith(".py") and str(folder) not in sys.path
    try:
        yield find_object(reference)
    finally:
        if borrowed and str(folder) in sys.path:
            sys.path.remove(str(folder))
            for name in sys.modules.keys() - loaded:
                top = name.partition(".")[0]
                file = Path(getattr(sys.modules[name], "__dict__", {}).get("__file__") or ".")
                if file.parent == folder or file.is_relative_to(folder / top):
                    del sys.modules[name]
