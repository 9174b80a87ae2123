"""Save any policy, so that a process that lacks the user's code can open it.

The file is a zip archive:

    policy.json     its format, what opening it needs, and the kind of task that it was trained on
    policy.pickle   the policy. Installed libraries, ours too, are only named in it. The user's functions and classes
                    are in it whole where that is possible, with their global values as training left them.
    modules/        the user's source files, for what the pickle still has to import
"""

import contextlib
import importlib.util
import io
import json
import pickle
import sys
import types
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import cloudpickle

from anticq_gym._support._checks import warn
from anticq_gym._support._users_code import imported_names, is_users

FORMAT = 2
MANIFEST = "policy.json"
_PICKLE, _MODULES = "policy.pickle", "modules"
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


@contextlib.contextmanager
def pickling_whole(files: Mapping[str, bytes]) -> Iterator[None]:
    """Meanwhile cloudpickle writes out the code of the user's modules, where it would otherwise only name them."""
    names = (_top_level_names(files) & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in names]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def _top_level_names(paths: Any) -> set[str]:
    return {path.partition("/")[0].removesuffix(".py") for path in paths}


class _Pickler(cloudpickle.Pickler):
    """Notes what the pickled code imports, and leaves out the training data of Stable-Baselines3's models."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file, protocol=5)
        self.holds_code = False
        self.imports: set[str] = set()

    def reducer_override(self, thing: Any) -> Any:
        self.holds_code |= isinstance(thing, types.CodeType)
        if isinstance(thing, types.FunctionType) and is_users(thing.__module__):
            imported = imported_names(thing.__code__, thing.__globals__.get("__package__"))
            self.imports.update(name.partition(".")[0] for name in imported)
        buffers = sys.modules.get("stable_baselines3.common.buffers")
        if buffers and isinstance(thing, buffers.BaseBuffer):
            return type(None), ()
        return super().reducer_override(thing)


def _pickle(policy: Any) -> tuple[bytes, _Pickler]:
    pickler = _Pickler(file := io.BytesIO())
    pickler.dump(policy)
    pickle.loads(file.getvalue())  # Some objects can be written and not read. That must show now.
    return file.getvalue(), pickler


def save(policy: Any, trained_on: Mapping[str, Any], files: Mapping[str, bytes]) -> bytes:
    """Return the archive. `files` are the user's modules, by their path from the folder that they are imported from."""
    try:
        with pickling_whole(files):
            pickled, pickler = _pickle(policy)
    except Exception:
        # The user's code may use a global value that cannot be pickled, such as an open file. Importing makes it anew.
        pickled, pickler = _pickle(policy)
    manifest = {
        "format": FORMAT,
        "python": _PYTHON if pickler.holds_code else None,
        "may_import": sorted(pickler.imports & _top_level_names(files)),
        "trained_on": trained_on,
    }
    members = {MANIFEST: json.dumps(manifest).encode(), _PICKLE: pickled}
    members |= {f"{_MODULES}/{path}": source for path, source in files.items()}
    with zipfile.ZipFile(archived := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return archived.getvalue()


def load(path: Path, archive: zipfile.ZipFile) -> tuple[Any, dict[str, Any] | None]:
    """Return the policy, and the kind of task that it was trained on if the file says."""
    manifest = json.loads(archive.read(MANIFEST))
    if manifest["format"] > FORMAT:
        raise ValueError(f"it has format {manifest['format']}, newer than {FORMAT}; upgrade anticq-gym to read it")
    if manifest["python"] not in (None, _PYTHON):
        raise ValueError(
            f"it holds functions that were compiled by Python {manifest['python']}, and this is Python {_PYTHON}; "
            f"open it with Python {manifest['python']}"
        )
    prefix = f"{_MODULES}/"
    files = {name.removeprefix(prefix): archive.read(name) for name in archive.namelist() if name.startswith(prefix)}
    for top in manifest["may_import"]:
        _make_importable(top, path, files)
    pickled = archive.read(_PICKLE)
    try:
        policy = _Unpickler(pickled, path, files, {}).load()
    except RuntimeError:  # This is what torch raises for a tensor of a device that is not here.
        if "torch" not in sys.modules:
            raise
        policy = _Unpickler(pickled, path, files, _onto_the_cpu(sys.modules["torch"])).load()
    return policy, manifest.get("trained_on")


class _Unpickler(pickle.Unpickler):
    """Finds the user's modules in the archive, and `stand_ins` in place of the functions of those names."""

    def __init__(self, pickled: bytes, path: Path, files: Mapping[str, bytes], stand_ins: Mapping[str, Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._path, self._files, self._stand_ins = path, files, stand_ins

    def find_class(self, module: str, name: str) -> Any:
        if (top := module.partition(".")[0]) in _top_level_names(self._files):
            _make_importable(top, self._path, self._files)
        return self._stand_ins.get(f"{module}.{name}") or super().find_class(module, name)


def _onto_the_cpu(torch: Any) -> dict[str, Any]:
    """In place of the two functions by which a pickle makes torch's tensors and devices."""
    return {
        "torch.storage._load_from_bytes": lambda data: torch.load(io.BytesIO(data), "cpu", weights_only=False),
        "torch.device": lambda *kind_and_index: torch.device("cpu"),
    }


def _make_importable(top: str, path: Path, files: Mapping[str, bytes]) -> None:
    """Let Python import the module `top` from the archive. One that it can already import is checked instead."""
    spec = importlib.util.find_spec(top)
    if spec is None:
        sys.path.append(str(path.resolve() / _MODULES))  # Last, so that it cannot hide a library.
        importlib.invalidate_caches()
    elif spec.origin and hasattr(spec.loader, "get_data"):
        root = Path(spec.origin).parents[1 if spec.submodule_search_locations else 0]
        own = [name for name in files if top in _top_level_names([name])]
        if any(_source(spec.loader, root / name) != files[name] for name in own):
            warn(
                f"the policy in {path} may import {top}, and the one at {spec.origin} is not the one that it was "
                "trained with. To use the saved copy, open the policy where no other can be imported",
                UserWarning,
            )


def _source(loader: Any, file: Path) -> bytes | None:
    try:
        return bytes(loader.get_data(str(file))).replace(b"\r\n", b"\n")
    except OSError:
        return None
