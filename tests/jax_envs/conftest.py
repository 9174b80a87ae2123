import importlib.util
import os

import pytest

if importlib.util.find_spec("gymnax") is None:
    collect_ignore_glob = ["*"]

# These tests compile for far longer than they run.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false")


@pytest.fixture
def precision():
    """The context manager that turns float64 on, which older versions of JAX keep elsewhere."""
    import jax.experimental

    return jax.enable_x64 if hasattr(jax, "enable_x64") else jax.experimental.enable_x64
