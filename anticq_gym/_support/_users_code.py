"""A user's own code: telling it from a library's, seeing what it reads, and importing it by `module:name`."""

import contextlib
import dis
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

from anticq_gym._support import _checks

RENAMED_MODULE = "_anticq_file_"
"""Starts the name of a user's file that cannot be imported under its own."""


def place_of(module: str) -> Path | None:
    """The file of a top-level module, or the folder of a package. It is not imported."""
    with contextlib.suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(module):
            place = next(iter(spec.submodule_search_locations or ()), spec.origin)
            return Path(place) if place else None
    return None


def is_users(module: object) -> bool:
    """Whether the module of this name is the user's own: not Python's, not an installed one, and not ours."""
    top = str(module).partition(".")[0]
    if top == "__main__":  # Even where a library launches the notebook or script.
        return True
    if top in sys.stdlib_module_names or top == "anticq_gym":
        return False
    return not (place := place_of(top)) or {"site-packages", "dist-packages"}.isdisjoint(place.parts)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions of a function or a file, and then those of each function or class that is defined inside it."""
    yield from (each for each in dis.get_instructions(code) if each.opname != "EXTENDED_ARG")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def global_names(code: CodeType) -> list[str]:
    """The global names that a function reads."""
    return [each.argval for each in _instructions(code) if each.opname in ("LOAD_GLOBAL", "LOAD_NAME")]


def imported_names(code: CodeType, package: str | None) -> Iterator[str]:
    """The modules that code in `package` imports anywhere, and what it imports from them, which may be modules too."""
    steps = list(_instructions(code))
    # An import first loads the number of its leading dots, and then the names after `import`.
    for dots, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with contextlib.suppress(ImportError):
                yield (module := importlib.util.resolve_name("." * dots.argval + step.argval, package))
                yield from (f"{module}.{name}" for name in names.argval or ())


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
    if (known := place_of(file.stem)) and known.resolve() == file:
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
