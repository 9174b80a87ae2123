"""Writing that loses nothing."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path


def replace_file(path: Path, parts: Iterable[bytes], advice: str = "") -> None:
    """After a crash or a full disk, `path` holds its old content or all of the new."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        if path.exists() and not path.is_file():  # A pipe or a device must be written to, not replaced.
            with path.open("wb") as file:
                return file.writelines(parts)
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.unlink(missing_ok=True)
        with partial.open("xb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}{advice}") from error
