"""Tell one learner's code from another's, so that a run folder never mixes the results of two under one name.

Run folders hold these fingerprints. Any change to what is hashed here, or to its order, locks users out of theirs.
"""

import ast
import contextlib
import functools
import hashlib
import importlib.util
import inspect
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from anticq_gym._support._users_code import global_names, instructions, is_users

DIGEST_LENGTH = 16
"""In hexadecimal digits."""
_CLASS_BOOKKEEPING = ("__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl")
"""Attributes that Python keeps for a class, which say nothing of what it does."""


def first_fingerprint(function: Any) -> str:
    """The `code` among a learner's settings: its own file and the values bound to it. `Sources` sees more."""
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
    return hashlib.sha256(code + repr([function.__qualname__, values]).encode()).hexdigest()[:DIGEST_LENGTH]


def _bytecode(code: Any) -> bytes:
    """What a function does, without its line numbers and comments."""
    constants = (
        _bytecode(item)
        if inspect.iscode(item)
        else repr(sorted(item, key=repr) if isinstance(item, frozenset) else item).encode()
        for item in code.co_consts
    )
    return b"".join([code.co_code, repr(code.co_names).encode(), *constants])


class Sources(NamedTuple):
    """All the code and values that a learner reaches, short of installed libraries."""

    digest: str
    files: dict[str, bytes]
    """The user's modules that it needs, by their path from the folder that they are imported from."""

    @classmethod
    def of(cls, function: Any) -> "Sources":
        walk = _Walk()
        try:
            walk.value(function)
        except RecursionError:
            raise ValueError("the learner holds values that are nested too deeply to tell it from another") from None
        walk.hash.update(repr(sorted(walk.files.items())).encode())
        return cls(walk.hash.hexdigest()[:DIGEST_LENGTH], walk.files)


class _Walk:
    """Hashes a learner and all that it refers to, as it will reach a worker.

    A worker imports what lives in a module, so there the module's files decide. Anything else, such as a function from
    a notebook, is pickled as it stands, so there its code and values decide.
    """

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._seen: dict[int, Any] = {}  # It holds the objects too, so that none passes its ID on to another.
        self.files: dict[str, bytes] = {}

    def value(self, thing: Any) -> None:
        if isinstance(thing, str | bytes | int | float | complex | types.NoneType | Path | range):
            return self.hash.update(repr(thing).encode())
        if id(thing) in self._seen and not isinstance(thing, tuple | frozenset):
            return None
        self._seen[id(thing)] = thing
        self.hash.update(type(thing).__qualname__.encode())
        for part in self._parts(thing):
            self.value(part)
        return self.hash.update(b")")

    def _parts(self, thing: Any) -> Any:
        """The values that make up a value."""
        if isinstance(thing, types.ModuleType):
            self._module(thing.__name__)
            return [thing.__name__]
        if isinstance(thing, type | types.FunctionType):
            return self._code(thing)
        if type(thing) in (list, tuple, dict):
            return [part for pair in thing.items() for part in pair] if type(thing) is dict else thing
        if isinstance(thing, set | frozenset):
            return sorted(Sources.of(item).digest for item in thing)
        if isinstance(thing, staticmethod | classmethod | property):
            return [thing.fget if isinstance(thing, property) else thing.__func__]
        if hasattr(type(thing), "detach") and hasattr(type(thing), "numpy"):  # A torch tensor.
            return [thing.detach().cpu().double().numpy()]
        if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
            return [thing.shape, thing.dtype.str, hashlib.sha256(thing.tobytes()).digest()]
        try:
            reduced = thing.__reduce_ex__(4)
        except Exception:  # It cannot be pickled, so it cannot reach a worker either.
            return []
        if isinstance(reduced, str):
            return [reduced, getattr(thing, "__wrapped__", None)]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def _code(self, thing: Any) -> list[Any]:
        """The parts of a function or a class. One that a worker can import has only its name, and its files."""
        found: Any = functools.reduce(
            lambda parent, name: getattr(parent, name, None),
            thing.__qualname__.split("."),
            sys.modules.get(thing.__module__),
        )
        if thing.__module__ != "__main__":
            self._module(thing.__module__)
            if found is thing or (isinstance(thing, type) and not is_users(thing.__module__)):
                return [thing.__qualname__]
        if isinstance(thing, type):
            members = {name: item for name, item in vars(thing).items() if name not in _CLASS_BOOKKEEPING}
            return [thing.__bases__, members]
        for name in _imports_in(thing.__code__):
            self._module(name)
        cells = []
        for cell in thing.__closure__ or ():
            with contextlib.suppress(ValueError):
                cells.append(cell.cell_contents)
        used = [thing.__globals__.get(name) for name in global_names(thing.__code__) if is_users(thing.__module__)]
        return [_bytecode(thing.__code__), thing.__defaults__, thing.__kwdefaults__, vars(thing), cells, used]

    def _module(self, name: str) -> None:
        """Take in a user's module, its packages, and all of the user's that they import anywhere."""
        top = name.partition(".")[0]
        if not top or top == "__main__" or not is_users(top) or (root := _root_of(top)) is None:
            return
        parts = name.split(".")
        for stem in ("/".join(parts[:depth]) for depth in range(1, len(parts) + 1)):
            for path in (f"{stem}.py", f"{stem}/__init__.py"):
                if path not in self.files and (root / path).is_file():
                    self.files[path] = (root / path).read_bytes().replace(b"\r\n", b"\n")
                    for imported in _imports_of(self.files[path], path.split("/")[:-1]):
                        self._module(imported)


def _root_of(top: str) -> Path | None:
    """The folder that a top-level module comes from, unless it is an installed one."""
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    places = list(spec.submodule_search_locations or [spec.origin or ""]) if spec else []
    if not places or not places[0] or {"site-packages", "dist-packages"} & set(Path(places[0]).parts):
        return None
    return Path(places[0]).parent


def _imports_in(code: types.CodeType) -> Iterator[str]:
    """The modules that a function imports in its body. Any name that it imports from one may be a module too."""
    module = ""
    for each in instructions(code):
        if each.opname == "IMPORT_NAME":
            yield (module := each.argval)
        elif each.opname == "IMPORT_FROM":
            yield f"{module}.{each.argval}"


def _imports_of(source: bytes, package: list[str]) -> Iterator[str]:
    """The same for a whole file, whose relative imports start from `package`."""
    with contextlib.suppress(SyntaxError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                parent = [
                    *(package[: len(package) + 1 - node.level] if node.level else ()),
                    *filter(None, [node.module]),
                ]
                yield from (".".join([*parent, alias.name]) for alias in node.names)
