"""Tell one learner's code from another's, so that a run folder never mixes the results of two under one name."""

import contextlib
import functools
import hashlib
import sys
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from anticq_gym._support._users_code import global_names, imported_names, is_users, place_of

DIGEST_LENGTH = 16
"""In hexadecimal digits."""
_CLASS_BOOKKEEPING = ("__dict__", "__weakref__", "__firstlineno__", "__slotnames__", "_abc_impl")
"""Attributes that Python keeps for a class, which say nothing of what it does."""


def fingerprint(learner: Any) -> tuple[str, dict[str, bytes]]:
    """A digest of all the code and values that a learner reaches, short of installed libraries, and the source files
    among them. Those go by their path from the folder that they are imported from."""
    walk = _Walk()
    try:
        walk.value(learner)
    except RecursionError:
        raise ValueError("the learner holds values that are nested too deeply to tell it from another") from None
    walk.value(sorted(walk.files.items()))
    return walk.hash.hexdigest()[:DIGEST_LENGTH], walk.files


class _Walk:
    """Hashes a learner and all that it refers to, as it will reach a worker.

    A worker imports what lives in a module, so there the module's files decide. Anything else, such as a function from
    a notebook, is pickled as it stands, so there its code and values decide.
    """

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        # By ID, each object's place in the walk. The object is held too, so that it cannot pass its ID on.
        self._seen: dict[int, tuple[int, Any]] = {}
        self.files: dict[str, bytes] = {}

    def value(self, thing: Any) -> None:
        if isinstance(thing, bytes):
            return self.hash.update(hashlib.sha256(thing).digest())
        if isinstance(thing, str | int | float | complex | types.NoneType | Path | range):
            return self.hash.update(f"{thing!r},".encode())
        if id(thing) in self._seen:
            return self.value(self._seen[id(thing)][0])
        if not isinstance(thing, tuple | frozenset):
            self._seen[id(thing)] = len(self._seen), thing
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
        if isinstance(thing, types.CodeType):  # Without its line numbers.
            return [thing.co_code, thing.co_names, thing.co_consts]
        if type(thing) in (list, tuple, dict):
            return [part for pair in thing.items() for part in pair] if type(thing) is dict else thing
        if isinstance(thing, set | frozenset):
            return sorted(fingerprint(item)[0] for item in thing)
        if isinstance(thing, staticmethod | classmethod | property):
            return [thing.fget if isinstance(thing, property) else thing.__func__]
        if hasattr(type(thing), "detach") and hasattr(type(thing), "numpy"):  # A torch tensor.
            return [thing.detach().cpu().double().numpy()]
        try:
            reduced = thing.__reduce_ex__(4)
        except Exception:  # It cannot be pickled, so it cannot reach a worker either.
            return []
        if isinstance(reduced, str):
            return [reduced, getattr(thing, "__wrapped__", None)]
        return [list(part) if isinstance(part, Iterator) else part for part in reduced]

    def _code(self, thing: Any) -> list[Any]:
        """The parts of a function or a class. One that a worker can import has only its name, and its files."""
        module, name = str(thing.__module__), thing.__qualname__
        self._module(module)
        found = functools.reduce(
            lambda owner, part: getattr(owner, part, None), name.split("."), sys.modules.get(module)
        )
        if not is_users(module) and (found is thing or isinstance(thing, type)):
            return [name, getattr(thing, "__code__", None)]  # The learner itself may have been installed.
        if found is thing and module != "__main__":
            return [name]
        if isinstance(thing, type):
            return [thing.__bases__, {key: item for key, item in vars(thing).items() if key not in _CLASS_BOOKKEEPING}]
        for imported in imported_names(thing.__code__, thing.__globals__.get("__package__")):
            self._module(imported)
        cells = []
        for cell in thing.__closure__ or ():
            with contextlib.suppress(ValueError):
                cells.append(cell.cell_contents)
        used = [thing.__globals__.get(each) for each in global_names(thing.__code__) if is_users(module)]
        return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, vars(thing), cells, used]

    def _module(self, name: str) -> None:
        """Take in a user's module, its packages, and all of the user's that they import anywhere."""
        top, *rest = name.split(".")
        if top == "__main__" or not is_users(top) or not (place := place_of(top)):
            return
        if place.suffix == ".py":
            return self._file(f"{top}.py", place)
        for depth in range(len(rest) + 1):
            stem = "/".join([top, *rest[:depth]])
            for path in (f"{stem}.py", f"{stem}/__init__.py"):
                self._file(path, place.parent / path)

    def _file(self, path: str, file: Path) -> None:
        if path not in self.files and file.is_file():
            self.files[path] = file.read_bytes().replace(b"\r\n", b"\n")
            with contextlib.suppress(SyntaxError):
                code = compile(self.files[path], path, "exec")
                for imported in imported_names(code, ".".join(path.split("/")[:-1])):
                    self._module(imported)
