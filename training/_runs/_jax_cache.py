"""Let a run reuse the code that JAX has compiled in this user's earlier runs on this machine.

JAX runs whatever it finds in its cache, and writes its files in place. So the lasting folder must be closed to other
users, and each run has a folder of its own, whose files are linked into the lasting one only once the run is over.
"""

import contextlib
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

KEPT_SECONDS = 7 * 24 * 3600


def _lasting_folder() -> Path | None:
    """It is None unless it is the user's alone, as all temporary files are on Windows. What is old is removed."""
    user = None if sys.platform == "win32" else os.getuid()
    folder = Path(tempfile.gettempdir(), f"anticq-jax-{user}")
    with contextlib.suppress(OSError):
        folder.mkdir(0o700, exist_ok=True)
        if user is None or (folder.lstat().st_uid == user and not folder.lstat().st_mode & 0o077):
            for entry in folder.iterdir():
                with contextlib.suppress(OSError):
                    if entry.stat().st_mtime < time.time() - KEPT_SECONDS:
                        shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
            return folder
    return None


def _link_files(source: Path, target: Path) -> None:
    for file in source.glob("*-cache"):
        with contextlib.suppress(OSError):  # Another run may have added it, or removed it.
            os.link(file, target / file.name)


@contextlib.contextmanager
def reusing_compiled_code() -> Iterator[None]:
    """It does nothing unless JAX has been imported, and changes only settings that the user has left alone."""
    jax = sys.modules.get("jax")
    if not jax or jax.config.jax_compilation_cache_dir is not None or not (lasting := _lasting_folder()):
        yield
        return
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    with tempfile.TemporaryDirectory(dir=lasting, ignore_cleanup_errors=True) as own, contextlib.ExitStack() as undo:
        undo.callback(reset_cache)
        for name, default, value in [
            ("jax_compilation_cache_dir", None, own),
            ("jax_persistent_cache_min_compile_time_secs", 1, 0.1),
            # This one would make the folder's name a part of each key.
            ("jax_persistent_cache_enable_xla_caches", "xla_gpu_per_fusion_autotune_cache_dir", "none"),
        ]:
            if jax.config.values[name] == default:
                jax.config.update(name, value)
                undo.callback(jax.config.update, name, default)
        reset_cache()
        _link_files(lasting, Path(own))
        yield
        _link_files(Path(own), lasting)
