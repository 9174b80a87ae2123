"""Writing that loses nothing, and locks between processes on disks that may have none."""

import contextlib
import errno
import os
import stat
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_DESCRIPTORS = ("/dev/stdout", "/dev/stderr", "/dev/fd/", "/proc/self/fd/")
"""These may lead to a plain file that the shell holds open, and may be appending to."""
_OWNER_ONLY, _AS_THE_UMASK_ALLOWS = 0o600, 0o666


def replace_file(path: Path, parts: Iterable[bytes], advice: str = "") -> None:
    """After a crash or a full disk, `path` holds its old content or all of the new.

    As in a plain write, a symbolic link is followed, and the file keeps its mode and, if we may, its owner.
    """
    try:
        if str(path).startswith(_DESCRIPTORS) or (path.exists() and not path.is_file()):
            with path.open("ab") as file:  # A pipe or a device must be written to, not replaced.
                file.writelines(parts)
        else:
            _replace(Path(os.path.realpath(path)), parts)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}{advice}") from error


def _replace(target: Path, parts: Iterable[bytes]) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        old = target.stat()
    except FileNotFoundError:
        old = None
    if old and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    partial = target.with_name(f".{target.name}.partial")
    partial.unlink(missing_ok=True)
    mode = _OWNER_ONLY if old else _AS_THE_UMASK_ALLOWS
    try:
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if old:
            _take_over(old, partial)
        partial.replace(target)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def _take_over(old: os.stat_result, path: Path) -> None:
    """Some file systems have neither owners nor modes, and only root may give a file away."""
    if hasattr(os, "chown"):
        with contextlib.suppress(OSError):
            os.chown(path, -1, old.st_gid)
            os.chown(path, old.st_uid, -1)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


class LockHeldError(Exception):
    """Another process holds the lock."""


def take_lock(path: Path, seconds: float = 0) -> contextlib.AbstractContextManager[Any] | None:
    """Take the lock at `path`, and return a context manager that releases it. Return None if the disk has no locks.

    Raises:
        LockHeldError: If another process still holds it after `seconds`.
    """
    import filelock  # Imported late, because most processes need no lock.

    if not _has_locks(path.parent):
        return None
    try:
        return filelock.FileLock(path).acquire(timeout=seconds)
    except filelock.Timeout:
        raise LockHeldError(path) from None


def _has_locks(folder: Path) -> bool:
    """Some network disks have none. There filelock fails, or finds the lock held, or leaves it so after a kill."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder) as file:
            try:
                fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:
                return False
    return True
