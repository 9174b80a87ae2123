"""File locks between processes, on disks that may have none."""

import contextlib
import sys
import tempfile
from pathlib import Path
from typing import Any

import filelock


class LockHeldError(Exception):
    """Another process holds the lock."""


def take_lock(path: Path, seconds: float = 0) -> contextlib.AbstractContextManager[Any] | None:
    """Take the lock at `path`, and return a context manager that releases it. Return None if the disk has no locks.

    Raises:
        LockHeldError: If another process still holds it after `seconds`.
    """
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
