"""Runs share JAX's compiled code, but only whole files, and only in a folder that is the user's alone."""

import os
import sys
import tempfile

import pytest

from anticq_gym.training._runs._jax_cache import reusing_compiled_code

jax = pytest.importorskip("jax")
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it needs owners and modes")


@pytest.fixture
def lasting(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    yield tmp_path / f"anticq-jax-{os.getuid()}"
    jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


def compiles():
    """Whether a run finds its function missing from the cache."""
    with reusing_compiled_code():
        folder = jax.config.jax_compilation_cache_dir
        before = set(os.listdir(folder))
        assert jax.jit(lambda value: 3 * value)(2) == 6
        return set(os.listdir(folder)) != before


def test_a_later_run_reuses_the_code_until_it_is_old(lasting):
    assert [compiles(), compiles()] == [True, False]
    for file in lasting.iterdir():
        os.utime(file, (0, 0))
    assert compiles() and jax.config.jax_compilation_cache_dir is None


def test_a_run_that_is_cut_short_shares_nothing(lasting):
    with pytest.raises(KeyboardInterrupt), reusing_compiled_code():
        jax.jit(lambda value: 3 * value)(2)
        assert os.listdir(jax.config.jax_compilation_cache_dir) and not list(lasting.glob("*-cache"))
        raise KeyboardInterrupt
    assert not list(lasting.iterdir())


@pytest.mark.parametrize("fault", ["open to others", "a link", "another's"])
def test_a_folder_that_is_not_the_users_alone_is_not_used(lasting, tmp_path, monkeypatch, fault):
    if fault == "a link":
        lasting.symlink_to(tempfile.mkdtemp())
    elif fault == "another's":
        monkeypatch.setattr(os, "getuid", lambda: tmp_path.stat().st_uid + 1)
    else:
        lasting.mkdir()
        lasting.chmod(0o777)
    with reusing_compiled_code():
        assert jax.config.jax_compilation_cache_dir is None


def test_the_users_own_cache_stays(lasting, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "own"))
    try:
        with reusing_compiled_code():
            assert jax.config.jax_compilation_cache_dir == str(tmp_path / "own") and not lasting.exists()
    finally:
        jax.config.update("jax_compilation_cache_dir", None)
