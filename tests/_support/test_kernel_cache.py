"""The cache of compiled kernels, damaged and contested. A kernel that is made again stands for a new process."""

import gc
import importlib
import os
import subprocess
import sys
import threading

import filelock
import numba
import pytest
from support import python, wait_for

from anticq_gym._support import _jit, _kernel_cache

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")
SOURCE = "from anticq_gym._support._jit import kernel\n@kernel\ndef triple(x): return 3 * x\n"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    (tmp_path / "tripling.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield tmp_path / "cache/anticq_gym"
    sys.modules.pop("tripling", None)


def compilations(argument=2):
    """Call a new copy of the kernel, and return how often it had to be compiled."""
    sys.modules.pop("tripling", None)
    triple = importlib.import_module("tripling").triple
    assert triple(argument) == _jit.specialise(triple, argument)(argument) == 3 * argument
    return sum(triple.stats.cache_misses.values())


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda _: b"", lambda old: old[:-9], lambda old: bytes(len(old)), flip_a_bit])
def test_a_damaged_kernel_is_compiled_again_and_mended(cache, damage):
    assert [compilations(), compilations()] == [1, 0]
    (file,) = cache.glob("*.nbc")
    file.write_bytes(damage(file.read_bytes()))
    assert [compilations(), compilations()] == [1, 0]


def test_a_sound_file_under_another_name_is_not_run(cache):
    compilations(2), compilations(2.5)
    one, two = cache.glob("*.nbc")
    contents = one.read_bytes(), two.read_bytes()
    one.write_bytes(contents[1]), two.write_bytes(contents[0])
    assert [compilations(2), compilations(2.5)] == [1, 1]


def test_another_numba_on_a_full_disk_never_gets_the_old_code(cache, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    compilations()
    with monkeypatch.context() as upgraded:
        upgraded.setattr(numba, "__version__", "99.0")
        upgraded.setattr(os, "replace", full)
        assert [compilations(), compilations()] == [1, 1]
    assert compilations() == 0 and not list(cache.glob("*.partial"))


@pytest.mark.parametrize(
    "name",
    [
        "numba.core.caching.FunctionCache",
        "numba.core.caching.Cache.cache_path",
        "numba.core.caching.Cache.load_overload",
        "numba.core.serialize.dumps",
    ],
)
def test_a_private_name_that_numba_drops_only_costs_time(cache, monkeypatch, name):
    compilations(2.5)  # numba itself has now imported what it needs.
    monkeypatch.setattr(name, None)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "" if name.endswith("cache_path") else numba.config.CACHE_DIR)
    assert [compilations(), compilations()] == [1, 1]


@pytest.mark.parametrize("collecting", [True, False])
def test_the_garbage_collector_is_left_as_it_was_found(cache, collecting):
    try:
        gc.enable() if collecting else gc.disable()
        assert compilations() == 1 and gc.isenabled() == collecting
        with pytest.raises(numba.TypingError):
            compilations(None)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()


@pytest.mark.slow
def test_an_env_runs_without_the_cache_and_the_private_options():
    script = """
import numba.core.caching, numba.core.ccallback, numba.core.cpu
del numba.core.cpu.CPUTargetOptions, numba.core.caching.FunctionCache, numba.core.codegen.JITCodeLibrary
from anticq_gym._support import _jit
from anticq_gym.envs import DetectionEnv
assert not _jit._known(_nrt=False)
env = DetectionEnv("ChangeBlindness")
env.reset(seed=0)
print(round(float(env.step(0)[0][0]), 4))
"""
    assert python("-c", script).stdout == "0.05\n"


@pytest.mark.slow
def test_a_process_waits_for_the_one_that_is_compiling_and_takes_its_result(cache, tmp_path):
    """The other process stops in the middle of compiling, until this one has asked for the lock."""
    script = f"""
import pathlib, sys, numba.core.event as event
class Pause(event.Listener):
    def on_start(self, _):
        pathlib.Path({str(tmp_path / "compiling")!r}).touch()
        sys.stdin.read()
    def on_end(self, _): pass
event.register("numba:compile", Pause())
import tripling
tripling.triple(2)
"""
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdin=subprocess.PIPE) as other:
        wait_for((tmp_path / "compiling").exists)
        threading.Timer(0.5, other.stdin.close).start()
        assert compilations() == 0


def test_a_lock_that_is_never_released_only_delays(cache, monkeypatch):
    compilations(2.5)
    monkeypatch.setattr(_kernel_cache, "LONGEST_WAIT", 0.1)
    with sys.modules["tripling"].triple._cache._cache_file.lock():
        assert compilations() == 1


def test_a_disk_without_locks_causes_no_wait(cache, monkeypatch):
    """An older filelock takes such a disk's refusal for another process's lock, and would wait for it."""
    asked = []

    def refuse(*_):
        raise OSError("no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
    monkeypatch.setattr(filelock.FileLock, "acquire", asked.append)
    assert [compilations(), compilations()] == [1, 0]
    assert not asked and not list(cache.glob("*.partial"))


def test_names_leave_room_within_the_limit_of_windows(cache, monkeypatch):
    written, replace = [], os.replace
    monkeypatch.setattr(os, "replace", lambda *paths: (written.extend(paths), replace(*paths)))
    compilations()
    assert len(written) == 2 and all(len(path.name) <= len("triple") + 25 for path in [*written, *cache.iterdir()])


def test_a_terminal_is_told_once_what_it_waits_for(cache, monkeypatch, capsys):
    _kernel_cache._announce.cache_clear()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    compilations(2), compilations(2.5)
    assert capsys.readouterr().err.count("compiling kernels") == 1
    monkeypatch.setattr("numba.core.caching.FunctionCache", None)
    compilations()
    assert "cannot be kept" in capsys.readouterr().err
