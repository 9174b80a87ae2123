"""A learner as a job holds it: a built-in one or a user's function, with checked settings and a digest of its code."""

import contextlib
import functools
import hashlib
import inspect
import json
import sys
import types
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from anticq_gym._support import _checks
from anticq_gym._support._checks import require
from anticq_gym._support._text import check_nesting, labelled, to_json
from anticq_gym._support._users_code import borrowed_object, global_names, imported_names, is_users, place_of
from anticq_gym.baselines import BASELINES
from anticq_gym.envs._finding._find_task import rung_of
from anticq_gym.envs._setup import Setup
from anticq_gym.training._learners import BUILT_IN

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


BASIC_BUDGET, RUNG_BUDGET = 1_000_000, 2_000_000
"""Steps. Every task that is no rung of a ladder counts as basic, a user's own too."""
MAX_STEPS = 10**12


@dataclass(frozen=True)
class Learner:
    """A learner as it is to run on one task.

    Attributes:
        name: What the results call it, with the settings that the user gave.
        settings: The keywords of its function, its budget as `steps`, and the digest of a user's `code`.
        source: Its function, or `module:function`.
        built_in: For a built-in learner, its own name, whatever the results call it.
        files: For a user's learner, the source files that it reaches.
    """

    name: str
    settings: dict[str, Any]
    source: Any
    built_in: str | None = None
    files: dict[str, bytes] = field(default_factory=dict)

    @property
    def version(self) -> int | None:
        return BUILT_IN[self.built_in].version if self.built_in else None

    def may_use(self, library: str) -> bool:
        """A built-in learner uses either "jax" or "torch", and importing the other would only cost time."""
        return not self.built_in or BUILT_IN[self.built_in].uses_jax == (library == "jax")


def loaded(source: Any) -> contextlib.AbstractContextManager[Callable[..., Any]]:
    """A learner's function, which is imported if need be."""
    return borrowed_object(source) if isinstance(source, str) else contextlib.nullcontext(source)


def make_learner(name: str, source: Any, setup: Setup, given: Mapping[str, Any]) -> Learner:
    """`source` is a built-in learner's name, `module:function`, or a function. `given` are the user's settings."""
    if name in BASELINES:
        raise ValueError(f"the name {name!r} belongs to a baseline; give the learner another")
    check_nesting(f"the settings of {name}", given)
    try:
        changes = json.loads(to_json(given))  # They are compared with those in a folder, which JSON gives back.
    except TypeError as error:
        raise ValueError(f"the settings of {name} must be numbers, text, lists and tables: {error}") from None
    usual_budget = RUNG_BUDGET if rung_of(setup) else BASIC_BUDGET
    steps = _checks.integer("steps", changes.pop("steps", usual_budget), 1, MAX_STEPS)
    if isinstance(source, str) and ":" not in source:
        return _built_in_learner(labelled(name, changes), source, setup, steps, changes)
    return _users_learner(labelled(name, changes), source, steps, changes)


def _built_in_learner(name: str, built_in: str, setup: Setup, steps: int, changes: dict[str, Any]) -> Learner:
    entry = BUILT_IN[_checks.choice("learner", built_in, [*BUILT_IN, "reference"])]
    if reason := entry.refusal(setup):
        raise ValueError(f"{name} cannot learn this task: {reason}")
    if entry.uses_jax:
        require("jax")
    settings = {"steps": steps, **entry.settings_for(setup.memory), **changes}
    if changes:  # Otherwise this process can do without importing torch or JAX.
        try:
            entry.check(settings)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return Learner(name, settings, f"anticq_gym.training.{entry.train}", built_in)


def _users_learner(name: str, source: Any, steps: int, changes: dict[str, Any]) -> Learner:
    if taken := changes.keys() & {"code", "report", "report_losses"}:
        raise ValueError(f"{name}: compare itself uses the setting {taken.pop()!r}; call yours something else")
    if isinstance(source, str):
        where, _, function_name = source.rpartition(":")
        if where.endswith(".py") and Path(where).is_file():
            source = f"{Path(where).resolve()}:{function_name}"
    with loaded(source) as function:
        try:
            signature = inspect.signature(function)
            reports = dict.fromkeys(signature.parameters.keys() & {"report", "report_losses"})
            signature.bind("make_env", "seed", "steps", **changes, **reports)
        except TypeError as error:
            call = ", ".join(["make_env", "seed", "steps", *(f"{key}=..." for key in changes)])
            raise ValueError(f"the learner {name} must be a function that takes train({call}): {error}") from None
        code, files = fingerprint(function)
    return Learner(name, {"steps": steps, **changes, "code": code}, source, files=files)
